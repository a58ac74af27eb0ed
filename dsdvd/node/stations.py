"""Which neighbour has which MAC address, and what the kernel's neighbour table is told of that.

The entries of neighbours are kept fresh, so that the kernel has no cause to ask for them. It asks
by broadcast, outside the airtime budget, and on a poor link loses a flow's first packets meanwhile.
"""

from collections.abc import Container
from dataclasses import dataclass
from math import inf

from dsdvd.node.outputs import NeighborEntry
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.router import Router

_MAX_STATIONS = 1024
_FRESH_FOR = 10.0  # The kernel starts to doubt an entry after 15 s at the earliest,
_KEEP_EVERY = 40.0  # and may drop one that is unused after 60 s.


@dataclass(slots=True)
class _Station:
    mac: bytes
    confirmed_at: float = -inf


class Stations:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._stations: dict[NextHop, _Station] = {}
        self._entries: list[NeighborEntry] = []
        self._keep_at = -inf

    def mac_of(self, hop: NextHop) -> bytes | None:
        station = self._stations.get(hop)
        return station.mac if station else None

    def at(self, interface: str, macs: Container[bytes]) -> list[NextHop]:
        stations = self._stations.items()
        return [hop for hop, s in stations if s.mac in macs and hop.interface == interface]

    def learn(self, hop: NextHop, mac: bytes) -> None:
        station = self._stations.get(hop)
        if station and station.mac == mac:
            return
        self._stations[hop] = _Station(mac)
        if len(self._stations) > _MAX_STATIONS:
            idle = (other for other in self._stations if not self._router.is_up(other))
            del self._stations[next(idle, hop)]

    def confirm(self, hop: NextHop, now: float) -> None:
        station = self._stations.get(hop)
        if station and now >= station.confirmed_at + _FRESH_FOR:
            station.confirmed_at = now
            self._entries.append(NeighborEntry(hop, station.mac))

    def remove_interface(self, name: str) -> None:
        self._stations = {hop: s for hop, s in self._stations.items() if hop.interface != name}

    def take_entries(self, now: float) -> list[NeighborEntry]:
        if now >= self._keep_at:
            self._keep_at = now + _KEEP_EVERY
            for hop in filter(self._router.is_up, self._stations):
                self.confirm(hop, now)
        entries, self._entries = self._entries, []
        return entries
