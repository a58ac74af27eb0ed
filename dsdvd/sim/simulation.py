"""One scenario under one algorithm: starts the nodes, applies the faults and sends the flows."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.settings import Settings
from dsdvd.sim.algorithms.dsdv import DsdvNode
from dsdvd.sim.checks.loops import LoopChecker
from dsdvd.sim.checks.reachability import ReachMonitor
from dsdvd.sim.world.network import Host, Network
from dsdvd.sim.world.scenario import (
    MIN_DOWNTIME,
    Announce,
    Cut,
    Fault,
    Flap,
    Mend,
    NewAddress,
    NewMac,
    Restart,
    Scenario,
    Stall,
    Withdraw,
    node_address,
)
from dsdvd.sim.world.traffic import DataPacket, FlowRecord
from dsdvd.sim.world.transfer import Connection
from dsdvd.sim.world.wifi.airtime import AirtimeMeter
from dsdvd.sim.world.wifi.medium import WifiMedium

Algorithm: TypeAlias = Callable[[Network, int], Host]
_Reload: TypeAlias = Announce | Withdraw | NewAddress

_MOVEMENT_STEP = 0.2
DRAIN_TIME = 1.0  # Flows stop this long before the end, so that nothing is lost to the cut-off.


def dsdv(settings: Settings) -> Algorithm:
    return partial(DsdvNode, settings=settings)


class Simulation:
    """Without `watch` it skips the cost of timing convergence and repairs."""

    def __init__(self, scenario: Scenario, algorithm: Algorithm, *, watch: bool = True) -> None:
        self.scenario = scenario
        self.network = network = Network(scenario)
        self.clock = network.clock
        self.nodes = network.nodes
        self.nodes.extend(algorithm(network, index) for index in range(scenario.topology.size))
        self.reach = ReachMonitor(network, watch=watch)
        self.checker = LoopChecker(network.tables, self.clock, self.nodes)
        network.on_change, network.on_step = self._routes_changed, self.checker.review
        self.flows = [FlowRecord(flow) for flow in scenario.flows]
        self.connections = [Connection(network, transfer) for transfer in scenario.transfers]
        self.meter: AirtimeMeter | None = None
        self._traffic_rng = network.rng("traffic")
        self._stops = [0] * len(self.nodes)  # A later stop cancels a start that is pending.
        # Per node whose daemon is not running, the reloads that wait for it.
        self._down: dict[int, list[_Reload]] = {i: [] for i in range(len(self.nodes))}
        self._unpowered: set[int] = set()
        self._flaps = [0] * len(self.nodes)  # How many are keeping its radio down.
        self._addresses = [0] * len(self.nodes)  # How often its radio's address has changed.

        self.clock.at(scenario.airtime_from, self.restart_meter)
        if scenario.movement:
            self._move()
        for fault in scenario.faults:
            self.clock.at(fault.at, self.apply, fault)
        starts = network.rng("starts")
        for index in range(len(self.nodes)):
            start_at = index * scenario.start_interval + starts.uniform(0, scenario.start_spread)
            self.clock.at(start_at, self._start, index, 0)
        for record in self.flows:
            record.first_at = record.flow.start + self._traffic_rng.random() / record.flow.rate
            self.clock.at(record.first_at, self._send, record)

    def run_until(self, time: float) -> None:
        self.clock.run_until(time)

    def restart_meter(self) -> None:
        """Counts airtime from now on, if the medium has any."""
        if isinstance(medium := self.network.medium, WifiMedium):
            self.meter = AirtimeMeter(medium)

    def apply(self, fault: Fault) -> None:
        """Applies the fault now, whatever its `at`."""
        match fault:
            case Cut():
                self.network.medium.cut(fault)
            case Mend():
                self.network.medium.mend(fault.a, fault.b)
            case Restart():
                self._stop(fault)
            case Announce() | Withdraw() | NewAddress():
                self._offer(fault)
            case Flap():
                self._flap(fault)
            case NewMac():
                self.nodes[fault.node].change_mac()
            case Stall():
                self.nodes[fault.node].stall(fault.downtime)
        self._links_changed()

    def _routes_changed(self, node: int, prefixes: list[Prefix]) -> None:
        self.checker.check(node, prefixes)
        self.reach.routes_changed(prefixes)

    def _links_changed(self) -> None:
        self.reach.links_changed()
        for node in self.nodes:
            node.links_changed()

    def _stop(self, restart: Restart) -> None:
        index, network = restart.node, self.network
        self.nodes[index].stop(restart)
        if restart.kind != "warm":
            network.install(index, dict.fromkeys(network.tables.routes[index]))
        if restart.kind == "cold":
            self._unpowered.add(index)
            self._power_radio(index)
        self._stops[index] += 1
        self._down.setdefault(index, [])
        downtime = max(restart.downtime, MIN_DOWNTIME)
        self.clock.after(downtime, self._start, index, self._stops[index])

    def _start(self, index: int, stops: int) -> None:
        if stops == self._stops[index]:
            self._unpowered.discard(index)
            self._power_radio(index, notify=True)
            self.nodes[index].start()
            for reload in self._down.pop(index):
                self._offer(reload)

    def _flap(self, flap: Flap) -> None:
        index, network = flap.node, self.network
        self._flaps[index] += 1
        self._power_radio(index)
        self.nodes[index].set_radio(up=False)
        routes = network.tables.routes[index]
        network.install(index, {prefix: None for prefix, hop in routes.items() if hop >= 0})
        if flap.removed:
            self.nodes[index].change_mac()
        self.clock.after(flap.downtime, self._end_flap, index)

    def _end_flap(self, index: int) -> None:
        self._flaps[index] -= 1
        if not self._flaps[index]:
            self._power_radio(index, notify=True)
            self.nodes[index].set_radio(up=True)

    def _power_radio(self, index: int, *, notify: bool = False) -> None:
        powered = index not in self._unpowered and not self._flaps[index]
        if powered != self.network.medium.powered[index]:
            self.network.medium.set_powered(index, powered)
            if notify:
                self._links_changed()

    def _change_address(self, index: int) -> None:
        tables, changes = self.network.tables, self._addresses[index]
        old, new = node_address(index, changes), node_address(index, changes + 1)
        self._addresses[index] += 1
        tables.offer(index, new)
        self.nodes[index].set_address(new)
        if changes:
            tables.local[index].remove(old)
            self.checker.check(index, [old])

    def _offer(self, fault: _Reload) -> None:
        tables, index = self.network.tables, fault.node
        own = {node_address(index), node_address(index, self._addresses[index])}
        offered = tables.local[index] - own
        if index in self._down and (not isinstance(fault, Announce) or self._down[index]):
            self._down[index].append(fault)
        elif isinstance(fault, NewAddress):
            self._change_address(index)
        elif isinstance(fault, Announce):
            tables.offer(index, prefix := fault.prefix)
            self.checker.check(index, [prefix])
            self.nodes[index].set_offered(offered | {prefix})
        elif (prefix := fault.prefix) in offered:
            # As on a reload, the daemon acts while the network is still attached.
            self.nodes[index].set_offered(offered - {prefix})
            tables.local[index].remove(prefix)
            self.checker.check(index, [prefix])

    def _move(self) -> None:
        assert self.scenario.movement
        if self.network.medium.move(self.scenario.movement, self.scenario.movement_loss):
            self._links_changed()
        self.clock.after(_MOVEMENT_STEP, self._move)

    def _send(self, record: FlowRecord) -> None:
        flow, medium = record.flow, self.network.medium
        if self.clock.now >= min(flow.stop, self.scenario.duration - DRAIN_TIME):
            return
        source, target = flow.ends or self._traffic_rng.sample(range(len(self.nodes)), 2)
        components = medium.components()
        deliverable = components[source] == components[target]
        record.sent += 1
        record.deliverable += deliverable
        record.last_sent_at = self.clock.now
        arrived = partial(record.arrived, self.clock.now, deliverable)
        self.network.originate(source, DataPacket(node_address(target), flow.size, arrived))
        self.clock.after(1 / flow.rate, self._send, record)
