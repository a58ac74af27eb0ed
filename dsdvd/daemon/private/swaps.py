"""Swapping WireGuard keys with a member, over their mutual TLS: one request and its answer."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from dsdvd.daemon.logs import log
from dsdvd.daemon.members.channel import Body, Reason, RequestError
from dsdvd.daemon.members.membership import Membership
from dsdvd.daemon.private.peers import Peer
from dsdvd.daemon.private.wireguard import KEY_SIZE
from dsdvd.daemon.survey.sockets import path_to
from dsdvd.daemon.views import DaemonView
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import Address, family_of, format_address, from_bytes, to_bytes
from dsdvd.protocol.pacing import NEVER, Bucket, back_off

REQUEST = "wireguard"
MAX_ADDRESSES = 64
_AT_ONCE, _BURST = 8, 6  # Under way in all; and begun in a row with one node.
_TIMEOUT = 8.0
_FIRST_REST, _LONGEST_NEEDED, _LONGEST_REST = 0.5, 15.0, 600.0
_SIZE, _HOPS_HEARD = 3000, 3  # What both ends send, and how many relays share a node's air.
_GIVE_WAY = 0.5  # If both have packets waiting. Two handshakes that cross spoil each other.


class Offer(NamedTuple):
    key: bytes
    addresses: frozenset[Address]
    afresh: bool = False  # Handshakes fail, so each is to forget the other's last.
    asking: bool = False  # The answerer had a request of its own under way.

    def body(self) -> Body:
        addresses = [*map(to_bytes, sorted(self.addresses)[:MAX_ADDRESSES])]
        return self._asdict() | {"addresses": addresses}

    @classmethod
    def parse(cls, body: Body) -> "Offer":
        """Raises RequestError. Fields that a later release may add are passed over."""
        key, packed = body.get("key"), body.get("addresses")
        if not (
            isinstance(key, bytes)
            and len(key) == KEY_SIZE
            and isinstance(packed, list)
            and len(packed) <= MAX_ADDRESSES
            and all(isinstance(one, bytes) and len(one) in (4, 16) for one in packed)
        ):
            raise RequestError("bad-message", "its WireGuard key or addresses cannot be read")
        flags = (body.get(name) is True for name in ("afresh", "asking"))
        return cls(key, frozenset(map(from_bytes, packed)), *flags)


class Failure(NamedTuple):
    reason: Reason
    text: str
    at: float
    times: int


class Swaps:
    """`on_peer` also gets whether to start afresh. `on_end` gets the address, and any failure."""

    def __init__(
        self,
        daemon: DaemonView,
        members: Membership,
        key: bytes,
        on_peer: Callable[[Peer, bool], Awaitable[None]],
        on_end: Callable[[Address, Failure | None], None],
    ) -> None:
        self.failures: dict[Address, Failure] = {}
        self._daemon, self._members, self._key = daemon, members, key
        self._on_peer, self._on_end = on_peer, on_end
        self._allowances: dict[Address, Bucket] = {}  # Swaps that succeed may yet mend nothing.
        self._asking: dict[Address, asyncio.Task[None]] = {}

    @property
    def own_addresses(self) -> frozenset[Address]:
        return frozenset(one for plan in self._daemon.plans.values() for one in plan.addresses)

    def close(self) -> None:
        for task in self._asking.values():
            task.cancel()

    def forget_absent(self) -> None:
        """A node whose route only comes and goes keeps its rest."""
        for address in list(self._allowances):
            router = self._daemon.routers.get(family_of(address))
            if not (router and router.route(address)):
                del self._allowances[address]
                self.failures.pop(address, None)

    def start(self, addresses: Iterable[Address], *, needed: bool, afresh: bool = False) -> float:
        """Returns when one that is resting may be asked. `needed` if packets depend on it."""
        now, due_at = time.monotonic(), NEVER
        for address in addresses:
            allowance = self._allowances.setdefault(address, Bucket(1 / _LONGEST_NEEDED, _BURST))
            at = allowance.ready_at()
            if last := self.failures.get(address):
                longest = _LONGEST_NEEDED if needed else _LONGEST_REST
                at = max(at, last.at + back_off(_FIRST_REST, last.times - 1, longest))
            if at > now:
                due_at = min(due_at, at)
            elif address not in self._asking and len(self._asking) < _AT_ONCE * (1 + needed):
                allowance.take(now)
                self._asking[address] = asyncio.create_task(self._ask(address, afresh))
        return due_at

    async def answer(self, member: Member, body: Body) -> Body:
        theirs = Offer.parse(body)
        asking = not theirs.addresses.isdisjoint(self._asking)
        ours = Offer(self._key, self.own_addresses, asking=asking)
        await self._take(member, theirs, ours)
        return ours.body()

    async def _ask(self, address: Address, afresh: bool) -> None:
        ours, failure = Offer(self._key, self.own_addresses, afresh), None
        try:
            member, body = await self._members.ask(address, REQUEST, ours.body(), _TIMEOUT)
            self._charge(address)
            if address not in (theirs := Offer.parse(body)).addresses:
                raise RequestError("wrong-address", f"{member} answered, and has no such address")
            await self._take(member, theirs, ours)
        except RequestError as error:
            last = self.failures.get(address)
            times = last.times + 1 if last else 1
            failure = Failure(error.reason, str(error), time.monotonic(), times)
            self.failures[address] = failure
            self._daemon.counters["key_swaps_failed"] += 1
            if not last or last.reason != error.reason:
                log.info("key_swap_failed", node=format_address(address), cause=error)
        finally:
            del self._asking[address]
        self._on_end(address, failure)

    async def _take(self, member: Member, theirs: Offer, ours: Offer) -> None:
        if theirs.key == self._key or member.identity == self._members.own.identity:
            raise RequestError("refused", "it has this node's own identity or key")
        peer = Peer(member, theirs.key, theirs.addresses, ours.addresses)
        if (ours.asking or theirs.asking) and ours.key > theirs.key:
            peer.usable_at = time.monotonic() + _GIVE_WAY
        try:
            await self._on_peer(peer, ours.afresh or theirs.afresh)
        except OSError as error:
            raise RequestError("refused", f"WireGuard refuses the key: {error}") from None
        self._daemon.counters["key_swaps"] += 1
        for address in peer.claimed:
            self.failures.pop(address, None)

    def _charge(self, address: Address) -> None:
        """It waits for no budget, but holds back our questions, which would cause more swaps.
        The asker pays for both ends: an answerer in debt would drop the question that follows.
        """
        if path := path_to(self._daemon, address, now := time.monotonic()):
            path.budget.charge_relays(_SIZE, now, min(path.hops, _HOPS_HEARD))
