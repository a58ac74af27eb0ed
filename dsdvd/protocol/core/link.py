"""The link to one neighbour. `liveness` says whether it is usable, and `estimator` at what cost."""

from dataclasses import dataclass, field

from dsdvd.protocol.airtime import MAX_TRIES
from dsdvd.protocol.core.estimator import Estimator
from dsdvd.protocol.core.liveness import LinkState
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.timing import Timing

STANDBY = 0.75  # The least quality of a link that is worth keeping ready.


@dataclass(slots=True)
class Check:
    """An open question: is this link alive?"""

    started_at: float
    fails_at: float
    probe_at: float
    probes_left: int
    padded: bool = False
    busy: bool = False  # Whether it allows for a busy channel.
    probes_sent: int = 1


@dataclass(slots=True, eq=False)
class Link:
    cost: int  # As routes use it, which follows the estimator's only in clear steps.
    since: float
    interval: float  # Between its hellos.
    estimator: Estimator
    state: LinkState = LinkState.NEW
    up: bool = False  # Whether `state` is UP; kept because choosing a route reads it so often.

    listed_at: float = -NEVER  # When its hello last named us.
    put_off: bool = False  # Its latest review was, since this process had been held up.

    check: Check | None = None
    asked_at: float = -NEVER
    answered_at: float = -NEVER
    round_trip: float | None = None
    delay: float = 0.0  # The longest recent round trip.
    used_at: float = -NEVER
    uses: int = 0  # How often a flow has been seen on it.
    checked_at: float = -NEVER
    hears_well: set[int] = field(default_factory=set)  # Whom, by its latest hello.

    retry_at: float = -NEVER
    retries: int = 0
    retries_left: int = 0

    @property
    def was_up(self) -> bool:
        """Now, or at any time since it was first heard."""
        return self.state is not LinkState.NEW

    @property
    def dead(self) -> bool:
        return self.state is LinkState.FAILED or self.state is LinkState.SILENT

    @property
    def is_standby(self) -> bool:
        """Whether it is good enough to keep ready, even while no route uses it."""
        return self.estimator.quality >= STANDBY

    @property
    def tries(self) -> float:
        """How often the radio will send one unicast frame."""
        delivery = self.estimator.assumed_tx * self.estimator.assumed_rx
        return MAX_TRIES if self.dead else min(1 / delivery, MAX_TRIES)

    def note_round_trip(self, seconds: float, now: float, timing: Timing) -> None:
        """Keeps a fading peak, so a late answer (a false alarm, say) makes us more patient."""
        fade = 0.5 ** ((now - self.answered_at) / timing.slow_hello)
        self.delay = max(seconds, self.delay * fade)
        self.round_trip, self.answered_at = seconds, now

    def check_time(self, timing: Timing, now: float, *, busy: bool) -> float:
        timeout = max(timing.retry, min(2 * self.delay, self.delay + timing.retry))
        if now - self.answered_at > timing.longest_probe:  # It may have slowed since.
            timeout += timing.retry
        if busy:  # Where load makes queues, collisions can hold one up far longer than yet seen.
            timeout += min(timing.retry + 10 * self.delay, 2 * timing.retry)
        return min(timeout, timing.longest_probe)
