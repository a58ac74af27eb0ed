"""What is known about one interface, and about one neighbour on it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dsdvd.protocol.addresses import Address, Destination
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.quality import History, probes_needed

PROBE_SPACING = 0.05
MAX_PROBE_TIMEOUT = 3.0
_DELAY_HALF_LIFE = 10.0
_COLD_AFTER = 3.0
_COLD_ALLOWANCE = 0.25
_FEW_SAMPLES = 8


class Offer(NamedTuple):
    """A neighbour's route; `born_at` is when its sequence number was issued, on our clock."""

    sequence: int
    hops: int
    cost: int
    born_at: float


@dataclass(slots=True, eq=False)
class Interface:
    name: str
    address: Address
    cost: int = HOP_COST
    hello_interval: float | None = None
    counter: int = 0
    hello_at: float = NEVER
    lively_until: float = -NEVER


@dataclass(slots=True)
class Check:
    """An open question: is this link alive?"""

    started_at: float
    fails_at: float
    probe_at: float
    overdue: bool = False


@dataclass(slots=True, eq=False)
class Neighbor:
    hop: NextHop
    interface: Interface
    instance: int
    since: float
    heard_at: float
    cost: int
    interval: float
    classic: bool = False
    wake_at: float = NEVER

    previous_instance: int | None = None
    restarted_at: float = -NEVER

    up: bool = False
    was_up: bool = False
    hears_us: bool = False
    failed: bool = False
    history: History = field(default_factory=History)
    tx_quality: float | None = None

    check: Check | None = None
    vouched_at: float = -NEVER
    retry_at: float = -NEVER
    retries: int = 0
    kernel_probe_at: float | None = None
    round_trip: float | None = None
    delay: float = 0.0
    sampled_at: float = -NEVER

    offers: dict[Destination, Offer] = field(default_factory=dict)
    stale: set[Destination] = field(default_factory=set)  # Offers of its previous run.
    complete: bool = False  # We have had its whole table at least once.
    adopting: bool = True
    greeted: bool = False
    head: int = 0  # Its newest serial,
    learnt: int = 0  # what that was at the latest update that we took in,
    synced: int = 0  # and up to where we have every change.
    acked: int = 0  # Up to where it has every change of ours.
    swept: bool = False  # It has dropped whatever only our earlier run offered.
    regressions: int = 0
    behind_since: float = NEVER
    catch_up_at: float = NEVER
    catch_ups: int = 0

    @property
    def rx_quality(self) -> float:
        # After our restart the neighbour's long record is a better guess than our few samples.
        if self.history.samples < _FEW_SAMPLES and self.tx_quality is not None:
            return min(self.history.quality, self.tx_quality)
        return self.history.quality

    @property
    def in_sync(self) -> bool:
        return self.synced >= self.head

    def refetch(self) -> None:
        """Fetch its whole table again, using what we have meanwhile."""
        self.stale = set(self.offers)
        self.head = self.learnt = self.synced = 0
        self.adopting = True

    def sample_round_trip(self, seconds: float, now: float) -> None:
        """Keeps a fading peak, so a late answer (a false alarm, say) makes us more patient."""
        fade = 0.5 ** ((now - self.sampled_at) / _DELAY_HALF_LIFE)
        self.delay = max(seconds, self.delay * fade)
        self.round_trip = seconds
        self.sampled_at = now

    def probe_timeout(self, floor: float, now: float) -> float:
        if now - self.sampled_at > _COLD_AFTER:
            floor += _COLD_ALLOWANCE  # The link may have slowed since it last carried traffic.
        lossy = probes_needed(self.tx_quality or 1.0, self.rx_quality) * PROBE_SPACING
        return max(floor, min(max(2.5 * self.delay, lossy), MAX_PROBE_TIMEOUT))
