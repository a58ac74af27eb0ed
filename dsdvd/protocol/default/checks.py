"""Finding out by unicast whether a link that is up still works, on behalf of `Links`.

A check fails only when enough probes have really gone out and its time is up. So neither an empty
budget nor a stalled process can make a link look dead.
"""

from collections import Counter

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.link import Check
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.default.outbox import Outbox
from dsdvd.protocol.messages import Probe
from dsdvd.protocol.pacing import NEVER

_WATCH_GAP = 0.28  # Between probes of a link that carries traffic.
_WATCH_OVERDUE = 0.6  # Then one is as pressing as news, which a dead link would soon cause.
_FLOW_GAP = 1.5  # Packets further apart than this are not a flow, and are not worth a probe each.
_SPACING = 0.05  # At least, between the probes of one check.
_VITAL_PROBES = 5
_BUSY_PROBES = 2  # More are needed when they can be lost to load.
# Where load makes queues, a run of collisions can hold one up far longer than it has been yet.
_LEAST_QUEUE, _QUEUE_FACTOR, _LONGEST_QUEUE = 0.15, 10, 0.4
_LAST_CHANCE = 0.02  # If we were stalled, the answer may be waiting unread.
_MAX_CONGESTION = 10.0
_KEEP_ALIVE_AFTER = 1 / 3  # Of the hold time, a silent next hop's daemon is asked to speak,
_KEEP_ALIVE_GAP = 1 / 30  # this often.
_TRIALS = 3  # Next hops that must answer before hellos alone are trusted on an interface.
_TRIAL_DELAY, _TRIAL_GAP = 3.0, 0.2
_TOKEN_MASK = 0xFFFF


class Checks:
    def __init__(self, context: Context, outbox: Outbox) -> None:
        self._context = context
        self._outbox = outbox
        self._passed: Counter[str] = Counter()  # Trials in a row, by interface.
        self._trial_at = -NEVER

    def ask(self, neighbor: Neighbor, priority: Priority, now: float) -> bool:
        """Probes its daemon. The token is the time, so the answer gives the round trip."""
        probe = Probe(round(now * 1000) & _TOKEN_MASK)
        return self._outbox.send(neighbor, probe, priority, now, hello=True)

    def on_traffic(self, neighbor: Neighbor, now: float) -> None:
        link = neighbor.link
        flowing, link.used_at = now - link.used_at < _FLOW_GAP, now
        if flowing and link.up and (unwatched := now - link.checked_at) >= _WATCH_GAP:
            pressing = unwatched > _WATCH_OVERDUE and not neighbor.interface.budget.is_busy(now)
            self.start(neighbor, Priority.NEWS if pressing else Priority.WATCH, now)

    def suspect(self, neighbor: Neighbor, now: float) -> bool:
        """Someone else's trouble may be this next hop's doing. Whether that starts a check."""
        link = neighbor.link
        quiet = now - neighbor.heard_at > _WATCH_GAP and now - link.checked_at > _FLOW_GAP
        if quiet and link.up and link.decent and neighbor.routes and link.check is None:
            self.start(neighbor, Priority.REPAIR, now)
            return link.check is not None
        return False

    def on_frame(self, neighbor: Neighbor, now: float) -> None:
        if check := neighbor.link.check:
            later = min(now + self._timeout(neighbor, now), check.started_at + _MAX_CONGESTION)
            check.fails_at = max(check.fails_at, later)

    def on_answer(self, neighbor: Neighbor, asked_at: float, now: float) -> bool:
        """Whether it answers a probe that is recent enough to count."""
        link = neighbor.link
        if now - asked_at >= _MAX_CONGESTION:
            return False
        if link.round_trip is None:
            self._passed[neighbor.interface.name] += 1
        link.sample_round_trip(now - asked_at, now)
        link.check, link.asked_at = None, -NEVER
        return True

    def start(
        self, neighbor: Neighbor, priority: Priority, now: float, *, overdue_hello: bool = False
    ) -> None:
        link = neighbor.link
        answers = neighbor.interface.kernel_probes or neighbor.peer.says_hello
        if answers and link.check is None and self._probe(neighbor, priority, now, again=False):
            probes = link.probes_needed + _BUSY_PROBES * neighbor.interface.budget.is_busy(now)
            timeout = self._timeout(neighbor, now)
            probe_at = now + max(_SPACING, timeout / probes)
            link.check = Check(now, now + timeout, probe_at, probes - 1, overdue_hello)
            link.asked_at = link.checked_at = now

    def tend(self, neighbor: Neighbor, now: float) -> float:
        """What a next hop needs with no traffic; returns when to call again."""
        link, hold_time = neighbor.link, self._context.settings.hold_time
        if not neighbor.routes:
            return NEVER
        # Where the data rate is fixed, hellos can pass over links that data cannot.
        untried = link.round_trip is None and self._passed[neighbor.interface.name] < _TRIALS
        if untried and now >= max(link.since + _TRIAL_DELAY, self._trial_at):
            self._trial_at = now + _TRIAL_GAP
            self.start(neighbor, Priority.SPARE, now)
        ask_at = max(neighbor.heard_at + _KEEP_ALIVE_AFTER * hold_time, link.keep_alive_at)
        if now < ask_at:
            return ask_at
        if now - neighbor.heard_at > link.interval:
            self.ask(neighbor, Priority.REPAIR, now)
        link.keep_alive_at = now + _KEEP_ALIVE_GAP * hold_time
        return link.keep_alive_at

    def run(self, neighbor: Neighbor, now: float) -> float | None:
        """When to call again, or None if the check has failed."""
        link = neighbor.link
        if not neighbor.routes and now - link.used_at > _FLOW_GAP:
            link.check = None  # Nothing depends on the answer any more.
        if (check := link.check) is None:
            return NEVER
        if check.probes_left:
            if now < check.probe_at:
                return check.probe_at
            # A poor link takes dozens of probes, which must not crowd out the news of a better.
            priority = Priority.VITAL if check.probes_sent < _VITAL_PROBES else Priority.WATCH
            if not self._probe(neighbor, priority, now, again=True):
                return neighbor.interface.budget.ready_at(priority) + _SPACING
            gap = max(_SPACING, (check.fails_at - now) / check.probes_left)
            check.probes_left, check.probes_sent = check.probes_left - 1, check.probes_sent + 1
            check.probe_at, check.fails_at = now + gap, max(check.fails_at, now + gap)
            return check.probe_at
        if now < check.fails_at:
            return check.fails_at
        if not check.last_chance:
            check.last_chance, check.fails_at = True, now + _LAST_CHANCE
            return check.fails_at
        if link.round_trip is None:
            self._passed[neighbor.interface.name] = -_TRIALS
        return None

    def _probe(self, neighbor: Neighbor, priority: Priority, now: float, *, again: bool) -> bool:
        if neighbor.interface.kernel_probes:
            return self._outbox.probe(neighbor, priority, now, again=again)
        return self.ask(neighbor, priority, now)

    def _timeout(self, neighbor: Neighbor, now: float) -> float:
        link = neighbor.link
        timeout = link.probe_timeout(self._context.settings.probe_timeout, now)
        if neighbor.interface.budget.is_busy(now):
            timeout += min(_LEAST_QUEUE + _QUEUE_FACTOR * link.delay, _LONGEST_QUEUE)
        return timeout


def asked_at(token: int, now: float) -> float:
    return now - ((round(now * 1000) - token) & _TOKEN_MASK) / 1000
