"""The socket for questions: who may use it, what it costs in airtime, and answering.

A question first draws only a cookie, which is no longer than itself. So a forged source address
gains nothing, and a recording is either too old for its cookie or known by its nonce.
"""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from hashlib import blake2s
from hmac import compare_digest
from typing import NamedTuple

from dsdvd.daemon.logs import log
from dsdvd.daemon.survey.report import report
from dsdvd.daemon.views import DaemonView
from dsdvd.linux.sockets import Received, RoutedSocket
from dsdvd.protocol.addresses import Address, family_of, to_bytes
from dsdvd.protocol.airtime import HEADERS, Priority
from dsdvd.protocol.pacing import NEVER, Bucket
from dsdvd.wire import survey
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import Key
from dsdvd.wire.survey import Cookie, Identity, Question, Report

COOKIE_TIME = 60.0  # At least; and at most twice that.
_RATE, _BURST = 50, 100  # Of replies, however fast the link.
_HOPS_HEARD = 3  # No node is in range of more of one path's transmissions than about this many.


class Path(NamedTuple):
    interface: str
    hops: int
    tries: float


class Endpoint:
    """`on_reply` gets cookies and reports, and `on_asker` those who have proved their address."""

    def __init__(
        self,
        daemon: DaemonView,
        on_reply: Callable[[Address, Cookie | Report], None],
        on_asker: Callable[[Address, Identity], None],
    ) -> None:
        self._daemon, self._on_reply, self._on_asker = daemon, on_reply, on_asker
        self._sockets: dict[int, RoutedSocket] = {}
        self._answering = False
        self._secret = secrets.token_bytes(16)
        self._answered: dict[bytes, float] = {}
        self._replies = Bucket(_RATE, _BURST)

    def open(self) -> None:
        """Fits the sockets to the config. A node that answers nobody keeps its port closed."""
        config = self._daemon.config
        if self._answering != (config.answer_questions and config.wire == "native"):
            self.close()
            self._answering = not self._answering
        for family in self._daemon.routers.keys() - self._sockets.keys():
            for port in (survey.PORT, 0) if self._answering else (0,):
                try:
                    self._sockets[family] = sock = RoutedSocket(family, port)
                except OSError as error:
                    log.warning("questions_off", port=port, cause=error.strerror)
                else:
                    asyncio.get_running_loop().add_reader(sock.socket, self._read, sock)
                    break

    def close(self) -> None:
        while self._sockets:
            sock = self._sockets.popitem()[1].socket
            asyncio.get_running_loop().remove_reader(sock)
            sock.close()

    def route_to(self, address: Address) -> Path | None:
        """Only a node of the mesh has one."""
        router = self._daemon.routers.get(family_of(address))
        route = router.route(address) if router else None
        if not (router and route and route.next_hop and route.hops) or route.state == "refused":
            return None
        neighbor = router.neighbor(route.next_hop, time.monotonic())
        return Path(route.next_hop.interface, route.hops, neighbor.tries) if neighbor else None

    def ready_at(self, to: Address) -> float:
        path = self.route_to(to)
        return self._daemon.budget(path.interface).ready_at(Priority.SPARE) if path else NEVER

    def ask(self, question: Question, to: Address) -> None:
        if path := self.route_to(to):
            for source in self._daemon.plans[family_of(to)].sources.get(path.interface, ())[:1]:
                self._send(question, self._daemon.config.keys, source.address, to, survey.PORT)

    def _send(
        self, message: survey.Message, keys: Sequence[Key], source: Address, to: Address, port: int
    ) -> bool:
        """Relays forward it unasked, so this end pays for them too."""
        path, sock = self.route_to(to), self._sockets.get(family_of(to))
        if not (path and sock):
            return False
        data, now = survey.encode(message, keys, source, to), time.monotonic()
        budget, size = self._daemon.budget(path.interface), len(data) + HEADERS[family_of(to)]
        if not budget.spend(Priority.SPARE, size, now, path.tries):
            return False
        budget.charge_relays(size, now, min(path.hops, _HOPS_HEARD) - 1)
        with suppress(OSError):  # As good as lost.
            sock.send(data, source, to, port)
        return True

    def _read(self, sock: RoutedSocket) -> None:
        if (received := sock.receive()) and not self._take(received):
            self._daemon.counters["questions_refused"] += 1

    def _take(self, received: Received) -> bool:
        data, source, _, to, index = received
        daemon, config = self._daemon, self._daemon.config
        plan = daemon.plans.get(family_of(to))
        if not (plan and to in plan.addresses and self.route_to(source) and daemon.is_mesh(index)):
            return False
        key = survey.signed_by(data, config.keys, source, to)
        if config.keys and config.auth == "required" and key is None:
            return False
        try:
            message = survey.decode(data, source)
        except MalformedError:
            return False
        if not isinstance(message, Question):
            self._on_reply(source, message)
            return True
        return self._answering and self._answer(message, [key] if key else [], received)

    def _answer(self, question: Question, keys: list[Key], received: Received) -> bool:
        now, (_, source, port, to, _) = time.monotonic(), received
        while self._answered and next(iter(self._answered.values())) < now - 2 * COOKIE_TIME:
            del self._answered[next(iter(self._answered))]
        if question.nonce in self._answered or not self._replies.take(now):
            return False
        cookies = [self._cookie(source, now - age) for age in (0, COOKIE_TIME)]
        if not any(compare_digest(question.cookie, cookie) for cookie in cookies):
            return self._send(Cookie(question.nonce, cookies[0]), keys, to, source, port)
        self._answered[question.nonce] = now
        self._on_asker(source, question.asker)
        if now < self.ready_at(source):
            return False
        self._daemon.counters["questions_answered"] += 1
        return self._send(
            report(self._daemon, question, family_of(to), now), keys, to, source, port
        )

    def _cookie(self, asker: Address, at: float) -> bytes:
        period = int(at // COOKIE_TIME).to_bytes(8, signed=True)
        digest = blake2s(to_bytes(asker) + period, key=self._secret, digest_size=survey.COOKIE_SIZE)
        return digest.digest()
