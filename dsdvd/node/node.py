"""One node for one address family: its codec, its authenticator and its router.

After any call that gives the node news, and whenever `next_deadline()` arrives, a driver calls
`advance`, applies `take_routes`, and only then carries out `take_output`. That order puts a route
in the kernel before it is advertised, which loop freedom depends on.

What concerns routing alone, such as the node's own addresses, goes straight to `router`.
"""

import random
import secrets
from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

from dsdvd.node.dating import aged
from dsdvd.node.outputs import Datagram, LinkProbe, NeighborEntry, Receipt
from dsdvd.node.probes import Probes
from dsdvd.node.stations import Stations
from dsdvd.protocol.addresses import LINK_LOCAL, Address, Destination, Prefix, contains, is_martian
from dsdvd.protocol.airtime import HEADERS, PROBE_SIZE, USUAL_MTU, Budget, Priority
from dsdvd.protocol.events import Event, NeighborChanged, NextHop
from dsdvd.protocol.messages import Goodbye, Hello, Packet
from dsdvd.protocol.router import Router
from dsdvd.protocol.settings import Settings
from dsdvd.wire.auth import Authenticator
from dsdvd.wire.auth_peers import Arrival
from dsdvd.wire.codec import Codec, MalformedError, VersionError
from dsdvd.wire.keys import Key

EVERY_STATION = b"\xff" * 6
_TAKEN = Receipt()
_NO_LIMIT = 0xFFFF


class Output(NamedTuple):
    """To be carried out in this order."""

    entries: list[NeighborEntry]
    datagrams: list[Datagram]
    probes: list[LinkProbe]
    events: list[Event]


class _Interface(NamedTuple):
    address: Address
    budget: Budget
    mtu: int
    mac: bytes


class Node:
    def __init__(
        self,
        settings: Settings,
        codec: Codec,
        *,
        now: float,
        rng: random.Random,
        keys: Sequence[Key] = (),
        required: bool = True,
        random_bytes: Callable[[int], bytes] = secrets.token_bytes,
        sequence: int = 0,
        accepts: Callable[[Destination], bool] = lambda destination: True,
        adopted: Mapping[Prefix, NextHop] | None = None,
    ) -> None:
        """`rng` spreads timers, and `random_bytes` makes what must not be guessed."""
        self.codec = codec
        self._keyed = bool(keys)
        self._auth = Authenticator(
            keys,
            required=required,
            is_needed=self._is_needed,
            may_send=self._may_authenticate,
            random_bytes=random_bytes,
        )
        self.router = Router(
            settings,
            self._measure,
            now=now,
            rng=rng,
            sequence=sequence,
            accepts=accepts,
            adopted=adopted,
        )
        self._interfaces: dict[str, _Interface] = {}
        self._stations = Stations(self.router)
        self._probes = Probes()
        self._replies: list[Datagram] = []

    def set_keys(self, keys: Sequence[Key], *, required: bool) -> None:
        self._auth.set_keys(keys, required=required)
        self._keyed = bool(keys)

    def set_interface(
        self,
        name: str,
        address: Address,
        now: float,
        *,
        budget: Budget,
        cost: float = 1.0,
        hello_interval: float | None = None,
        kernel_probes: bool = False,
        mtu: int = USUAL_MTU,
        mac: bytes = b"",
    ) -> None:
        """Add or update an interface. With `kernel_probes`, the driver sends the output's probes,
        and reports their answers and the link's traffic.
        """
        old, self._interfaces[name] = (
            self._interfaces.get(name),
            _Interface(address, budget, mtu, mac),
        )
        if old and old.mac != mac:
            self._stations.entries_lost(name)  # The kernel empties its table.
            self.router.announce(name, now)  # Neighbours send to the old one until they hear us.
        self.router.set_interface(
            name,
            address,
            now,
            cost=cost,
            hello_interval=hello_interval,
            budget=budget,
            kernel_probes=kernel_probes,
            mtu=mtu,
        )

    def remove_interface(self, name: str, now: float) -> None:
        self._interfaces.pop(name, None)
        self.router.remove_interface(name, now)
        self._auth.remove_interface(name, now)
        self._stations.remove_interface(name)
        self._probes.remove_interface(name, now)

    def receive(self, arrival: Arrival, now: float) -> Receipt:
        router, sender, mac = self.router, arrival.sender, arrival.mac
        interface = self._interfaces.get(sender.interface)
        if interface is None:
            return _TAKEN
        if not router.has_neighbor(sender) and not self._is_on_link(sender.address):
            return Receipt("bad-source")
        if not self._keyed:
            return self._deliver(arrival, mac, now, _TAKEN)
        opened = self._auth.open(arrival, interface.address, now)
        self._replies += [Datagram(*sender, reply, mac) for reply in opened.replies]
        authentic = () if opened.tolerated else opened.accepted
        receipt = Receipt(
            opened.rejected, opened.tolerated, authentic, opened.rejected == "malformed"
        )
        for accepted in opened.accepted:  # A held one says where its sender was, not where it is.
            receipt = self._deliver(accepted, mac, now, receipt)
        return receipt

    def redate(self, datagram: Datagram, waited: float, now: float) -> Datagram:
        """What to send in place of one of the output's datagrams that could not leave at once."""
        packet = self.codec.decode(datagram.data).packet
        interface = self._interfaces.get(datagram.interface)
        if interface is None or (older := aged(packet, waited)) == packet:
            return datagram
        (plain,) = self.codec.encode(older, _NO_LIMIT)
        return datagram._replace(data=self._auth.seal(plain, interface.address, datagram.to, now))

    def probe_sent(self, hop: NextHop, now: float) -> None:
        """One of the output's probes is leaving at this very moment."""
        self._probes.sent(hop, now)

    def probe_answered(
        self, hop: NextHop, arrived_at: float | None, now: float, mac: bytes | None = None
    ) -> None:
        """The kernel's own questions draw answers too, so `mac` may be another host's."""
        if mac and self._stations.mac_of(hop) not in (None, mac):
            return
        self._stations.answered(hop)
        self.router.probe_answered(hop, now, self._probes.answered(hop, arrived_at, now))

    def awaits_answer(self, interface: str) -> bool:
        return self._probes.awaits_answer(interface)

    def listens_for(self, interface: str) -> set[bytes]:
        """The MAC addresses from which any frame at all should be reported to `frames_heard`."""
        overdue = (hop for hop in self._probes.overdue if hop.interface == interface)
        return {mac for hop in overdue if (mac := self._stations.mac_of(hop))}

    def frames_heard(self, interface: str, macs: Container[bytes], now: float) -> bool:
        """Whether that is news."""
        if not self._probes.overdue:
            return False
        seen = [hop for hop in self._stations.at(interface, macs) if hop in self._probes.overdue]
        for hop in seen:
            self.router.neighbor_seen(hop, now)
            if hop in self._probes.overdue:
                self._probes.seen(hop, now)
        return bool(seen)

    def traffic_sent(self, interface: str, macs: Container[bytes], now: float) -> None:
        """The kernel has sent users' traffic to these MAC addresses."""
        for hop in self._stations.at(interface, macs):
            self._stations.use(hop, now)
            self.router.link_used(hop, now)

    def mac_of(self, hop: NextHop) -> bytes | None:
        return self._stations.mac_of(hop)

    def advance(self, now: float) -> None:
        self._probes.advance(now)
        self.router.advance(now)

    def take_routes(self) -> dict[Prefix, NextHop | None]:
        """Changes for the kernel since the last call; None removes a route."""
        return self.router.take_routes()

    def take_output(self, now: float, *, updates: bool = True) -> Output:
        """With `updates` off, while kernel writes are outstanding, nothing new is advertised."""
        router, stations = self.router, self._stations
        datagrams, self._replies = self._replies, []
        for name, to, packet in router.take_packets(now, updates=updates):
            datagrams += self._seal(name, to, packet, now)
        if self._keyed:
            datagrams += [Datagram(*retry) for retry in self._auth.take_retries(now)]
        events = router.take_events()
        for event in events:
            if isinstance(event, NeighborChanged) and event.up:
                stations.use(event.neighbor, now)
            elif isinstance(event, NeighborChanged):
                stations.link_down(event.neighbor)
        for name, to, _, mac in datagrams:
            if to is not None and mac is None:
                stations.use(NextHop(name, to), now)
        probes = [self._probe(*probe) for probe in router.take_probes()]
        return Output(stations.take_changes(), datagrams, probes, events)

    def next_deadline(self, *, updates: bool = True) -> float:
        deadline = min(self.router.next_deadline(updates=updates), self._probes.due_at)
        return min(deadline, self._auth.next_deadline()) if self._keyed else deadline

    def _deliver(
        self, arrival: Arrival, mac: bytes | None, now: float, receipt: Receipt
    ) -> Receipt:
        data, sender, _, _, arrived_at = arrival
        try:
            packet, bad_records = self.codec.decode(data)
        except MalformedError as error:
            reason = "version" if isinstance(error, VersionError) else "malformed"
            return receipt._replace(rejected=reason, malformed=True)
        is_new = not self.router.has_neighbor(sender)
        if self.router.receive(*sender, aged(packet, now - arrived_at), now) and mac:
            self._stations.learn(sender, mac, packet.instance, now)
            if is_new:
                self._drop_former_addresses(sender, mac, packet, now)
        if bad_records:
            return receipt._replace(bad_records=receipt.bad_records + bad_records)
        return receipt

    def _drop_former_addresses(self, hop: NextHop, mac: bytes, packet: Packet, now: float) -> None:
        """A radio cannot say goodbye from an address that it has lost. Routes by that address
        would still reach it, but never hear its retractions.
        """
        for old in self._stations.former_addresses(hop, mac, packet.instance):
            self.router.receive(*old, packet._replace(messages=[Goodbye()]), now)

    def _seal(self, name: str, to: Address | None, packet: Packet, now: float) -> list[Datagram]:
        if (interface := self._interfaces.get(name)) is None:
            return []
        auth, datagrams = self._auth, []
        limit = self.router.largest_packet(name) - HEADERS[self.codec.family] - auth.overhead
        for plain in self.codec.encode(packet, limit):
            sealed = auth.seal(plain, interface.address, to, now, limit - len(plain))
            if echoes := len(sealed) - len(plain) - auth.trailer_size:
                interface.budget.charge_extra(Priority.NEWS, echoes, now)
            datagrams.append(Datagram(name, to, sealed))
        return datagrams

    def _probe(self, hop: NextHop, padding: int) -> LinkProbe:
        if padding and (interface := self._interfaces.get(hop.interface)):
            padding = max(0, min(padding, interface.mtu - PROBE_SIZE[self.codec.family]))
        return LinkProbe(hop, self._stations.mac_of(hop) or EVERY_STATION, padding)

    def _measure(self, packet: Packet) -> int:
        return self.codec.measure(packet, self._auth.trailer_size)

    def _may_authenticate(self, name: str, size: int, tries: float, now: float) -> bool:
        interface, size = self._interfaces.get(name), size + HEADERS[self.codec.family]
        return interface is not None and interface.budget.spend(Priority.NEWS, size, now, tries)

    def _is_needed(self, peer: NextHop, data: bytes) -> bool:
        """The datagram is signed but may be a recording, so it decides only how soon we ask."""
        if not self.router.probes_links:
            return True
        try:
            messages = self.codec.decode(data).packet.messages
        except MalformedError:
            return False
        identity = next((m.identity for m in messages if isinstance(m, Hello)), 0)
        return self.router.is_up(peer) or not self.router.is_reachable(identity or peer.address)

    def _is_on_link(self, source: Address) -> bool:
        return contains(LINK_LOCAL, source) if self.codec.family == 6 else not is_martian(source)
