"""Tells the routers what the kernel learns by probing next hops.

On a congested link the answer to a probe can sit in a queue for seconds, while other frames from
the same neighbour keep arriving. So once a probe is overdue, we listen for any frame at all.
"""

import asyncio
import time
from dataclasses import dataclass

from dsdvd.daemon.port import Port
from dsdvd.linux import neighbors
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.router import Router

_PATIENCE = 0.08  # Before listening, and between one frame and listening for the next.
_GIVE_UP = 4.0  # Longer than the kernel probes for; its verdict can go missing.


@dataclass(slots=True)
class _Probe:
    router: Router
    port: Port
    mac: bytes
    started_at: float
    timer: asyncio.TimerHandle
    listening: bool = False


class Liveness:
    def __init__(self) -> None:
        self.probes: dict[NextHop, _Probe] = {}
        self._loop = asyncio.get_running_loop()

    def on_state(
        self, router: Router, port: Port, address: Address, state: int, mac: bytes, now: float
    ) -> None:
        hop = NextHop(port.name, address)
        self._finish(hop)
        if state == neighbors.FAILED:
            router.probe_failed(hop, now)
        elif not port.fast_liveness:
            return  # At the kernel's usual pace, one lost probe would look like a dead link.
        elif state == neighbors.PROBE:
            router.probe_started(hop, now)
            if len(mac) == 6:
                timer = self._loop.call_later(_PATIENCE, self._listen, hop)
                self.probes[hop] = _Probe(router, port, mac, now, timer)
        elif state == neighbors.REACHABLE:
            router.probe_answered(hop, now)

    def on_frames(self, macs: set[bytes], now: float) -> None:
        for hop, probe in self.probes.items():
            if probe.listening and probe.mac in macs:
                probe.router.neighbor_seen(hop, now)
                probe.listening = False
                probe.timer.cancel()
                probe.timer = self._loop.call_later(_PATIENCE, self._listen, hop)
                self._tune(probe.port)

    def forget(self, port: Port) -> None:
        for hop in [hop for hop, probe in self.probes.items() if probe.port is port]:
            self.probes.pop(hop).timer.cancel()

    def _listen(self, hop: NextHop) -> None:
        probe = self.probes[hop]
        remaining = probe.started_at + _GIVE_UP - time.monotonic()
        probe.timer = self._loop.call_later(remaining, self._finish, hop)
        probe.listening = True
        self._tune(probe.port)

    def _finish(self, hop: NextHop) -> None:
        if probe := self.probes.pop(hop, None):
            probe.timer.cancel()
            if probe.listening:
                self._tune(probe.port)

    def _tune(self, port: Port) -> None:
        port.tap.watch({p.mac for p in self.probes.values() if p.port is port and p.listening})
