"""One address family's router, with its path to and from the wire."""

import random
import time
from collections.abc import Mapping

from dsdvd.daemon.air.port import Port
from dsdvd.daemon.air.rejections import Rejections
from dsdvd.daemon.config.model import Config
from dsdvd.daemon.logs import log
from dsdvd.daemon.policy.plan import Plan
from dsdvd.linux.sockets import Datagram
from dsdvd.protocol.addresses import (
    LINK_LOCAL,
    Address,
    Prefix,
    contains,
    format_address,
    format_prefix,
    is_martian,
)
from dsdvd.protocol.airtime import HEADERS, Priority
from dsdvd.protocol.events import NeighborChanged, NextHop
from dsdvd.protocol.messages import Hello, Packet
from dsdvd.protocol.router import Router
from dsdvd.wire.auth import Authenticator
from dsdvd.wire.codec import Codec, MalformedError, VersionError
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
        self.codec: Codec = Ns3Codec() if config.wire == "ns3" else NativeCodec(number)
        self.auth = Authenticator(
            config.keys,
            required=config.auth == "required",
            is_needed=self._is_needed,
            may_send=self._may_authenticate,
        )
        self.router = Router(
            config.settings,
            self._measure,
            now=time.monotonic(),
            rng=random.Random(),
            sequence=sequence,
            accepts=plan.filter.accepts,
            adopted=adopted,
        )
        self._rejections = rejections
        self._keyed = bool(config.keys)
        self._read_at = 0.0
        self._offered: frozenset[Prefix] = frozenset()

    def configure(self, config: Config, plan: Plan, now: float) -> None:
        """Call once the ports are in place."""
        self.auth.set_keys(config.keys, required=config.auth == "required")
        self._keyed = bool(config.keys)
        if not self._keyed:
            self._rejections.forget_tolerated()
        for name, port in self.ports.items():
            options = config.options(name)
            self.router.set_interface(
                name,
                port.address,
                now,
                cost=options.cost,
                hello_interval=options.hello_interval,
                budget=port.budget,
                kernel_probes=port.fast_liveness,
                mtu=port.mtu,
            )
        if (config.settings, plan.filter) != (self.router.settings, self.plan.filter):
            self.router.reconfigure(config.settings, plan.filter.accepts, now)
        # By then an idle stranger has said hello. Classic has no hellos for echoes to ride.
        self.auth.echo_wait = config.settings.hello_interval + 1 if self.router.probes_links else 0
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
        self.router.remove_interface(name, now)

    def read(self, port: Port) -> None:
        now = time.monotonic()
        # A lone datagram is the idle case, where a second, empty read is a tenth of the cost.
        until = now + _READ_TIME if now - self._read_at < _BURST_GAP else now
        while datagram := port.link.receive():
            self._receive(port, datagram, now)
            if until == now or (now := time.monotonic()) >= until:
                break
        self._read_at = now

    def transmit(self, now: float, *, updates: bool) -> None:
        auth = self.auth
        for interface, to, packet in self.router.take_packets(now, updates=updates):
            if port := self.ports.get(interface):
                limit = self.router.largest_packet(interface) - HEADERS[self.number] - auth.overhead
                for datagram in self.codec.encode(packet, limit):
                    sealed = auth.seal(datagram, port.address, to, now, limit - len(datagram))
                    if echoes := len(sealed) - len(datagram) - auth.trailer_size:
                        port.budget.charge_extra(Priority.NEWS, echoes, now)
                    port.send(sealed, to, now)
        for (interface, address), _ in self.router.take_probes():
            if port := self.ports.get(interface):
                port.liveness.probe(address, now)
        for port in self.ports.values():
            port.liveness.keep_entries(now)
        for interface, to, datagram in auth.take_retries(now) if self._keyed else ():
            if port := self.ports.get(interface):
                port.send(datagram, to, now)

    def next_deadline(self, *, updates: bool) -> float:
        deadline = self.router.next_deadline(updates=updates)
        return min(deadline, self.auth.next_deadline()) if self._keyed else deadline

    def on_neighbor(self, event: NeighborChanged, now: float) -> None:
        if event.up and (port := self.ports.get(event.neighbor.interface)):
            port.liveness.confirm(event.neighbor.address, now)

    def _measure(self, packet: Packet) -> int:
        return self.codec.measure(packet, self.auth.trailer_size)

    def _may_authenticate(self, peer: NextHop, size: int, tries: float, now: float) -> bool:
        port, size = self.ports.get(peer.interface), size + HEADERS[self.number]
        return port is not None and port.budget.spend(Priority.NEWS, size, now, tries)

    def _is_needed(self, peer: NextHop, datagram: bytes) -> bool:
        """The datagram is signed but may be a recording, so it decides only how soon we ask."""
        if not self.router.probes_links:
            return True
        try:
            messages = self.codec.decode(datagram).packet.messages
        except MalformedError:
            return False
        identity = next((m.identity for m in messages if isinstance(m, Hello)), 0)
        return self.router.is_up(peer) or not self.router.is_reachable(identity or peer.address)

    def _is_on_link(self, source: Address) -> bool:
        return contains(LINK_LOCAL, source) if self.number == 6 else not is_martian(source)

    def _receive(self, port: Port, datagram: Datagram, now: float) -> None:
        data, source, to = datagram
        port.count_received(len(data))
        sender = NextHop(port.name, source)
        mac = port.liveness.sender_of(data)
        if not self.router.has_neighbor(sender) and not self._is_on_link(source):
            port.count("rejected")
            self._rejections.reject(sender, "bad-source", now)
            return
        if not self._keyed:
            self._deliver(port, sender, data, mac, now)
            return
        opened = self.auth.open(data, port.name, source, to, now, port.address)
        if not opened.rejected and not self.router.is_up(sender):
            port.liveness.learn(source, mac)  # Unproven, so only to send it the challenge.
        for reply in opened.replies:
            port.send(reply, source, now)
        if opened.rejected:
            port.count("malformed" if opened.rejected == "malformed" else "rejected")
            self._rejections.reject(sender, opened.rejected, now)
        if opened.tolerated:
            port.count("tolerated")
            self._rejections.tolerate(sender, opened.tolerated, now)
        elif opened.accepted:
            self._rejections.trust(sender)
        for accepted in opened.accepted:
            self._deliver(port, sender, accepted, mac if accepted is data else None, now)

    def _deliver(
        self, port: Port, sender: NextHop, datagram: bytes, mac: bytes | None, now: float
    ) -> None:
        try:
            packet, bad_records = self.codec.decode(datagram)
            if bad_records:
                port.count("bad_records", bad_records)
            if self.router.receive(port.name, sender.address, packet, now):
                port.liveness.learn(sender.address, mac)
        except MalformedError as error:
            port.count("malformed")
            reason = "version" if isinstance(error, VersionError) else "malformed"
            self._rejections.reject(sender, reason, now)
        except Exception as error:  # A bug must not let one datagram stop every node in range.
            port.count("internal_errors")
            log.error("internal_error", sender=format_address(sender.address), exc_info=error)
