"""Who listens to what, in one address family. It has no I/O or clock.

Each node tells every other its listing, until the other echoes its version. Nothing is then sent
until something changes, but for a rare check that the other still carries multicast. A listing
that is late or replayed draws an answer with the wrong echo, so its owner puts it right.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from zlib import crc32

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.pacing import NEVER, Timers, back_off, jittered
from dsdvd.questions.path import Path, PathTo
from dsdvd.wire.listeners import Listing, Message
from dsdvd.wire.ports import Group

MAX_NODES = 256
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 3600.0
_PATIENCE = 9  # Tries, which take four minutes. Then the node is taken to carry nothing.
_GAP = 0.01  # Between nodes, so that their answers do not collide.
_CHECK_EVERY = 60.0  # This node checks on one other in that time.
_LEAST_CHECK = 600.0
_ABSENCE = 5.0  # A route that is lost for less was only being repaired.


@dataclass(slots=True)
class _Peer:
    listing: Listing | None = None
    version: int = 0
    informed: bool = False  # It has echoed our listing, and no check is under way.
    owed: bool = False  # An answer.
    tries: int = 0
    lost_at: float = NEVER


class Listeners:
    """After any call that is given the time, and when `next_deadline()` arrives, call `advance`."""

    def __init__(
        self,
        path_to: PathTo,
        send: Callable[[Message, Address, Path, float], None],
        rng: random.Random,
    ) -> None:
        """`send` is to charge the path's budget."""
        self._path_to, self._send, self._rng = path_to, send, rng
        self.own, self._version = Listing({}), 0
        self._nodes: Sequence[Address] = ()
        self._peers: dict[Address, _Peer] = {}
        self._timers = Timers()
        self._airtime_at = -NEVER

    def set_own(self, listing: Listing, now: float) -> None:
        if (version := crc32(repr(listing).encode()) or 1) == self._version:
            return
        self.own, self._version = listing, version
        # A silent node is left to its back-off: if it ever starts to carry, it speaks first.
        for place, (address, peer) in enumerate(self._carrying()):
            peer.informed, peer.tries = False, 0
            self._timers.set(address, now + place * _GAP)

    def set_nodes(self, addresses: Sequence[Address], now: float) -> None:
        """The other addresses that are routed, the nearest first, up to `MAX_NODES`."""
        self._nodes = addresses
        routed, aliases = set(self._nodes), self._aliases()
        for address, peer in list(self._peers.items()):
            if address in aliases or (address not in routed and len(self._peers) > 2 * MAX_NODES):
                del self._peers[address]
                self._timers.cancel(address)
            elif address not in routed:
                peer.lost_at = min(peer.lost_at, now)
            elif peer.lost_at < NEVER:
                if peer.listing and now - peer.lost_at >= _ABSENCE:  # It may be another by now.
                    peer.informed, peer.tries = False, 0
                peer.lost_at = NEVER
                if not peer.informed and (peer.listing or peer.tries < _PATIENCE):
                    self._timers.set(address, now + self._rng.uniform(0, _FIRST_WAIT))
        new = (a for a in self._nodes if a not in self._peers and a not in aliases)
        for place, address in enumerate(new):
            self._peers[address] = _Peer()
            self._timers.set(address, now + place * _GAP + self._rng.uniform(0, _FIRST_WAIT))

    def assume(self, address: Address, groups: Sequence[Group], now: float) -> None:
        """What an earlier run knew, until the node itself has spoken."""
        self._peers[address] = _Peer(Listing(dict.fromkeys(groups, True)), lost_at=now)

    def receive(self, source: Address, message: Message, now: float) -> None:
        if source not in self._peers and len(self._peers) > 2 * MAX_NODES:
            return
        peer = self._peers.setdefault(source, _Peer())
        peer.owed |= message.asks or message.version != peer.version
        before, peer.listing = peer.listing, message.listing
        peer.version, peer.informed, peer.tries = message.version, message.echo == self._version, 0
        if message.listing.aliases != (before.aliases if before else ()):
            self.set_nodes(self._nodes, now)
        self._timers.cancel(source)
        settled = peer.informed and not peer.owed
        self._timers.set(source, now + self._check_interval() if settled else now)

    def advance(self, now: float) -> None:
        if now < self._airtime_at:
            return
        due_at = self._timers.next_at()
        for address in self._timers.pop_due(now):
            if peer := self._peers.get(address):
                if (path := self._path_to(address, now)) is None:
                    peer.informed, peer.lost_at = False, min(peer.lost_at, now)
                elif now < path.ready_at():
                    self._airtime_at = min(path.ready_at(), now + _FIRST_WAIT)
                    self._timers.set(address, due_at)  # It keeps its place.
                    return
                else:
                    self._tell(address, peer, path, now)

    def next_deadline(self) -> float:
        return max(self._timers.next_at(), self._airtime_at)

    @property
    def all_informed(self) -> bool:
        return all(peer.informed or peer.lost_at < NEVER for _, peer in self._carrying())

    def knows(self, address: Address) -> bool:
        return address in self._peers

    def wanting(self, group: Group, *, to_all: bool) -> list[Address]:
        """The nodes that are to get copies, routed or not."""
        listings = ((address, peer.listing) for address, peer in self._peers.items())
        return [
            address
            for address, listing in listings
            if listing and group in listing.groups and (to_all or listing.groups[group])
        ]

    def not_carrying(self, group: Group) -> list[Address]:
        """The routed nodes that have not listed it."""
        return [
            address
            for address, peer in self._peers.items()
            if peer.lost_at == NEVER and not (peer.listing and group in peer.listing.groups)
        ]

    def _tell(self, address: Address, peer: _Peer, path: Path, now: float) -> None:
        if peer.tries >= _PATIENCE:
            peer.listing, peer.version = None, 0
        peer.informed &= peer.owed  # Otherwise it is time to check.
        peer.owed = False
        message = Message(self.own, self._version, peer.version, not peer.informed)
        self._send(message, address, path, now)
        if peer.informed:
            self._timers.set(address, now + self._check_interval())
        else:
            wait = back_off(_FIRST_WAIT, peer.tries, _LONGEST_WAIT)
            self._timers.set(address, now + jittered(wait, self._rng))
            peer.tries += 1

    def _check_interval(self) -> float:
        return jittered(max(_LEAST_CHECK, _CHECK_EVERY * len(self._nodes)), self._rng)

    def _carrying(self) -> Iterator[tuple[Address, _Peer]]:
        return ((a, peer) for a, peer in self._peers.items() if peer.listing)

    def _aliases(self) -> set[Address]:
        """Only a routed node's word counts, as a node that has gone may have handed one on."""
        routed = set(self._nodes)
        return {
            alias
            for address, peer in self._peers.items()
            if peer.listing and address in routed
            for alias in peer.listing.aliases
            if alias > address
        }
