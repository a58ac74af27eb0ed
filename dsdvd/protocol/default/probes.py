"""Finding out by unicast whether a next hop still works, and how fast it is.

A check starts when a flow uses the link, when its hellos are overdue, or when another node gives it
up. It fails only when enough probes have really gone out and its time is up, so an empty budget
cannot make a link look dead. Now and then a flow's probes are padded, which times the link.
"""

from dataclasses import dataclass

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.estimator import PADDING
from dsdvd.protocol.core.link import Check
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.default.outbox import Outbox
from dsdvd.protocol.messages import Probe
from dsdvd.protocol.pacing import NEVER

_VITAL_PROBES = 5  # A poor link takes dozens, which must not crowd out the news of a better.
_BUSY_PROBES = 2  # Load loses some too.
_CONGESTION = 10.0  # Seconds that an answer can be held up, while other frames get through.
_TRAINED = 50  # Times that a flow is seen on a link, until the radio has found its bitrate.
_TOKEN_MASK = 0xFFFF


@dataclass
class Probes:
    _context: Context
    _outbox: Outbox

    def ask(self, neighbor: Neighbor, priority: Priority, now: float) -> bool:
        """Probes its daemon. The token is the time, so the answer gives the round trip."""
        probe = Probe(round(now * 1000) & _TOKEN_MASK)
        return self._outbox.send(neighbor, probe, priority, now, hello=True)

    def on_traffic(self, neighbor: Neighbor, now: float) -> None:
        link, interface = neighbor.link, neighbor.interface
        timing, busy = interface.timing, interface.budget.load.is_busy(now)
        flowing, link.used_at = now - link.used_at < timing.flow_gap, now
        link.uses += flowing
        if flowing and link.up and (unwatched := now - link.checked_at) >= timing.watch_gap:
            # Moving nodes spend much on news, just when their links are likeliest to break.
            pressing = unwatched > 2 * timing.watch_gap and not busy
            self._start(neighbor, Priority.NEWS if pressing else Priority.WATCH, now)

    def on_silence(self, neighbor: Neighbor, now: float) -> None:
        """A next hop's hellos are overdue."""
        link = neighbor.link
        if now - link.answered_at > link.interval / 2:
            self._start(neighbor, Priority.NEWS, now)
        # Its kernel's answers keep the link up, but only its daemon can renew the hold time.
        if now - neighbor.heard_at > self._context.settings.hold_time / 3:
            self.ask(neighbor, Priority.REPAIR, now)

    def on_suspicion(self, neighbor: Neighbor, now: float) -> bool:
        """Another node has given it up. Whether that starts a check."""
        link, timing = neighbor.link, neighbor.interface.timing
        quiet = now - neighbor.heard_at > timing.watch_gap
        if quiet and neighbor.routes and now - link.checked_at > timing.flow_gap:
            self._start(neighbor, Priority.REPAIR, now)
        return link.checked_at == now

    def on_frame(self, neighbor: Neighbor, now: float) -> None:
        if check := neighbor.link.check:
            later = min(now + _timeout(neighbor, now), check.started_at + _CONGESTION)
            if later > check.fails_at:  # It is there, so its probes may just have collided.
                check.fails_at, check.probes_left = later, check.probes_left or 1

    def on_answer(
        self, neighbor: Neighbor, asked_at: float, now: float, timed: float | None = None
    ) -> bool:
        """Whether it answers a probe that is recent enough to count."""
        link = neighbor.link
        check = link.check  # An empty budget can keep one open for longer.
        if now - asked_at >= _CONGESTION and not check:
            return False
        if timed is not None and check and check.probes_sent == 1 and _is_timing(neighbor, now):
            link.estimator.note_round_trip(timed, check.padded, now)
        link.note_round_trip(min(now - asked_at, _CONGESTION), now, neighbor.interface.timing)
        link.check, link.asked_at = None, -NEVER
        return True

    def run(self, neighbor: Neighbor, now: float) -> float | None:
        """When to call again, or None if the check has failed."""
        link, timing = neighbor.link, neighbor.interface.timing
        if not neighbor.routes and now - link.used_at > timing.flow_gap:
            link.check = None  # Nothing depends on the answer any more.
        if (check := link.check) is None:
            return NEVER
        if not check.busy and neighbor.interface.budget.load.is_busy(now):  # Load has just begun.
            check.busy, check.probes_left = True, check.probes_left + _BUSY_PROBES
            check.fails_at = max(check.fails_at, now + _timeout(neighbor, now))
        if not check.probes_left:
            return check.fails_at if now < check.fails_at else None
        if now >= check.probe_at:
            priority = Priority.VITAL if check.probes_sent < _VITAL_PROBES else Priority.WATCH
            if not self._probe(neighbor, priority, now, again=True):
                return neighbor.interface.budget.ready_at(priority) + timing.probe_gap
            if check.probes_sent == 1 and neighbor.interface.kernel_probes:
                # An ARP reply waits behind all that the neighbour relays. Its daemon's does not.
                self.ask(neighbor, Priority.WATCH, now)
            gap = max(timing.probe_gap, (check.fails_at - now) / check.probes_left)
            check.probes_left, check.probes_sent = check.probes_left - 1, check.probes_sent + 1
            check.probe_at, check.fails_at = now + gap, max(check.fails_at, now + gap)
        return check.probe_at

    def _start(self, neighbor: Neighbor, priority: Priority, now: float) -> None:
        link, interface = neighbor.link, neighbor.interface
        if link.check or not (interface.kernel_probes or neighbor.peer.says_hello):
            return
        padded = _is_timing(neighbor, now) and link.estimator.wants_padding
        padded = padded and interface.budget.allows(Priority.SPARE, now)
        if self._probe(neighbor, priority, now, padding=PADDING * padded):
            busy = interface.budget.load.is_busy(now)
            probes = link.estimator.probes_needed + _BUSY_PROBES * busy
            timeout = _timeout(neighbor, now)
            probe_at = now + max(interface.timing.probe_gap, timeout / probes)
            link.check = Check(now, now + timeout, probe_at, probes - 1, padded, busy)
            link.asked_at = link.checked_at = now

    def _probe(
        self,
        neighbor: Neighbor,
        priority: Priority,
        now: float,
        *,
        again: bool = False,
        padding: int = 0,
    ) -> bool:
        if neighbor.interface.kernel_probes:
            return self._outbox.probe(neighbor, priority, now, again=again, padding=padding)
        return self.ask(neighbor, priority, now)


def asked_at(token: int, now: float) -> float:
    return now - ((round(now * 1000) - token) & _TOKEN_MASK) / 1000


def _timeout(neighbor: Neighbor, now: float) -> float:
    interface = neighbor.interface
    return neighbor.link.check_time(interface.timing, now, busy=interface.budget.load.is_busy(now))


def _is_timing(neighbor: Neighbor, now: float) -> bool:
    """On a busy channel, a round trip says more of the queues than of the link."""
    link, interface = neighbor.link, neighbor.interface
    ready = interface.kernel_probes and link.uses >= _TRAINED and link.estimator.wants_timing(now)
    return ready and not interface.budget.load.is_busy(now)
