"""One node's end of all questions: the only class that a driver needs.

After `ask`, `cancel` or `receive`, and whenever `next_deadline()` arrives, a driver calls
`advance`, and then drains `take_datagrams`, `take_askers` and `take_answers`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, family_of
from dsdvd.protocol.airtime import HEADERS
from dsdvd.questions.asker import Answer, Asker
from dsdvd.questions.gate import Gate, Verdict
from dsdvd.questions.path import Path, PathTo
from dsdvd.wire import survey
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import Key
from dsdvd.wire.survey import Cookie, Identity, Question, Report


class Policy(NamedTuple):
    keys: Sequence[Key] = ()
    signed_only: bool = False
    answering: bool = True


class Datagram(NamedTuple):
    data: bytes
    source: Address
    to: Address
    port: int  # The other node's, whichever way this goes.


class Endpoint:
    def __init__(
        self,
        policy: Policy,
        path_to: PathTo,
        report: Callable[[Question, int, float], Report],
        counters: Counter[str],
    ) -> None:
        """`report` is given a question, its address family and the time. `policy` may be set."""
        self.policy = policy
        self._path_to, self._report, self._counters = path_to, report, counters
        self._gate = Gate()
        self._asker = Asker(path_to, self._send_question)
        self._datagrams: list[Datagram] = []
        self._askers: dict[Address, Identity] = {}

    def ask(self, address: Address, question: Question) -> int:
        """Returns the ticket that its answer will bear. The nonce and cookie are filled in."""
        return self._asker.ask(address, question)

    def cancel(self, ticket: int) -> None:
        self._asker.cancel(ticket)

    def receive(self, datagram: Datagram, now: float) -> bool:
        """False if it is refused. It must have come to our own address, by a mesh interface."""
        data, source, to, _ = datagram
        if (path := self._path_to(source, now)) is None:
            return False
        key = survey.signed_by(data, self.policy.keys, source, to)
        if self.policy.signed_only and key is None:
            return False
        try:
            message = survey.decode(data, source)
        except MalformedError:
            return False
        if not isinstance(message, Question):
            self._asker.receive(source, message, now)
            return True
        if (reply := self._reply(message, source, path, now)) is None:
            return False
        data = survey.encode(reply, [key] if key else [], to, source)
        return self._send(Datagram(data, to, source, datagram.port), path, now)

    def advance(self, now: float) -> None:
        self._asker.advance(now)

    def take_datagrams(self) -> list[Datagram]:
        """Their airtime has been paid for."""
        datagrams, self._datagrams = self._datagrams, []
        return datagrams

    def take_askers(self) -> dict[Address, Identity]:
        """What those who have proved their address say of themselves."""
        askers, self._askers = self._askers, {}
        return askers

    def take_answers(self) -> dict[int, Answer]:
        """By ticket."""
        return self._asker.take_answers()

    def next_deadline(self) -> float:
        return self._asker.next_deadline()

    def _reply(
        self, question: Question, asker: Address, path: Path, now: float
    ) -> Cookie | Report | None:
        if not self.policy.answering:
            return None
        match self._gate.judge(question, asker, now):
            case Verdict.SEND_COOKIE:
                return Cookie(question.nonce, self._gate.cookie(asker, now))
            case Verdict.SEND_REPORT:
                self._askers[asker] = question.asker
                if now >= path.ready_at():  # A report takes long to make.
                    self._counters["questions_answered"] += 1
                    return self._report(question, family_of(asker), now)
        return None

    def _send_question(self, question: Question, to: Address, path: Path, now: float) -> None:
        self._counters["questions_asked"] += 1
        if path.source:
            data = survey.encode(question, self.policy.keys, path.source, to)
            self._send(Datagram(data, path.source, to, survey.PORT), path, now)

    def _send(self, datagram: Datagram, path: Path, now: float) -> bool:
        if paid := path.spend(len(datagram.data) + HEADERS[family_of(datagram.to)], now):
            self._datagrams.append(datagram)
        return paid
