"""Which neighbour has which MAC address, and what the kernel's neighbour table is told of that.

The entries of neighbours are kept fresh, so that the kernel has no cause to ask for them. It asks
by broadcast, outside the airtime budget, and on a poor link loses a flow's first packets meanwhile.

Only a datagram that the router takes can set or change a MAC address. And each write needs word
from that address since the write before, so an entry that has gone wrong is left for the kernel
to doubt.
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
    instance: int = 0
    heard: bool = True  # Since its entry was written.
    written_at: float = -inf


class Stations:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._stations: dict[NextHop, _Station] = {}
        self._changes: list[NeighborEntry] = []

    def mac_of(self, hop: NextHop) -> bytes | None:
        station = self._stations.get(hop)
        return station.mac if station and self._router.has_neighbor(hop) else None

    def at(self, interface: str, macs: Container[bytes]) -> list[NextHop]:
        stations = self._stations.items()
        return [hop for hop, s in stations if s.mac in macs and hop.interface == interface]

    def former_addresses(self, hop: NextHop, mac: bytes, instance: int) -> list[NextHop]:
        """Those from which the same run has spoken, on the same radio."""
        same_radio = self.at(hop.interface, (mac,)) if instance else ()
        return [
            old for old in same_radio if old != hop and self._stations[old].instance == instance
        ]

    def learn(self, hop: NextHop, mac: bytes, instance: int, now: float) -> None:
        """The router has taken a datagram that came from this MAC address."""
        station = self._stations.get(hop)
        if station is None:
            station = self._add(hop, mac)
        station.instance, station.heard = instance, True
        due = now >= station.written_at + _KEEP_EVERY and self._router.is_up(hop)
        if due or station.mac != mac:
            station.mac = mac
            self._write(hop, station, now)

    def answered(self, hop: NextHop) -> None:
        """It has answered a probe, which went to the MAC address that we have."""
        if station := self._stations.get(hop):
            station.heard = True

    def use(self, hop: NextHop, now: float) -> None:
        """The kernel needs the entry."""
        station = self._stations.get(hop)
        if station and station.heard and now >= station.written_at + _FRESH_FOR:
            self._write(hop, station, now)

    def link_down(self, hop: NextHop) -> None:
        if (station := self._stations.get(hop)) is None:
            return
        station.heard = False
        if not self._router.has_neighbor(hop):
            del self._stations[hop]
            self._changes.append(NeighborEntry(hop, None))

    def entries_lost(self, interface: str) -> None:
        for hop, station in self._stations.items():
            if hop.interface == interface:
                station.written_at = -inf

    def remove_interface(self, name: str) -> None:
        self._stations = {hop: s for hop, s in self._stations.items() if hop.interface != name}

    def take_changes(self) -> list[NeighborEntry]:
        changes, self._changes = self._changes, []
        return changes

    def _add(self, hop: NextHop, mac: bytes) -> _Station:
        station = self._stations[hop] = _Station(mac)
        if len(self._stations) > _MAX_STATIONS:
            idle = (other for other in self._stations if not self._router.is_up(other))
            del self._stations[next(idle, hop)]
        return station

    def _write(self, hop: NextHop, station: _Station, now: float) -> None:
        station.heard, station.written_at = False, now
        self._changes.append(NeighborEntry(hop, station.mac))
