"""This node's own questions: sending them in turn, fetching cookies, and trying again."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Literal, NamedTuple

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.pacing import NEVER, Timers
from dsdvd.questions.gate import COOKIE_TIME
from dsdvd.questions.path import Path, PathTo
from dsdvd.wire.survey import NO_COOKIE, NONCE_SIZE, Cookie, Question, Report

_TIMEOUTS = (0.4, 0.6, 0.8, 1.0)  # Of each try,
_HOP_TIME, _MOST_HOPS = 0.02, 50  # with an allowance for a long path.
_GAP = 0.01  # Between questions, so that their answers do not collide.
_LOOK_AGAIN = 1.0  # At the route, which may change while a question waits for airtime.


class Answer(NamedTuple):
    address: Address
    outcome: Literal["answered", "silent", "unreachable"]
    report: Report | None = None
    round_trip: float | None = None


@dataclass(slots=True)
class _Exchange:
    ticket: int
    address: Address
    question: Question
    nonce: bytes = b""  # Of the try that is out. Only that one's reply counts.
    sent_at: float = 0.0
    timeouts: int = 0
    cookies: int = 0


class Asker:
    """An exchange is either in the queue, or has a try out and a timer running."""

    def __init__(
        self, path_to: PathTo, send: Callable[[Question, Address, Path, float], None]
    ) -> None:
        self._path_to, self._send = path_to, send
        self._tickets = count()
        self._exchanges: dict[int, _Exchange] = {}  # By ticket, as are the queue and the timers.
        self._queue: dict[int, _Exchange] = {}
        self._timers = Timers()
        self._out: dict[tuple[Address, bytes], _Exchange] = {}  # By address and nonce.
        self._cookies: dict[Address, tuple[bytes, float]] = {}  # And until when each is good.
        self._answers: dict[int, Answer] = {}
        self._gap_ends_at = self._airtime_at = -NEVER

    def ask(self, address: Address, question: Question) -> int:
        exchange = _Exchange(ticket := next(self._tickets), address, question)
        self._exchanges[ticket] = self._queue[ticket] = exchange
        return ticket

    def cancel(self, ticket: int) -> None:
        if exchange := self._exchanges.pop(ticket, None):
            self._queue.pop(ticket, None)
            self._end_try(exchange)

    def receive(self, source: Address, reply: Cookie | Report, now: float) -> None:
        if (exchange := self._out.get((source, reply.nonce))) is None:
            return
        if isinstance(reply, Report):
            self._finish(exchange, Answer(source, "answered", reply, now - exchange.sent_at))
            return
        self._cookies = {a: kept for a, kept in self._cookies.items() if kept[1] > now}
        self._cookies[source] = reply.cookie, exchange.sent_at + COOKIE_TIME
        exchange.cookies += 1
        self._try_again(exchange)

    def advance(self, now: float) -> None:
        for ticket in self._timers.pop_due(now):
            self._exchanges[ticket].timeouts += 1
            self._try_again(self._exchanges[ticket])
        self._airtime_at = -NEVER
        while self._queue and now >= self._gap_ends_at:
            exchange = next(iter(self._queue.values()))
            if (path := self._path_to(exchange.address, now)) is None:
                self._finish(exchange, Answer(exchange.address, "unreachable"))
            elif now < path.ready_at():
                self._airtime_at = min(path.ready_at(), now + _LOOK_AGAIN)
                break
            else:
                self._begin_try(exchange, path, now)

    def take_answers(self) -> dict[int, Answer]:
        answers, self._answers = self._answers, {}
        return answers

    def next_deadline(self) -> float:
        send_at = max(self._gap_ends_at, self._airtime_at) if self._queue else NEVER
        return min(send_at, self._timers.next_at())

    def _begin_try(self, exchange: _Exchange, path: Path, now: float) -> None:
        del self._queue[exchange.ticket]
        exchange.nonce, exchange.sent_at = secrets.token_bytes(NONCE_SIZE), now
        self._out[exchange.address, exchange.nonce] = exchange
        timeout = _TIMEOUTS[exchange.timeouts] + _HOP_TIME * min(path.hops, _MOST_HOPS)
        self._timers.set(exchange.ticket, now + timeout)
        self._gap_ends_at = now + _GAP
        cookie, good_until = self._cookies.get(exchange.address, (NO_COOKIE, -NEVER))
        cookie = cookie if now < good_until else NO_COOKIE
        question = exchange.question._replace(nonce=exchange.nonce, cookie=cookie)
        self._send(question, exchange.address, path, now)

    def _end_try(self, exchange: _Exchange) -> None:
        self._out.pop((exchange.address, exchange.nonce), None)
        self._timers.cancel(exchange.ticket)

    def _try_again(self, exchange: _Exchange) -> None:
        # A cookie costs no try, but a node that sends nothing else must not hold us for ever.
        if exchange.timeouts == len(_TIMEOUTS) or exchange.cookies > len(_TIMEOUTS):
            self._finish(exchange, Answer(exchange.address, "silent"))
        else:
            self._end_try(exchange)
            self._queue[exchange.ticket] = exchange

    def _finish(self, exchange: _Exchange, answer: Answer) -> None:
        self.cancel(exchange.ticket)
        self._answers[exchange.ticket] = answer
