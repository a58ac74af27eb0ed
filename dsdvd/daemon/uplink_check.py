"""Finds out whether the uplink really works, by asking the targets that the owner has named."""

import asyncio
import secrets
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import suppress

from dsdvd.daemon.config.model import Target
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.logs import log
from dsdvd.linux.packets import echo_request, is_echo_reply
from dsdvd.linux.sockets import FAMILIES, host_address, host_text
from dsdvd.protocol.addresses import Address, family_of

_INTERVAL, _HURRIED = 5.0, 1.0  # Between rounds; and while the verdict may be about to change.
_PATIENCE = 2.0
_TO_FAIL, _TO_RECOVER = 3, 2  # Rounds in a row.
_LOOKUP_LASTS = 600.0
_ICMP = {4: socket.IPPROTO_ICMP, 6: socket.IPPROTO_ICMPV6}


class UplinkCheck:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._addresses: dict[str, list[Address]] = {}  # The last that each name had.
        self._lookups: dict[str, tuple[Future[list[Address]], float]] = {}
        self._streaks = dict.fromkeys(FAMILIES, 0)  # Rounds that contradict the verdict.

    async def run(self) -> None:
        """Until cancelled. It sleeps while there is no target."""
        daemon = self._daemon
        while True:
            config = daemon.config
            if not config.uplink_check:
                daemon.failed_uplinks.clear()
                await daemon.next_reload()
                continue
            await asyncio.gather(*(self._resolve(target.host) for target in config.uplink_check))
            await asyncio.gather(*map(self._judge, daemon.plans))
            await asyncio.sleep(_HURRIED if any(self._streaks.values()) else _INTERVAL)

    async def _judge(self, family: int) -> None:
        daemon = self._daemon
        plan, failed = daemon.plans.get(family), family in daemon.failed_uplinks
        if plan is None or plan.uplink.state == "down":
            self._streaks[family] = 0
            return
        works = await self._any_answers(family, plan.uplink.interface or "")
        self._streaks[family] = self._streaks[family] + 1 if works == failed else 0
        if self._streaks[family] >= (_TO_RECOVER if failed else _TO_FAIL):
            self._streaks[family] = 0
            daemon.set_uplink_failed(family, not works)
            facts = {"interface": plan.uplink.interface, "family": f"IPv{family}"}
            if works:
                log.info("uplink_works", **facts)
            else:
                log.warning("uplink_failed", **facts, cause="no target of uplink_check answers")

    async def _any_answers(self, family: int, interface: str) -> bool:
        targets = self._daemon.config.uplink_check  # A reload may have added some, not yet known.
        probes = [
            _answers(address, target, interface)
            for target in targets
            for address in [
                a for a in self._addresses.get(target.host, ()) if family_of(a) == family
            ][:2]
        ]
        if not probes:  # A family with no target is not judged, unless names fail altogether.
            return any(self._addresses.get(target.host) for target in targets)
        return any(await asyncio.gather(*probes))

    async def _resolve(self, host: str) -> None:
        now, known = time.monotonic(), self._addresses.setdefault(host, [])
        lookup, began = self._lookups.get(host, (None, 0.0))
        doubted = not known or self._daemon.failed_uplinks or now > began + _LOOKUP_LASTS
        if lookup is None or (lookup.done() and doubted):
            lookup, _ = self._lookups[host] = _look_up(host), now
        if not known:
            await asyncio.wait([asyncio.wrap_future(lookup)], timeout=_PATIENCE)
        if lookup.done():
            self._addresses[host] = lookup.result() or known


def _look_up(host: str) -> Future[list[Address]]:
    """In a thread of its own, since asyncio's would hold up a restart for as long as DNS does."""
    future: Future[list[Address]] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        found = []
        with suppress(OSError, UnicodeError):
            rows = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            found = [host_address(str(row[4][0])) for row in rows]
        future.set_result(found)

    threading.Thread(target=run, daemon=True).start()
    return future


async def _answers(address: Address, target: Target, interface: str) -> bool:
    """Through this interface, so that another gateway cannot answer for it."""
    loop, family = asyncio.get_running_loop(), family_of(address)
    kind = (socket.SOCK_STREAM, 0) if target.port else (socket.SOCK_RAW, _ICMP[family])
    with suppress(OSError), socket.socket(FAMILIES[family], *kind) as sock:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        async with asyncio.timeout(_PATIENCE):
            if target.port:
                await loop.sock_connect(sock, (host_text(address), target.port))
                return True
            token = secrets.token_bytes(12)
            sock.connect((host_text(address), 0))
            sock.send(echo_request(family, token))
            while not is_echo_reply(family, await loop.sock_recv(sock, 128), token):
                await asyncio.sleep(0)
            return True
    return False
