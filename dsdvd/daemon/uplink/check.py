"""`uplink_check`: asks the targets that the owner has named.

Load delays answers and loses some. So a late answer counts, even to an earlier round, and an
overdue round asks again and again. Other traffic never counts, as a dead uplink's LAN has plenty.
"""

import asyncio
import time
from collections.abc import Coroutine
from contextlib import suppress
from itertools import cycle, islice
from math import inf

from dsdvd.daemon.config.model import Target
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.pings import NOBODY, connects, pings
from dsdvd.daemon.policy.uplink import SILENT, Cause, Flaw
from dsdvd.daemon.tasks import wait
from dsdvd.daemon.uplink import portal
from dsdvd.daemon.uplink.names import Names
from dsdvd.protocol.addresses import Address, family_of

_INTERVAL, _HURRIED = 5.0, 1.0  # Between rounds; and while answers are late.
_OVERDUE, _RETRY_GAP = 1.0, 0.125
_GIVE_UP = 12.5  # After the last answer.
_PROBE_LASTS = 20.0
_DECOY_LAG = 0.25  # How much later than for the target an interceptor may answer for nobody.
_EVIDENCE_LASTS = 20.0
_SUSPICION_INTERVAL = 60.0

_FORGED = Flaw(Cause.PORTAL, "something else answers for uplink_check, as a captive portal does")
_HIJACKED = Flaw(Cause.PORTAL, "DNS gives one address for every name, as a captive portal's does")
_SUSPECTED = "web requests for any address get a page, as behind a captive portal"


class UplinkCheck:
    def __init__(self, daemon: Daemon, family: int, names: Names, tasks: asyncio.TaskGroup) -> None:
        self._daemon, self._family, self._names, self._tasks = daemon, family, names, tasks
        self._answered = asyncio.Event()
        self._late = False  # The last answer was.
        self._intercepted_at: dict[int, float] = {}  # By port.
        self._examined_at: dict[tuple[Address, int], float] = {}
        self._forged_at = self._genuine_at = self._suspected_at = -inf

    async def run(self) -> None:
        """Until cancelled."""
        daemon, family = self._daemon, self._family
        rest = _INTERVAL
        while True:
            if not daemon.config.uplink_check:
                daemon.set_trial(family, failure=None, warning=None)
            if (interface := self._interface()) is None:
                await daemon.next_change()
                continue
            failed = bool(daemon.trials[family].failure)
            works = await (
                self._recovers(interface) if failed else self._holds(interface, _GIVE_UP - rest)
            )
            if interface != self._interface():
                continue
            daemon.set_trial(family, failure=None if works else self._objection() or SILENT)
            if works:
                self._look_for_portal(interface)
                await asyncio.sleep(rest := _HURRIED if self._late else _INTERVAL)

    def _interface(self) -> str | None:
        plan = self._daemon.plans.get(self._family)
        return plan.uplink.checked_by if plan and self._daemon.config.uplink_check else None

    async def _holds(self, interface: str, seconds: float) -> bool:
        began = time.monotonic()
        probes = await self._ask_all(interface)
        if not probes:  # A name may still be on its way through a long queue.
            return self._answered.is_set() or await self._answers(interface, seconds / 2)
        if await wait(self._answered, _OVERDUE):
            return True
        retries = islice(cycle(probes), round((seconds - _OVERDUE) / _RETRY_GAP))
        for count, (address, target) in enumerate(retries, 1):
            self._start(self._ask(interface, address, target))
            left = began + _OVERDUE + count * _RETRY_GAP - time.monotonic()
            # If this process was held up, the uplink must still get its time.
            if await wait(self._answered, max(left, _RETRY_GAP / 2)):
                return True
        return False

    async def _recovers(self, interface: str) -> bool:
        """Two rounds in a row, with no retries."""
        if not await self._answers(interface, _GIVE_UP - _INTERVAL):
            return False
        await asyncio.sleep(_HURRIED)
        return await self._answers(interface, _GIVE_UP - _INTERVAL)

    async def _answers(self, interface: str, timeout: float) -> bool:
        await self._ask_all(interface)
        return await wait(self._answered, timeout)

    async def _ask_all(self, interface: str) -> list[tuple[Address, Target]]:
        targets, names = self._daemon.config.uplink_check, self._names
        failed = bool(self._daemon.trials[self._family].failure)
        self._answered.clear()
        await names.refresh({target.host for target in targets}, doubted=failed)
        probes = [
            (address, target)
            for target in targets
            for address in [
                one for one in names.addresses(target.host) if family_of(one) == self._family
            ][:2]
        ]
        for address, target in probes:
            self._start(self._ask(interface, address, target))
        # A family with no target is not judged, unless names fail altogether.
        if not probes and any(names.addresses(target.host) for target in targets):
            self._answered.set()
        return probes

    def _start(self, probe: Coroutine[None, None, None]) -> None:
        async def bounded() -> None:
            with suppress(TimeoutError):
                await asyncio.wait_for(probe, _PROBE_LASTS)

        self._tasks.create_task(bounded())

    async def _ask(self, interface: str, address: Address, target: Target) -> None:
        began, port = time.monotonic(), target.port
        if port in (portal.HTTP, portal.HTTPS):
            answered = await self._ask_web(interface, address, target.host, port)
        else:
            asking = connects(interface, address, port) if port else pings(interface, address)
            answered = await asking and not self._objection()
        if answered:
            self._late = not _is_recent(began, _OVERDUE)
            self._answered.set()

    async def _ask_web(self, interface: str, address: Address, host: str, port: int) -> bool:
        decoy = self._tasks.create_task(connects(interface, NOBODY[self._family], port))
        try:
            if not await connects(interface, address, port):
                return False
            await asyncio.wait([decoy], timeout=_DECOY_LAG)
            if decoy.done() and decoy.result():
                self._intercepted_at[port] = time.monotonic()
        finally:
            decoy.cancel()
        if _is_recent(self._intercepted_at.get(port, -inf)):
            if _is_recent(self._examined_at.get((address, port), -inf), _OVERDUE):
                return False  # Too costly for each retry.
            self._examined_at[address, port] = time.monotonic()
            if not await portal.is_genuine(interface, address, host, port):
                self._forged_at = time.monotonic()
                return False
        if self._names.is_hijacked(host):
            return False
        self._forged_at, self._genuine_at = -inf, time.monotonic()
        return True

    def _objection(self) -> Flaw | None:
        """To all answers but a web target's, since many portals let the others through."""
        if any(self._names.is_hijacked(one.host) for one in self._daemon.config.uplink_check):
            return _HIJACKED
        return _FORGED if _is_recent(self._forged_at) else None

    def _look_for_portal(self, interface: str) -> None:
        """Pings prove nothing about the web, and the owner should know."""

        async def look() -> None:
            suspected = await portal.is_suspected(interface, self._family)
            warn = suspected and not _is_recent(self._genuine_at)
            self._daemon.set_trial(self._family, warning=_SUSPECTED if warn else None)

        if _is_recent(self._genuine_at):
            self._daemon.set_trial(self._family, warning=None)
        elif not _is_recent(self._suspected_at, _SUSPICION_INTERVAL):
            self._suspected_at = time.monotonic()
            self._start(look())


def _is_recent(then: float, span: float = _EVIDENCE_LASTS) -> bool:
    return time.monotonic() - then < span
