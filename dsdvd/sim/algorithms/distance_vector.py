"""Nodes that run the algorithms from before DSDV.

Their descriptions take it that a node knows its links, so these nodes are told of every change at
once and for free. They have no wire format: a message is charged four bytes a field.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

from dsdvd.sim.algorithms.bellman_ford import PERIOD, PLAIN, DistanceVector, Remedies, Vector
from dsdvd.sim.algorithms.modified import ModifiedVector
from dsdvd.sim.world.medium import DATAGRAM_OVERHEAD, MAX_DATAGRAM, ROUTING
from dsdvd.sim.world.network import Host, Network, Row
from dsdvd.sim.world.scenario import Restart, node_address

_TRIGGER_DELAY = (0.1, 0.5)
_FAILURE_REPEATS = (1.0, 2.0)

Core = TypeVar("Core", DistanceVector, ModifiedVector)


class _VectorNode(Host, Generic[Core]):
    fields = 3

    def __init__(self, network: Network, index: int) -> None:
        super().__init__(network, index)
        self.core: Core | None = None
        self._triggered = False

    @abstractmethod
    def _new_core(self) -> Core: ...

    def start(self) -> None:
        self.core = core = self._new_core()
        core.set_links(self.medium.usable[self.index], self.clock.now)
        self._changed(core)
        self.clock.after(self.rng.uniform(0, PERIOD), self._periodic, core)

    def stop(self, restart: Restart) -> None:
        self.core = None

    def links_changed(self) -> None:
        links = self.medium.usable[self.index]
        if (core := self.core) and links != core.links:
            core.set_links(links, self.clock.now)
            self._changed(core)

    def _peer(self, index: int) -> Self:
        return cast(Self, self.network.nodes[index])

    def _periodic(self, core: Core) -> None:
        if core is self.core:
            self._refresh(core)
            self._advertise(core)
            self.clock.after(PERIOD * self.rng.uniform(0.9, 1.1), self._periodic, core)

    def _refresh(self, core: Core) -> None:
        return

    def _changed(self, core: Core) -> None:
        changes: dict[int, int | None] = dict.fromkeys(self.network.tables.routes[self.index])
        changes.update((node_address(d), hop) for d, hop in core.next_hops().items())
        self.network.install(self.index, changes)
        if not self._triggered:
            self._triggered = True
            self.clock.after(self.rng.uniform(*_TRIGGER_DELAY), self._trigger)

    def _trigger(self) -> None:
        self._triggered = False
        if self.core:
            self._advertise(self.core)

    def _advertise(self, core: Core) -> None:
        vector = dict(core.vector)
        self._broadcast(len(vector), self._deliver, vector)

    def _broadcast(self, entries: int, deliver: Callable[..., None], message: Any) -> None:
        size = 4 * self.fields * entries
        parts = [
            min(size - at, MAX_DATAGRAM) + DATAGRAM_OVERHEAD for at in range(0, size, MAX_DATAGRAM)
        ]
        for part in parts:
            self.network.count_control(self.index, None, ROUTING, part)
        receivers = self.medium.hearers(self.index)
        # A long message goes as one long frame.
        self.medium.send(self.index, receivers, deliver, message, unicast=False, size=sum(parts))

    def _deliver(self, receiver: int, signal: float | None, vector: Vector) -> None:
        node = self._peer(receiver)
        if (core := node.core) and core.receive(self.index, vector, self.clock.now):
            node._changed(core)


class DistanceVectorNode(_VectorNode[DistanceVector]):
    def __init__(self, network: Network, index: int, remedies: Remedies = PLAIN) -> None:
        super().__init__(network, index)
        self.remedies = remedies
        self.fields = 3 if remedies.split_horizon or remedies.poison_reverse else 2

    def table(self) -> list[Row]:
        return [
            Row(node_address(destination), hop, cost if cost < math.inf else None, {})
            for destination, (cost, hop) in (self.core.vector.items() if self.core else ())
        ]

    def _new_core(self) -> DistanceVector:
        return DistanceVector(self.index, self.remedies)

    def _refresh(self, core: DistanceVector) -> None:
        if core.recompute(self.clock.now):
            self._changed(core)


class ModifiedNode(_VectorNode[ModifiedVector]):
    def table(self) -> list[Row]:
        if self.core is None:
            return []
        names, hops = self.network.scenario.topology.names, self.core.next_hops()
        return [
            Row(
                node_address(destination),
                hops.get(destination),
                cost if cost < math.inf else None,
                {"hn": names[hn], "n": None if n is None else names[n]},
            )
            for destination, (cost, hn, n) in self.core.entries.items()
        ]

    def _new_core(self) -> ModifiedVector:
        return ModifiedVector(self.index)

    def _changed(self, core: ModifiedVector) -> None:
        super()._changed(core)
        if failed := core.failed:
            core.failed = []
            self._report_failure(core, failed)
            for delay in _FAILURE_REPEATS:
                self.clock.after(delay, self._report_failure, core, failed)

    def _report_failure(self, core: ModifiedVector, destinations: list[int]) -> None:
        still_lost = [d for d in destinations if core.entries[d].cost == math.inf]
        if still_lost and core is self.core:
            self._broadcast(len(still_lost), self._deliver_failure, still_lost)

    def _deliver_failure(
        self, receiver: int, signal: float | None, destinations: list[int]
    ) -> None:
        node = self._peer(receiver)
        if (core := node.core) and core.receive_failure(self.index, destinations):
            node._changed(core)
