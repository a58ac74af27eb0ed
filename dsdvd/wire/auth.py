"""Signs datagrams, and lets through only those that are genuine and fresh. After RFC 8967.

A MAC shows that a key holder once sent a datagram from this address. That it is no recording
follows from the sender's index, which is new for each run, and its counter, which only rises. An
index is trusted once its owner has answered a random challenge, or echoed a recent broadcast.

The counter follows the sender's monotonic clock. So a response also dates the datagrams that were
held while it was awaited, and those too young for anyone here to have taken before are released:
first contact costs one round trip, and no broadcast has to be repeated.

A sender that the mesh needs is challenged at once, and again with back-off while it is heard; in a
crowd, echoes get a turn first. Any other sender is challenged only once it is heard steadily.
"""

import secrets
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.airtime import MAX_TRIES
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.pacing import Bucket, back_off
from dsdvd.protocol.timing import CROWD
from dsdvd.wire.auth_echoes import Echoes
from dsdvd.wire.auth_peers import (
    MAX_HANDSHAKES,
    MAX_HELD,
    NONCE_TIME,
    REORDER_TIME,
    Arrival,
    Handshake,
    Session,
)
from dsdvd.wire.auth_trailer import (
    EMPTY_DATAGRAM,
    INDEX_SIZE,
    MAX_DATA_TRAILER,
    MAX_TRAILER,
    NONCE_SIZE,
    TICKS_PER_SECOND,
    Refusal,
    Trailer,
    has_body,
    sign,
    trailer_size,
    verify,
)
from dsdvd.wire.keys import MAX_KEYS, Key

MAX_SESSIONS = 1024
SESSION_TIME = 300.0
HANDSHAKE_TIME = 30.0
_RETRY = 0.1  # The first wait for a response, but for a crowd.
_ECHO_TURNS = 3  # Such waits: one for our echo, one for the sender's, and one to spare.
_TRIES = 8  # For each step of the back-off, but in a crowd: a poor link loses most round trips.
_LONGEST_REST = 120.0
_USUAL_TRIES = 1.5  # By the radio, of a frame to a sender that has just been heard.


class Opened(NamedTuple):
    """`accepted` goes to the codec, after `replies` have been unicast to the sender.

    `tolerated` is why an accepted datagram would have been rejected, were a key required.
    """

    accepted: list[Arrival]
    replies: list[bytes]
    rejected: str | None = None
    tolerated: str | None = None


class Retry(NamedTuple):
    interface: str
    to: Address | None
    datagram: bytes
    mac: bytes | None


class Authenticator:
    """One per address family. Without keys it passes everything through unchanged."""

    def __init__(
        self,
        keys: Sequence[Key],
        *,
        required: bool,
        is_needed: Callable[[NextHop, bytes], bool] = lambda peer, datagram: True,
        may_send: Callable[[str, int, float, float], bool] = lambda *_: True,
        random_bytes: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        """`may_send` is given the interface and size of each datagram of our own, the times that
        the radio may have to send it, and the time; it charges the airtime or refuses.
        """
        self._echoes = Echoes()
        self._is_needed, self._may_send = is_needed, may_send
        self._random_bytes = random_bytes
        self._run = random_bytes(INDEX_SIZE)
        self._counter = 0
        self._started_at = inf
        self._forgot_at = -inf
        self._swept_at = -inf
        self._keys: Sequence[Key] = ()
        self._sessions: dict[NextHop, Session] = {}
        self._handshakes: dict[NextHop, Handshake] = {}
        self._retry_at: dict[NextHop, float] = {}
        self._strangers = Bucket(rate=100, burst=512)
        self.set_keys(keys, required=required)

    def set_keys(self, keys: Sequence[Key], *, required: bool) -> None:
        """Sessions outlive a change of keys, so that rotation loses nothing."""
        if len(keys) > MAX_KEYS:
            raise ValueError(f"more than {MAX_KEYS} keys")
        if not set(self._keys) <= set(keys):
            self._handshakes.clear()  # They may hold datagrams under a withdrawn key.
            self._retry_at.clear()
        self._keys = tuple(keys)
        self._required = required

    def remove_interface(self, name: str, now: float) -> None:
        self._forgot_at = now
        self._sessions = {p: s for p, s in self._sessions.items() if p.interface != name}
        for peer in [peer for peer in self._handshakes if peer.interface == name]:
            self._forget_handshake(peer)

    @property
    def overhead(self) -> int:
        """Bytes to keep free in a datagram."""
        return MAX_DATA_TRAILER if self._keys else 0

    @property
    def trailer_size(self) -> int:
        return trailer_size(len(self._keys)) if self._keys else 0

    def seal(
        self, datagram: bytes, source: Address, to: Address | None, now: float, room: int = 0
    ) -> bytes:
        """`to` is None for broadcast and multicast. Those may grow by `room` bytes of echoes."""
        if not self._keys:
            return datagram
        trailer = self._stamp(now)
        if to is None:
            trailer = self._echoes.add_to(trailer, source, room, now)
        return sign(datagram, trailer, self._keys, source, to)

    def open(self, arrival: Arrival, local: Address, now: float) -> Opened:
        """`local` is the address that replies will be sent from."""
        datagram, peer, to, _, _ = arrival
        if not self._keys:
            return Opened([arrival], [])
        self._started_at = min(self._started_at, now)
        self._sweep(now)
        trailer = verify(datagram, self._keys, peer.address, to)
        if isinstance(trailer, Refusal):
            if self._required:
                return Opened([], [], rejected=trailer)
            return Opened([arrival], [], tolerated=trailer)
        if trailer.run == self._run:
            return Opened([], [])  # Our own, heard by another radio.

        session = self._session(peer, trailer)
        was_proven = session is not None
        if (held := self._take_proof(peer, trailer, now)) is not None:
            session = self._session(peer, trailer)
        if session is None:
            if held is not None:
                return Opened([], [], rejected=Refusal.LIMIT)
            return self._open_unproven(arrival, trailer, local, now)
        if to is None and not was_proven and peer not in self._echoes.latest(trailer).echoed:
            self._echoes.owe(peer, local, trailer, now, self._soon(now))  # It awaits our proof.

        accepted, replies, rejected = [], [], None
        for stamp, waiting in held or ():
            # One of this run that is too old to vouch for is normal just after we start.
            if stamp.run != session.run:
                rejected = Refusal.REPLAY
            elif session.admit(stamp.counter, now):
                accepted.append(waiting)
        if not session.admit(trailer.counter, now):
            return Opened(accepted, [], rejected=Refusal.REPLAY)
        if has_body(datagram):
            accepted.append(arrival)
        if trailer.challenge:
            replies = self._reply(local, peer, _USUAL_TRIES, now, response=trailer.challenge)
        return Opened(accepted, replies, rejected)

    def take_retries(self, now: float) -> list[Retry]:
        """Challenges to unicast again, and echoes that have found no broadcast to ride."""
        retries = []
        for peer in [peer for peer, at in self._retry_at.items() if at <= now]:
            del self._retry_at[peer]
            handshake = self._handshakes[peer]
            latest = handshake.held[-1][1].data if handshake.held else EMPTY_DATAGRAM
            if handshake.heard_at > now - REORDER_TIME and self._is_needed(peer, latest):
                replies = self._challenge(peer, handshake, now)
                retries += [Retry(*peer, datagram, handshake.mac) for datagram in replies]
        for interface, local in sorted(self._echoes.due(now)):
            datagram = self.seal(EMPTY_DATAGRAM, local, None, now, MAX_TRAILER)
            if self._may_send(interface, len(datagram), 0, now):
                retries.append(Retry(interface, None, datagram, None))
        return retries

    def next_deadline(self) -> float:
        """When to call `take_retries`."""
        return min(self._echoes.due_at, min(self._retry_at.values(), default=inf))

    def _session(self, peer: NextHop, trailer: Trailer) -> Session | None:
        session = self._sessions.get(peer)
        return session if session and session.run == trailer.run else None

    def _take_proof(
        self, peer: NextHop, trailer: Trailer, now: float
    ) -> list[tuple[Trailer, Arrival]] | None:
        """If this answers or echoes us, trusts its index and returns what was held."""
        if not trailer.response and not trailer.echoes:
            return None
        handshake, old = self._handshakes.get(peer), self._sessions.get(peer)
        passed_at = handshake.passed_at if handshake else -inf
        taken_at = max(self._started_at, self._forgot_at, passed_at, old.heard_at if old else -inf)
        asked_at = handshake.nonces.get(trailer.response, -inf) if handshake else -inf
        # A response uses its nonce up. An echo cannot, so it must be newer than all that was taken.
        if (sent_at := self._echoes.latest(trailer).sent_at) > taken_at:
            asked_at = max(asked_at, sent_at)
        if asked_at < now - NONCE_TIME:
            return None
        self._retry_at.pop(peer, None)
        if old.run != trailer.run if old else len(self._sessions) < MAX_SESSIONS:
            # The proof was made after `asked_at`, and nothing from this address has been taken
            # since `taken_at`. So whatever is less than that much older than the proof is new.
            span = max(0.0, min(asked_at - taken_at, REORDER_TIME))
            floor = trailer.counter - 1 - int(span * TICKS_PER_SECOND)
            self._sessions[peer] = Session(trailer.run, floor, now)
        return handshake.finish() if handshake else []

    def _open_unproven(
        self, arrival: Arrival, trailer: Trailer, local: Address, now: float
    ) -> Opened:
        datagram, peer, to, mac, _ = arrival
        handshake = self._handshakes.pop(peer, None) or Handshake(local, mac, now)
        handshake.local, handshake.mac, handshake.heard_at = local, mac, now
        self._handshakes[peer] = handshake
        if len(self._handshakes) > MAX_HANDSHAKES:
            self._forget_handshake(next(iter(self._handshakes)))

        replies, echo_at = [], inf
        if (
            trailer.challenge
            and handshake.is_new_challenge(trailer)
            and handshake.responses.take(now)
        ):
            replies = self._challenge(peer, handshake, now, trailer.challenge)
        elif peer not in self._retry_at:
            needed = self._is_needed(peer, datagram)
            crowded = peer not in self._sessions and (trailer.echoes or self._senders > CROWD)
            if needed and crowded and to is None and not handshake.challenges:
                echo_at, self._retry_at[peer] = self._soon(now), now + _ECHO_TURNS * self._turn
            elif needed or handshake.is_steady(now):
                replies = self._challenge(peer, handshake, now)
        if to is None and not replies:
            self._echoes.owe(peer, local, trailer, now, echo_at)

        if not has_body(datagram):
            return Opened([], replies)
        if not self._required:
            handshake.passed_at = now
            return Opened([arrival], replies)
        overflow = len(handshake.held) == MAX_HELD and handshake.challenges > 1
        handshake.held.append((trailer, arrival))
        return Opened([], replies, rejected=Refusal.UNPROVEN if overflow else None)

    @property
    def _senders(self) -> int:
        return max(len(self._sessions), len(self._handshakes))

    @property
    def _turn(self) -> float:
        """How long an answer may take. In a crowd, a late one is seldom a lost one."""
        return min(_RETRY * max(1, self._senders / CROWD), NONCE_TIME / _ECHO_TURNS)

    def _soon(self, now: float) -> float:
        """In the second half of a turn, so that one broadcast gathers many echoes."""
        return now + self._turn * (1 + self._random_bytes(1)[0] / 256) / 2

    def _challenge(
        self, peer: NextHop, handshake: Handshake, now: float, response: bytes = b""
    ) -> list[bytes]:
        """The datagram, or none if too much has been sent."""
        self._retry_at.pop(peer, None)
        first = min(self._turn + _RETRY * len(self._retry_at), NONCE_TIME)
        steps = handshake.challenges // (1 if self._senders > CROWD else _TRIES)
        self._retry_at[peer] = now + back_off(first, steps, NONCE_TIME)
        handshake.rest_until = now + back_off(NONCE_TIME, handshake.challenges, _LONGEST_REST)
        # Recordings of many other addresses must not keep a restarted neighbour out.
        if peer not in self._sessions and not self._strangers.take(now):
            return []
        nonce = self._random_bytes(NONCE_SIZE)
        tries = MAX_TRIES if handshake.challenges else _USUAL_TRIES
        if replies := self._reply(handshake.local, peer, tries, now, nonce, response):
            handshake.issue(nonce, now)
            handshake.challenges += 1
        return replies

    def _reply(
        self,
        local: Address,
        peer: NextHop,
        tries: float,
        now: float,
        challenge: bytes = b"",
        response: bytes = b"",
    ) -> list[bytes]:
        """The datagram, or none if there is no airtime for it."""
        size = len(EMPTY_DATAGRAM + challenge + response) + self.trailer_size
        if not self._may_send(peer.interface, size, tries, now):
            return []
        trailer = self._stamp(now)._replace(challenge=challenge, response=response)
        return [sign(EMPTY_DATAGRAM, trailer, self._keys, local, peer.address)]

    def _stamp(self, now: float) -> Trailer:
        self._started_at = min(self._started_at, now)
        self._counter = max(self._counter + 1, int((now - self._started_at) * TICKS_PER_SECOND))
        return Trailer(self._run, self._counter)

    def _sweep(self, now: float) -> None:
        if now < self._swept_at + 1:
            return
        self._swept_at = now
        for peer, session in list(self._sessions.items()):
            if session.heard_at < now - SESSION_TIME:
                del self._sessions[peer]
        for peer, handshake in list(self._handshakes.items()):
            if handshake.heard_at < now - HANDSHAKE_TIME:
                self._forget_handshake(peer)

    def _forget_handshake(self, peer: NextHop) -> None:
        del self._handshakes[peer]
        self._retry_at.pop(peer, None)
