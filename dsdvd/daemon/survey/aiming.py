"""Gives both ends of aiming their sockets, their clock and their airtime."""

import asyncio
import random
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from dsdvd.daemon.tasks import wait
from dsdvd.daemon.views import DaemonView
from dsdvd.linux.beacons import EVERYONE, BeaconTap, Heard
from dsdvd.linux.sockets import Received
from dsdvd.protocol.addresses import Address, family_of, is_link_local
from dsdvd.protocol.airtime import HEADERS, PROBE_SIZE, Priority
from dsdvd.protocol.pacing import NEVER
from dsdvd.questions.aim import LEASE, Meter, Reading, Responder, gap
from dsdvd.questions.endpoint import Policy
from dsdvd.wire import beacons
from dsdvd.wire.beacons import Call, Response
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import Key
from dsdvd.wire.survey import PORT, RESPONSE, signed_by

MAX_LINKS = 4  # That this node aims along at once; and as many that it is aimed at along.
_KEPT = 10.0  # A responder's counts, after its lease: on a poor link, calls come seldom.


class AimError(Exception):
    """Why a link cannot be measured now."""


class _Radio(NamedTuple):
    interface: str
    family: int


@dataclass(slots=True)
class _Link:
    radio: _Radio
    end: Meter | Responder
    key: Key | None = None  # That signed its calls.
    mac: bytes = b""
    gap: float = 0.0
    due_at: float = -NEVER


class Aiming:
    def __init__(self, daemon: DaemonView, policy: Callable[[], Policy]) -> None:
        self._daemon, self._policy = daemon, policy
        self._links: list[_Link] = []
        self._taps: dict[_Radio, BeaconTap] = {}
        self._news = asyncio.Event()
        daemon.tasks.start("aim", self._run)

    def read(self, interface: str, target: Address) -> tuple[Reading, bytes]:
        """Also the target's MAC address. Measuring goes on only while this is called."""
        radio, now = _Radio(interface, family_of(target)), time.monotonic()
        try:
            self._tap(radio)
        except OSError as error:
            raise AimError(f"cannot send on {interface}: {error.strerror}") from None
        meters = self._meters()
        found = [one for one in meters if one[0].radio == radio and one[1].target == target]
        if not found and len(meters) >= MAX_LINKS:
            raise AimError(f"this node already aims at {MAX_LINKS} others; stop one of those")
        if found:
            link, meter = found[0]
        else:
            link = _Link(radio, meter := Meter(secrets.randbits(32), target))
            self._links.append(link)
        meter.until = now + LEASE
        self._news.set()
        return meter.read(now), link.mac

    def on_call(self, received: Received) -> None:
        """It need not come from a neighbour, since a poor link may have made none."""
        daemon, now = self._daemon, time.monotonic()
        call, key = self._open(received.data, received.source)
        if not (isinstance(call, Call) and self._policy().answering):
            return
        view = next((v for v in daemon.interface_views() if v.index == received.interface), None)
        plan = daemon.plans.get(family_of(received.source))
        if not (view and plan and call.target in (*plan.addresses, *dict(view.addresses))):
            return
        radio = _Radio(view.name, family_of(received.source))
        others = [link for link in self._links if isinstance(link.end, Responder)]
        link = next((one for one in others if one.end.token == call.token), None)
        if link is None:
            if len(others) >= MAX_LINKS:
                if (oldest := min(others, key=lambda one: one.end.until)).end.until > now:
                    return
                self._links.remove(oldest)
            self._links.append(link := _Link(radio, Responder(call.token)))
        if link.radio == radio and isinstance(link.end, Responder):
            if link.end.until <= now:
                self._news.set()
            link.end.on_call(call, now)
            link.key = key

    async def _run(self) -> None:
        try:
            while True:
                self._news.clear()
                due_at = self._advance(time.monotonic())
                await wait(self._news, None if due_at == NEVER else due_at - time.monotonic())
        finally:
            self._links.clear()
            self._close_unused_taps()

    def _advance(self, now: float) -> float:
        """Returns when to call again."""

        def ends_at(link: _Link) -> float:
            return link.end.until + _KEPT * isinstance(link.end, Responder)

        self._links = [link for link in self._links if now < ends_at(link)]
        active = [link for link in self._links if now < link.end.until]
        for link in active:
            if now >= link.due_at:
                try:
                    self._send(link, now)
                except OSError:  # Its interface is down or gone, and may come back as another.
                    self._close_tap(link.radio)
                    link.due_at = now + LEASE / 4
        self._close_unused_taps()
        return min([NEVER, *map(ends_at, self._links), *(link.due_at for link in active)])

    def _send(self, link: _Link, now: float) -> None:
        tap, family = self._tap(link.radio), link.radio.family
        budget = self._daemon.budget(link.radio.interface)
        if not budget.allows(Priority.SPARE, now):
            link.due_at = budget.ready_at(Priority.SPARE)
            return
        end, keys = link.end, [link.key] if link.key else []
        beacon: Call | Response | None
        if isinstance(end, Meter):
            beacon, keys = end.next_frame(time.monotonic()), [*self._policy().keys]
        else:
            beacon = end.next_frame(link.gap)
        if beacon:
            tap.send(data := beacons.encode(beacon, keys, tap.address, EVERYONE[family]))
        elif isinstance(end, Meter):
            tap.echo(end.target)
        size = len(data) + HEADERS[family] if beacon else PROBE_SIZE[family]
        link.gap = self._pay(link, size, 0, now)
        # Two ends that cannot hear each other must not collide every time.
        link.due_at = now + link.gap * random.uniform(0.8, 1.2)

    def _pay(self, link: _Link, size: int, tries: float, now: float) -> float:
        """Returns the wait that this frame is worth."""
        interface = link.radio.interface
        budget = self._daemon.budget(interface)
        budget.charge(Priority.SPARE, size, now, tries)
        sharing = sum(o.radio.interface == interface and now < o.end.until for o in self._links)
        return gap(budget.airtime(size, tries), budget, sharing, now)

    def _on_frames(self, radio: _Radio) -> None:
        for heard in self._taps[radio].read():
            beacon = self._open(heard.data, heard.source)[0] if heard.data else None
            for link, meter in self._meters():
                if link.radio == radio:
                    self._hear(link, meter, heard, beacon)

    def _hear(self, link: _Link, meter: Meter, heard: Heard, beacon: object) -> None:
        now = time.monotonic()
        if isinstance(beacon, Response) and beacon.token == meter.token:
            meter.on_response(beacon, heard.arrived_at or now)
            link.mac = heard.mac
        elif heard.data is None and heard.source == meter.target:
            if tries := meter.on_answer(heard.arrived_at or now):  # It is our doing.
                owed = self._pay(link, PROBE_SIZE[link.radio.family], tries, now)
                link.due_at = max(link.due_at, now + owed)
            link.mac = heard.mac

    def _open(self, data: bytes, source: Address) -> tuple[Call | Response | None, Key | None]:
        policy = self._policy()
        key = signed_by(data, policy.keys, source, EVERYONE[family_of(source)])
        if key or not policy.signed_only:
            with suppress(MalformedError):
                return beacons.decode(data), key
        return None, None

    def _meters(self) -> Sequence[tuple[_Link, Meter]]:
        return [(link, link.end) for link in self._links if isinstance(link.end, Meter)]

    def _tap(self, radio: _Radio) -> BeaconTap:
        """Raises OSError."""
        if radio not in self._taps:
            own = [
                address
                for view in self._daemon.interface_views()
                if view.name == radio.interface and radio.family in view.families
                for address, _ in view.addresses
                if family_of(address) == radio.family
                and (radio.family == 4 or is_link_local(address))
            ]
            if not own:
                raise OSError(0, f"it is down, or has no IPv{radio.family} address")
            self._taps[radio] = tap = BeaconTap(radio.interface, own[0], PORT, RESPONSE)
            asyncio.get_running_loop().add_reader(tap.socket, self._on_frames, radio)
        return self._taps[radio]

    def _close_unused_taps(self) -> None:
        for radio in self._taps.keys() - {link.radio for link in self._links}:
            self._close_tap(radio)

    def _close_tap(self, radio: _Radio) -> None:
        if tap := self._taps.pop(radio, None):
            asyncio.get_running_loop().remove_reader(tap.socket)
            threading.Thread(target=tap.socket.close, daemon=True).start()  # It takes 10 ms.
