"""One node's part in a move: when to switch, when to go back, and when to look for the others.

No message can make all nodes agree at once, so none is relied on. A trial ends by itself. A part
of the mesh that was left behind looks for the rest, visits it, and the later plan wins.
"""

import math
from dataclasses import dataclass
from random import Random
from typing import Literal, NamedTuple

from dsdvd.moves.plan import Plan
from dsdvd.protocol.pacing import back_off

LINGER = 10.0  # For the neighbours to get the news, before this node leaves them for it.
VISIT = 45.0  # To join a cell, meet a member and compare settings.
FIRST_REST, LONGEST_REST = 60.0, 3600.0


@dataclass(frozen=True)
class Step:
    """`try` lasts until a reboot. `settle` is for good, or with no channel, returns to its own."""

    action: Literal["try", "settle", "scan"]
    channel: int | None = None
    seconds: float = 0.0
    stamp: str = ""


class _Stay(NamedTuple):
    channel: int
    start: float
    end: float
    move: str = ""  # Empty for a visit.


class Follower:
    """The driver calls `next_step`, carries that out, and calls `done` or `failed`."""

    def __init__(self, random: Random, stamp: str = "") -> None:
        self.stamp = stamp  # The driver stores it.
        self._random = random
        self._plan: Plan | None = None
        self._stay: _Stay | None = None
        self._trying: int | None = None
        self._settled = True
        self._gone = ""  # The last move whose trial was begun.
        self._settle_at, self._failures = 0.0, 0
        self._scan_at, self._scans, self._fewest = math.inf, 0, 0

    def set_plan(self, plan: Plan | None, now: float) -> None:
        old, self._plan = self._plan, plan
        if plan is None or plan == old:
            return
        if self._stay and (self._stay.move or plan.stamp != self.stamp):
            self._stay = None
        # With no earlier plan, the daemon may have been restarted during a trial.
        self._settled = self._settled and old is not None and plan.stamp == self.stamp
        self._settle_at = now if plan.home == self._trying else now + LINGER
        self._failures = 0

    def go(self, move: str, delay: float, seconds: float, now: float) -> bool:
        """Whether this node will try that move's channel. Being told twice changes nothing."""
        if not self._plan or self._plan.move != move or self._plan.trial is None:
            return False
        if self._gone != move:
            self._gone = move
            self._stay = _Stay(self._plan.trial, now + delay, now + delay + seconds, move)
        return self._stay is not None and self._stay.move == move

    def is_trying(self, move: str, now: float) -> bool:
        stay = self._stay
        return bool(stay and stay.move == move and stay.channel == self._trying and now < stay.end)

    def set_reach(self, reached: int, members: int, now: float) -> None:
        """Both count this node. One that is alone leaves the looking to its radio's watch.

        Of two parts, one has at most half of the members, so the other need not be disturbed.
        But a node that has missed the verdict on a trial knows that it may be the one left behind.
        """
        undecided = self._plan is not None and self._plan.trial is not None
        if not (1 < reached < members and (undecided or 2 * reached <= members)):
            self._scan_at = math.inf
        elif self._scan_at == math.inf or reached < self._fewest:  # Its scout may have left.
            self._scans, self._fewest = 0, reached
            self._rest(now)

    def next_step(self, now: float) -> Step | None:
        if self._stay and now >= self._stay.end:
            self._stay = None
        if stay := self._stay:
            due = now >= stay.start and stay.channel != self._trying
            return Step("try", stay.channel, stay.end - now) if due else None
        if not self._settled:
            plan = self._plan
            if now < self._settle_at:
                return None
            if plan and plan.stamp != self.stamp:
                return Step("settle", plan.home, stamp=plan.stamp)
            return Step("settle", stamp=self.stamp)
        return Step("scan") if now >= self._scan_at else None

    def deadline(self, now: float) -> float:
        if stay := self._stay:
            return stay.start if now < stay.start else stay.end
        return self._scan_at if self._settled else self._settle_at

    def done(self, step: Step, now: float, seen: tuple[int, ...] = ()) -> None:
        """`seen` is what a scan found: the other channels with a cell of the mesh's name."""
        if step.action == "try":
            self._trying, self._settled = step.channel, False
        elif step.action == "settle":
            self.stamp, self._trying, self._failures = step.stamp, None, 0
            self._settled = not self._plan or self._plan.stamp == step.stamp
        else:
            self._rest(now)
            if seen and not self._stay and self._settled:
                self._stay = _Stay(self._random.choice(seen), now, now + VISIT)

    def failed(self, step: Step, now: float) -> None:
        if step.action == "try":
            self._stay, self._settled = None, False
        elif step.action == "settle":
            self._settle_at = now + back_off(LINGER, self._failures, LONGEST_REST)
            self._failures += 1
        else:
            self._rest(now)

    def _rest(self, now: float) -> None:
        """At random, so that the nodes of one part do not all leave it at once."""
        rest = back_off(FIRST_REST, self._scans, LONGEST_REST)
        self._scan_at = now + rest * self._random.uniform(1, 1.5)
        self._scans += 1
