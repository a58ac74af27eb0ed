"""When to say hello, and what it says.

After the manner of Trickle (RFC 6206): often while something is changing, since neighbours measure
links by hellos, and ever more rarely once it is not. The more neighbours, the slower "often" is.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.advertiser import Advertiser
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.neighbor import Interface, Neighbor
from dsdvd.protocol.messages import OLD, Hello
from dsdvd.protocol.pacing import NEVER, Bucket

_FAST = 1.0
_FAST_UP_TO = 12  # Neighbours; with more, fast hellos slow down in proportion.
_FAST_AFTER_CHANGE = 9.0
_AT_START, _START_TIME = 0.3, 10.0  # Enough hellos to tell a fast link from a slow one.
_SLOWING = 3
_LOSSY_INTERVAL = 5.0  # While a next hop loses any, since its cost rests on a few misses.
_JITTER = 0.15
_HELLO_BYTES, _NEIGHBOR_BYTES = 70, 3
_MOST_OF_BUDGET = 0.5  # Or a short hello_interval would leave no airtime for updates.
_POOR_INTERVAL = 2.0  # A poor next hop must be measured well, and hear us within the hold time.
_EARLY_RATE, _EARLY_BURST = 3, 15  # Shared out among a node and its neighbours.
_SPREAD = 0.02  # For each neighbour, who may all have the same reason to speak early.


@dataclass(slots=True)
class _Timer:
    early: Bucket
    due_at: float = NEVER
    interval: float = 0.0
    fast_until: float = -NEVER
    start_until: float = -NEVER


@dataclass
class Hellos:
    _context: Context
    _advertiser: Advertiser
    _adopting: Callable[[], bool]
    _timers: dict[str, _Timer] = field(default_factory=dict)

    def start(self, interface: Interface, now: float) -> None:
        timer = self._timers[interface.name] = _Timer(Bucket(_EARLY_RATE, _EARLY_BURST))
        timer.fast_until = timer.start_until = now + _START_TIME
        self.hurry(interface, now)

    def due_at(self, interface: Interface) -> float:
        return max(self._timers[interface.name].due_at, interface.budget.ready_at(Priority.VITAL))

    def are_fast(self, now: float) -> bool:
        return all(now < self._timers[name].fast_until for name in self._context.interfaces)

    def speed_up(self, interface: Interface, now: float) -> None:
        timer = self._timers[interface.name]
        timer.fast_until = max(timer.fast_until, now + _FAST_AFTER_CHANGE)
        if timer.due_at > now + (fast := self._fast()):
            timer.due_at = now + fast * self._context.rng.uniform(0.2, 1)

    def hurry(self, interface: Interface, now: float) -> None:
        """Someone is waiting for the next one."""
        timer = self._timers[interface.name]
        crowd = self._context.density + 1
        timer.early.resize(_EARLY_RATE / crowd, max(1, _EARLY_BURST // crowd))
        spread = _SPREAD * crowd
        if timer.due_at > now + spread and timer.early.take(now):
            timer.due_at = now + spread * self._context.rng.uniform(0.1, 1)

    def to_all(self, interface: Interface, now: float) -> Hello:
        timer, neighbors = self._timers[interface.name], self._context.neighbors_on(interface)
        longest = interface.hello_interval or self._context.settings.hello_interval
        if any(n.routes and n.link.history.quality < 1 for n in neighbors):
            longest = min(longest, _LOSSY_INTERVAL)
        if any(n.routes and n.link.poor for n in neighbors):
            longest = min(longest, _POOR_INTERVAL * self._fast())
        wanted = self._fast() if now < timer.fast_until else max(_FAST, timer.interval * _SLOWING)
        if now < timer.start_until:
            wanted *= _AT_START
        size = _HELLO_BYTES + _NEIGHBOR_BYTES * len(neighbors)
        affordable = interface.budget.airtime(size) / interface.budget.share(now) / _MOST_OF_BUDGET
        timer.interval = max(min(wanted, longest), affordable)
        timer.due_at = now + timer.interval * self._context.rng.uniform(1 - _JITTER, 1)
        return self._hello(interface, neighbors, now)

    def to_one(self, neighbor: Neighbor, now: float) -> Hello:
        return self._hello(neighbor.interface, [neighbor], now)

    def _hello(self, interface: Interface, heard: Iterable[Neighbor], now: float) -> Hello:
        context, timer = self._context, self._timers[interface.name]
        return Hello(
            interval=max(timer.interval or _FAST, self.due_at(interface) - now),
            head=self._advertiser.head,
            heard=[(n.hop.address, n.link.percent_heard(now - n.heard_at)) for n in heard],
            uptime=now - context.started_at if context.just_started(now) else OLD,
            adopting=self._adopting(),
            takes_nacks=True,
            urgent=self._advertiser.urgent_head,
            identity=0 if context.identity == interface.address else context.identity,
            loaded=interface.budget.is_loaded(now),
            mtu=interface.mtu,
        )

    def _fast(self) -> float:
        return _FAST * max(1, self._context.density / _FAST_UP_TO)
