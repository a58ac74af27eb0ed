"""The link to one neighbour: its state, and what has been measured of it.

    NEW ──it hears us──► UP ──it stops hearing us──► ONE_WAY ──it hears us──► UP
                         ├───its hellos stop───────► SILENT ───it hears us──► UP
                         └───probes go unanswered──► FAILED ───one is answered──► UP

Hellos alone cannot mend a FAILED link, since they may pass where data does not. A dead link whose
far end is heard again, but does not hear us or has restarted, is ONE_WAY.
"""

from dataclasses import dataclass, field
from enum import Enum

from dsdvd.protocol.airtime import MAX_TRIES
from dsdvd.protocol.core.quality import (
    COUNTER_MASK,
    PROVEN,
    History,
    doubt,
    run_length,
    unicast_delivery,
)
from dsdvd.protocol.pacing import NEVER

MAX_PROBE_TIMEOUT = 3.0
_DELAY_HALF_LIFE = 10.0
_DELAY_FACTOR, _DELAY_MARGIN = 2.5, 0.25  # Whichever gives the shorter timeout.
_COLD_AFTER = 3.0
_COLD_ALLOWANCE = 0.25
_FALSE_ALARMS = 1e-4
_DECENT, _POOR = 0.75, 0.6


class LinkState(Enum):
    """The values are the reasons that owners see in the log."""

    NEW = "heard"
    UP = "confirmed"
    ONE_WAY = "does not hear us"
    SILENT = "no hellos"
    FAILED = "no answer"


@dataclass(slots=True)
class Check:
    """An open question: is this link alive?"""

    started_at: float
    fails_at: float
    probe_at: float
    probes_left: int
    overdue_hello: bool
    probes_sent: int = 1
    last_chance: bool = False


@dataclass(slots=True, eq=False)
class Link:
    cost: int
    since: float
    interval: float  # Between its hellos.
    state: LinkState = LinkState.NEW
    up: bool = False  # Whether `state` is UP; kept because choosing a route reads it so often.

    history: History = field(default_factory=History)
    reported: float | None = None  # The share of our broadcasts that it says arrive.
    doubted: bool = False  # Until proven it is priced as poor, since it competes with proven links.
    hears_well: frozenset[int] = frozenset()  # Whom, by its latest hello.
    overdue: int = 0  # Hellos that should have come since it was last heard.

    check: Check | None = None
    asked_at: float = -NEVER
    answered_at: float = -NEVER
    round_trip: float | None = None
    delay: float = 0.0
    used_at: float = -NEVER
    checked_at: float = -NEVER
    keep_alive_at: float = -NEVER

    retry_at: float = -NEVER
    retries: int = 0
    retries_left: int = 0

    @property
    def was_up(self) -> bool:
        return self.state is not LinkState.NEW

    @property
    def dead(self) -> bool:
        return self.state is LinkState.FAILED or self.state is LinkState.SILENT

    @property
    def rx_quality(self) -> float:
        return self.least_quality if self.doubted else self.history.quality

    @property
    def least_quality(self) -> float:
        """As measured, less the doubt that few samples leave, unless the far end has more."""
        unproven = 1 - doubt(self.history.samples)
        if self.doubted and self.reported:
            unproven = max(unproven, self.reported)
        return min(self.history.quality, unproven)

    @property
    def tx_quality(self) -> float:
        return self.reported or self.rx_quality

    @property
    def decent(self) -> bool:
        """Good enough to keep ready as a standby."""
        return min(self.least_quality, self.tx_quality) >= _DECENT

    @property
    def poor(self) -> bool:
        """Known to lose so many broadcasts that they cannot be relied on."""
        proven = self.history.samples >= PROVEN
        return min(self.history.quality, self.tx_quality if proven else 1) < _POOR

    @property
    def tries(self) -> float:
        """How often the radio will send one unicast frame."""
        delivery = 0 if self.dead else self.tx_quality * self.rx_quality
        return min(1 / (delivery + 1e-6), MAX_TRIES)

    @property
    def probes_needed(self) -> int:
        """To tell a dead link from one that is merely this lossy."""
        rx = self.least_quality
        failure = 1 - unicast_delivery(min(self.tx_quality, rx)) * unicast_delivery(rx)
        return run_length(failure, _FALSE_ALARMS)

    def percent_heard(self, silence: float) -> int:
        """What our hellos say of it, counting those of its own that are overdue."""
        samples, missed = self.history.samples or 1, max(0, int(silence / self.interval) - 1)
        percent = round(100 * self.rx_quality * samples / (samples + missed))
        return 0 if self.dead else max(1, percent)

    def count_from(self, counter: int) -> None:
        """It has restarted, and numbers its broadcasts anew."""
        self.history.counter = counter & COUNTER_MASK

    def enter(self, state: LinkState, now: float) -> None:
        self.state, self.up, self.since, self.check = state, state is LinkState.UP, now, None

    def sample_round_trip(self, seconds: float, now: float) -> None:
        """Keeps a fading peak, so a late answer (a false alarm, say) makes us more patient."""
        fade = 0.5 ** ((now - self.answered_at) / _DELAY_HALF_LIFE)
        self.delay = max(seconds, self.delay * fade)
        self.round_trip = seconds
        self.answered_at = now

    def probe_timeout(self, floor: float, now: float) -> float:
        if now - self.answered_at > _COLD_AFTER:
            floor += _COLD_ALLOWANCE  # The link may have slowed since it last carried traffic.
        slow = min(_DELAY_FACTOR * self.delay, self.delay + _DELAY_MARGIN, MAX_PROBE_TIMEOUT)
        return max(floor, slow)
