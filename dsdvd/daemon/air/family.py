"""One address family's node, with its path to and from the wire."""

import random
import time
from collections.abc import Mapping

from dsdvd.daemon.air.port import Port
from dsdvd.daemon.air.rejections import Rejections
from dsdvd.daemon.config.model import Config
from dsdvd.daemon.logs import log
from dsdvd.daemon.policy.plan import Plan
from dsdvd.linux.sockets import Datagram
from dsdvd.node.node import Node
from dsdvd.protocol.addresses import Address, Prefix, format_address, format_prefix
from dsdvd.protocol.events import Event, NextHop
from dsdvd.wire.auth_peers import Arrival
from dsdvd.wire.native import NativeCodec
from dsdvd.wire.ns3 import Ns3Codec

_READ_TIME = 0.003  # However much is arriving, timers and other sockets get their turn.
_BURST_GAP = 0.1


class Family:
    def __init__(
        self,
        number: int,
        config: Config,
        plan: Plan,
        sequence: int,
        adopted: Mapping[Prefix, NextHop],
        rejections: Rejections,
    ) -> None:
        self.number = number
        self.plan = plan
        self.ports: dict[str, Port] = {}
        self.gateway: Address = 0  # As last reported.
        self.node = Node(
            config.settings,
            Ns3Codec() if config.wire == "ns3" else NativeCodec(number),
            now=time.monotonic(),
            rng=random.Random(),
            keys=config.keys,
            required=config.auth == "required",
            sequence=sequence,
            accepts=plan.filter.accepts,
            adopted=adopted,
        )
        self.router = self.node.router
        self._rejections = rejections
        self._read_at = 0.0
        self._offered: frozenset[Prefix] = frozenset()

    def configure(self, config: Config, plan: Plan, now: float) -> None:
        """Call once the ports are in place."""
        self.node.set_keys(config.keys, required=config.auth == "required")
        if not config.keys:
            self._rejections.forget_tolerated()
        for name, port in self.ports.items():
            options = config.options(name)
            self.node.set_interface(
                name,
                port.address,
                now,
                cost=options.cost,
                hello_interval=options.hello_interval,
                budget=port.budget,
                kernel_probes=port.fast_liveness,
                mtu=port.mtu,
                mac=port.mac,
            )
        if (config.settings, plan.filter) != (self.router.settings, self.plan.filter):
            self.router.reconfigure(config.settings, plan.filter.accepts, now)
        self.router.set_relaying(plan.relays, now)
        self.router.set_local(plan.addresses, plan.offered, now)
        for prefix in sorted(plan.offered ^ self._offered):
            event = "network_offered" if prefix in plan.offered else "network_withdrawn"
            log.info(event, prefix=format_prefix(prefix))
        self.plan, self._offered = plan, plan.offered

    def add_port(self, port: Port) -> None:
        self.ports[port.name] = port

    def close_port(self, name: str, now: float) -> None:
        self.ports.pop(name).close()
        self.node.remove_interface(name, now)

    def read(self, port: Port) -> None:
        now = time.monotonic()
        # A lone datagram is the idle case, where a second, empty read is a tenth of the cost.
        until = now + _READ_TIME if now - self._read_at < _BURST_GAP else now
        while datagram := port.link.receive():
            self._receive(port, datagram, now)
            if until == now or (now := time.monotonic()) >= until:
                break
        self._read_at = now

    def transmit(self, now: float, *, updates: bool) -> list[Event]:
        """Returns what the node has to report."""
        entries, datagrams, probes, events = self.node.take_output(now, updates=updates)
        for (interface, address), mac in entries:
            if port := self.ports.get(interface):
                port.liveness.set_entry(address, mac)
        for datagram in datagrams:
            if port := self.ports.get(datagram.interface):
                port.send(datagram, now)
        for probe in probes:
            if port := self.ports.get(probe.hop.interface):
                port.liveness.probe(probe)
        for port in self.ports.values():
            port.liveness.listen()
        return events

    def _receive(self, port: Port, datagram: Datagram, now: float) -> None:
        data, source, to, arrived_at = datagram
        port.count_received(len(data))
        sender, mac = NextHop(port.name, source), port.liveness.sender_of(data)
        try:
            receipt = self.node.receive(Arrival(data, sender, to, mac, arrived_at or now), now)
        except Exception as error:  # A bug must not let one datagram stop every node in range.
            port.count("internal_errors")
            log.error("internal_error", sender=format_address(source), exc_info=error)
            return
        if receipt.tolerated:
            port.count("tolerated")
            self._rejections.tolerate(sender, receipt.tolerated, now)
        elif receipt.authentic:
            self._rejections.trust(sender)
        if receipt.rejected:
            port.count("malformed" if receipt.malformed else "rejected")
            self._rejections.reject(sender, receipt.rejected, now)
        if receipt.bad_records:
            port.count("bad_records", receipt.bad_records)
