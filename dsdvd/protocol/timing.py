"""The default profile's timers, in seconds, and what each is derived from.

`hello_interval` says how quiet an idle mesh is, and `probe_timeout` how quickly a node reacts.
Timers that make neighbours speak at the same moment also stretch with their number.
"""

from dataclasses import dataclass

from dsdvd.protocol.settings import Settings

CROWD = 8  # With more neighbours than this, what they all do at once slows down in proportion.

# In probe timeouts.
_PROBE_GAP = 0.25
_WATCH_GAP = 1.4
_FAST_HELLO = 5.0
_LONGEST_PROBE = 15.0
# In hello intervals.
_LAZY_SPREAD = 6.0
_LINK_MEMORY = 40.0
# Per second, for a lone node. Each neighbour takes a part, since they tend to have the same news.
_TRIGGER_RATE = 10.0
_NEIGHBOR_PART = 0.7


@dataclass(frozen=True, slots=True)
class Timing:
    """Of one interface. The figures are for the default settings, and no crowd."""

    slow_hello: float  # 7: between hellos while nothing changes,
    fast_hello: float  # 1: while links are measured again (waits for a hello or two follow it),
    first_hello: float  # 0.3: and just after a start.
    link_memory: float  # 280: for how long losses and a measured speed count; failures, half.

    retry: float  # 0.2: `probe_timeout` itself, and so the first step of a back-off.
    longest_probe: float  # 3: the most that slow answers can stretch that to.
    probe_gap: float  # 0.05: at least, between the probes of one check.
    watch_gap: float  # 0.28: between checks of a flow's link, as seen every 0.1 s by the daemon.
    flow_gap: float  # 1.5: packets further apart than this are not a flow.

    trigger_gap: float  # 0.1 and up: between triggered updates, in the long run.
    jitter: float  # A tenth of that: the longest that one waits, lest neighbours' collide.
    lazy_spread: float  # 42: until news that rides hellos has crossed a small mesh.
    crowd_wait: float  # 0: until a crowd has had its say, which mostly makes asking needless.


def derive(settings: Settings, hello_interval: float | None = None, neighbors: int = 0) -> Timing:
    """`hello_interval` is the interface's own, if it has one."""
    slow, retry = hello_interval or settings.hello_interval, settings.probe_timeout
    fast, crowding = _FAST_HELLO * retry, max(1.0, neighbors / CROWD)
    trigger_gap = (1 + _NEIGHBOR_PART * neighbors) / _TRIGGER_RATE
    return Timing(
        slow_hello=slow,
        fast_hello=min(slow, fast * crowding),
        first_hello=min(slow, 1.5 * retry * crowding),
        link_memory=_LINK_MEMORY * slow,
        retry=retry,
        longest_probe=_LONGEST_PROBE * retry,
        probe_gap=_PROBE_GAP * retry,
        watch_gap=_WATCH_GAP * retry,
        flow_gap=7.5 * retry,
        trigger_gap=trigger_gap,
        jitter=trigger_gap / 10,
        lazy_spread=_LAZY_SPREAD * slow,
        crowd_wait=2 * retry * (crowding - 1),
    )
