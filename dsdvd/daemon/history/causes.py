"""Why a node was lost, judged from how its neighbours last heard it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

from dsdvd.daemon.history.archive import STARTS
from dsdvd.daemon.history.links import LATE
from dsdvd.daemon.history.testimony import Outage
from dsdvd.protocol.addresses import Address
from dsdvd.wire.records import UNKNOWN, Record

Cause: TypeAlias = Literal[
    "sudden", "faded", "weak", "stopped", "hung", "cut-off", "own-interface", "unknown"
]

TOGETHER = 60.0  # One event's effects are all noticed within this time.
_END, _VERY_END = 20.0, 8.0  # A link is judged by the worse of these last stretches.
_GOOD, _POOR, _FALL = 0.8, 0.5, 0.15


class Witness(NamedTuple):
    address: Address
    loss: Record
    heard_at: float
    at_best: float | None  # Its link's delivery, the worse way, in its last minutes
    at_end: float | None  # and at their end.


class Verdict(NamedTuple):
    cause: Cause
    witnesses: Sequence[Witness] = ()  # The last to hear it first.
    behind: Address = 0  # The node whose loss cut it off.


def judge(node: Address, losses: Mapping[Address, Record], gone: Collection[Address]) -> Verdict:
    """`losses` has each node's record of this loss; `gone`, the other nodes lost just then."""
    heard = {at: loss.at + loss.strip.end for at, loss in losses.items() if loss.strip}
    last = max(heard.values(), default=0.0)
    if heard and last < max(loss.at for loss in losses.values()) - 2 * TOGETHER:
        heard = {}  # They had parted from it long before.
    witnesses = [
        _witness(at, losses[at], heard[at], last)
        for at in sorted(heard, key=heard.__getitem__, reverse=True)
        if heard[at] >= last - TOGETHER
    ]
    endings = {one.loss.note for one in witnesses if one.heard_at >= last - _END}
    at_end = max((one.at_end or 0.0 for one in witnesses), default=0.0)
    at_best = max((one.at_best or 0.0 for one in witnesses), default=0.0)
    if "stopped" in endings:
        return Verdict("stopped", witnesses)
    if at_end < _GOOD <= at_best and at_end <= at_best - _FALL:
        return Verdict("faded", witnesses)
    if "hung" in endings or at_end >= _GOOD:
        return Verdict("hung" if "hung" in endings else "sudden", witnesses)
    # A node that only overheard it, from afar, cannot say what became of its real links.
    if not any(one.loss.via == node and one.at_end is not None for one in witnesses):
        if behind := next((loss.via for loss in losses.values() if loss.via in gone), 0):
            return Verdict("cut-off", witnesses, behind)
        if at_best < _POOR:
            return Verdict("unknown", witnesses)
    return Verdict("faded" if at_end < _POOR else "weak", witnesses)


def meanwhile(outage: Outage, runs: Sequence[Record]) -> str | None:
    """What a node that has returned says of that time: a kind of start, or that it ran on."""
    starts = sorted((run for run in runs if run.kind in STARTS), key=lambda run: run.at)
    # Its route can outlive it by a while, but cannot return before it has started.
    during = [run for run in starts if outage.loss.at - 5 <= run.at <= outage.ended_at + 5]
    if during:
        return max((run.kind for run in during), key=("restarted", "started", "rebooted").index)
    before = [run for run in starts if run.at < outage.loss.at]
    return "ran" if before and before[-1].exact else None


def _witness(address: Address, loss: Record, heard_at: float, last: float) -> Witness:
    """While others still heard the node, this one's silence was loss too."""
    assert loss.strip
    _, step, rx, tx = loss.strip
    first = next((n for n, percent in enumerate(rx) if percent != UNKNOWN), len(rx))
    shares = [
        0.0 if here == UNKNOWN else min(here, there) / 100
        for here, there in zip(rx[first:], tx[first:], strict=True)
    ]
    if not shares:
        return Witness(address, loss, heard_at, None, None)
    if last - heard_at > loss.amount + LATE:
        shares += [0.0] * min(max(1, round((last - heard_at) / step)), len(rx))
    steps, last_steps = (max(1, round(seconds / step)) for seconds in (_END, _VERY_END))
    at_best = max(_mean(shares[n : n + steps]) for n in range(max(1, len(shares) - steps + 1)))
    at_end = min(_mean(shares[-steps:]), _mean(shares[-last_steps:]))
    return Witness(address, loss, heard_at, at_best, at_end)


def _mean(shares: Sequence[float]) -> float:
    return sum(shares) / len(shares)
