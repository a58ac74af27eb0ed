"""When to say hello, and what it says.

After the manner of Trickle (RFC 6206). Neighbours measure links by hellos, so a start or a change
brings a run of quick ones, and then the interval doubles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.advertiser import Advertiser
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.estimator import FEW_SAMPLES
from dsdvd.protocol.core.neighbor import Interface, Neighbor
from dsdvd.protocol.messages import OLD, Hello, Packet
from dsdvd.protocol.pacing import NEVER, Bucket, jittered

_AFTER_CHANGE = 8  # Quick hellos. After a start, there are enough for a measurement.
_EARLY_GAP = 5.0  # Early hellos come this many times more rarely than triggered updates.
_LOSS_POWER = 6.0  # A next hop that loses a tenth about halves the interval.


@dataclass(slots=True)
class _Timer:
    first_until: float  # Until then they come at `first_hello`,
    fast: int = 0  # and so many more at `fast_hello`.
    interval: float = 0.0
    due_at: float = NEVER
    early: Bucket = field(default_factory=lambda: Bucket(1, 1))


@dataclass
class Hellos:
    _context: Context
    _advertiser: Advertiser
    _adopting: Callable[[], bool]
    _timers: dict[Interface, _Timer] = field(default_factory=dict)

    def start(self, interface: Interface, now: float) -> None:
        self._timers[interface] = _Timer(now + FEW_SAMPLES * interface.timing.first_hello)
        self.send_early(interface, now)

    def stop(self, interface: Interface) -> None:
        del self._timers[interface]

    def due_at(self, interface: Interface) -> float:
        return max(self._timers[interface].due_at, interface.budget.ready_at(Priority.VITAL))

    def reset(self, interface: Interface, now: float) -> None:
        """Something has changed, and has to be measured."""
        timer, fast = self._timers[interface], interface.timing.fast_hello
        timer.fast = _AFTER_CHANGE
        if timer.due_at > now + fast:
            timer.due_at = now + fast * self._context.rng.random()

    def send_early(self, interface: Interface, now: float) -> None:
        """Someone is waiting for the next one."""
        timer, timing = self._timers[interface], interface.timing
        gap, wait = _EARLY_GAP * timing.trigger_gap, _EARLY_GAP * timing.jitter
        timer.early.resize(1 / gap, max(1, int(_EARLY_GAP / gap)))
        if timer.due_at > now + wait and timer.early.take(now):
            timer.due_at = now + wait * self._context.rng.random()

    def to_all(self, interface: Interface, now: float) -> Hello:
        context, timer, timing = self._context, self._timers[interface], interface.timing
        neighbors, budget = context.neighbors_on(interface), interface.budget
        # A lossy next hop needs more samples than a clean one, and must hear us in the hold time.
        quality = min((n.link.estimator.quality for n in neighbors if n.routes), default=1.0)
        longest = max(2 * timing.fast_hello, timing.slow_hello * quality**_LOSS_POWER)
        wanted = timing.fast_hello if timer.fast else min(2 * timer.interval, longest)
        wanted = timing.first_hello if now < timer.first_until else min(wanted, timing.slow_hello)
        timer.fast = max(0, timer.fast - 1)
        # Half of the budget at most, or a short hello_interval would leave none for updates.
        size = context.measure(Packet(0, 0, False, [self._hello(interface, neighbors, now)]))
        timer.interval = max(wanted, 2 * budget.airtime(size) / budget.share(now))
        timer.due_at = now + jittered(timer.interval, context.rng)
        return self._hello(interface, neighbors, now)

    def to_one(self, neighbor: Neighbor, now: float) -> Hello:
        return self._hello(neighbor.interface, [neighbor], now)

    def _hello(self, interface: Interface, heard: Sequence[Neighbor], now: float) -> Hello:
        context, timer = self._context, self._timers[interface]
        return Hello(
            interval=max(
                timer.interval or interface.timing.fast_hello,
                interface.budget.ready_at(Priority.VITAL) - now,
            ),
            head=self._advertiser.head,
            heard=[(n.hop.address, _percent(n)) for n in heard],
            uptime=now - context.started_at if context.just_started(now) else OLD,
            adopting=self._adopting(),
            takes_nacks=True,
            urgent=self._advertiser.urgent_head,
            identity=0 if context.identity == interface.address else context.identity,
            loaded=interface.budget.load.is_loaded(now),
            mtu=interface.mtu,
            unsure=frozenset(
                n.hop.address for n in heard if n.link.up and n.link.estimator.samples < FEW_SAMPLES
            ),
        )


def _percent(neighbor: Neighbor) -> int:
    """With our doubt in it, since the far end's cost must not rest on one lucky hello either."""
    return 0 if neighbor.link.dead else round(100 * neighbor.link.estimator.assumed_rx)
