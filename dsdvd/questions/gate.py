"""Which questions earn a report.

A question first draws only a cookie, which is no longer than itself. So a forged source address
gains nothing, and a recording is either too old for its cookie or known by its nonce.
"""

import secrets
from enum import Enum, auto
from hashlib import blake2s
from hmac import compare_digest

from dsdvd.protocol.addresses import Address, to_bytes
from dsdvd.protocol.pacing import Bucket
from dsdvd.wire.survey import COOKIE_SIZE, Question

COOKIE_TIME = 60.0  # At least; and at most twice that.
_RATE, _BURST = 50, 100  # Of replies, however fast the link.


class Verdict(Enum):
    IGNORE = auto()
    SEND_COOKIE = auto()
    SEND_REPORT = auto()


class Gate:
    def __init__(self) -> None:
        self._secret = secrets.token_bytes(16)
        self._answered: dict[bytes, float] = {}  # When, by nonce. The oldest is first.
        self._replies = Bucket(_RATE, _BURST)

    def judge(self, question: Question, asker: Address, now: float) -> Verdict:
        while self._answered and next(iter(self._answered.values())) < now - 2 * COOKIE_TIME:
            del self._answered[next(iter(self._answered))]
        if question.nonce in self._answered or not self._replies.take(now):
            return Verdict.IGNORE
        cookies = (self.cookie(asker, now - age) for age in (0, COOKIE_TIME))
        if not any(compare_digest(question.cookie, cookie) for cookie in cookies):
            return Verdict.SEND_COOKIE
        self._answered[question.nonce] = now
        return Verdict.SEND_REPORT

    def cookie(self, asker: Address, at: float) -> bytes:
        period = int(at // COOKIE_TIME).to_bytes(8, signed=True)
        return blake2s(to_bytes(asker) + period, key=self._secret, digest_size=COOKIE_SIZE).digest()
