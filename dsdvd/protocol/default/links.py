"""Turns what is heard into a link's events and samples, and retries links that are down.

`core/liveness.py` has what each event does, and `core/estimator.py` what the samples are worth.
"""

from collections.abc import Callable
from dataclasses import dataclass

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.link import STANDBY
from dsdvd.protocol.core.liveness import LinkEvent, LinkState
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.default.hellos import Hellos
from dsdvd.protocol.default.probes import Probes
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import Hello, Packet
from dsdvd.protocol.pacing import NEVER, back_off

_COST_STEP = 0.5  # Routes follow a link's cost only when it has moved by this part, or is clean.
_SUSPICIOUS = 0.1  # A silence this unlikely has a next hop checked.
_PROMISING = 3  # Broadcasts heard in a row, after which a new link is worth measuring quickly.
_BUSY_PATIENCE = 3  # On a busy channel, so many overdue hellos count as one.


@dataclass
class Links:
    _context: Context
    _hellos: Hellos
    _probes: Probes
    _on_event: Callable[[Neighbor, LinkEvent, float], None]
    _on_cost: Callable[[Neighbor, float], None]

    def is_only_path(self, neighbor: Neighbor) -> bool:
        return not self._context.is_reachable(neighbor.identity)

    def is_best_path(self, neighbor: Neighbor) -> bool:
        """If some other path to the neighbour is cheaper, it is to everything beyond it too."""
        entry = self._context.entries.get(neighbor.identity)
        if neighbor.routes or entry is None or not entry.reachable:
            return True
        return neighbor.link.cost < entry.route.cost

    def on_packet(self, neighbor: Neighbor, packet: Packet, now: float) -> None:
        link, interface, estimator = neighbor.link, neighbor.interface, neighbor.link.estimator
        if returned := link.dead and estimator.is_silent:
            estimator.start_over()
        before, was_proven = estimator.samples, estimator.is_proven
        busy = interface.budget.load.is_busy(now)
        estimator.note_broadcast(packet.counter, packet.counted, now, busy)
        promising = before < _PROMISING == estimator.samples and estimator.rx == 1
        changed = was_proven and not estimator.is_proven
        changed = changed and (neighbor.routes > 0 or estimator.rx == 1)
        if promising or changed or (returned and link.state is LinkState.FAILED):
            self._hellos.reset(interface, now)
        if not before:
            # While all links are new, doubting each would only make their costs change together.
            others = self._context.neighbors_on(interface)
            estimator.doubted = any(other.link.estimator.is_proven for other in others)
            self._wait_for_hellos(neighbor, now)
        if not link.up:
            link.retries_left = estimator.probes_needed if self.is_only_path(neighbor) else 1
        elif now - link.since > self._context.settings.hold_time:
            link.retries = 0
        self.update_cost(neighbor, now)

    def on_hello(self, neighbor: Neighbor, hello: Hello, now: float) -> None:
        link, interface = neighbor.link, neighbor.interface
        link.interval = max(hello.interval, interface.timing.probe_gap)
        if hello.loaded:  # Only until its next hello, since recovery waits for the end of this.
            interface.budget.load.note_busy(now + min(hello.interval, interface.timing.slow_hello))
        if not link.up and self.is_only_path(neighbor):
            self._hellos.send_early(interface, now)
        percent = next((p for address, p in hello.heard if address == interface.address), None)
        if percent is None:
            forgotten = now - max(link.listed_at, link.since) > self._context.settings.hold_time
            self._on_event(neighbor, LinkEvent.GAVE_US_UP if forgotten else LinkEvent.OMITS_US, now)
            return
        link.listed_at = now
        # A dead link gets no new figure. If both ends kept a poor one, neither would retry it.
        link.estimator.tx = percent / 100 or None
        link.estimator.tx_is_unsure = interface.address in hello.unsure
        self.update_cost(neighbor, now)
        self._on_event(neighbor, LinkEvent.HEARS_US if percent else LinkEvent.GAVE_US_UP, now)

    def check_suspects(self, neighbor: Neighbor, hello: Hello, now: float) -> list[Neighbor]:
        """Next hops of ours that this broadcast hello calls dead, and the last one heard well."""
        link, before = neighbor.link, neighbor.link.hears_well
        link.hears_well = {address for address, percent in hello.heard if percent >= 100 * STANDBY}
        dead = (address for address, percent in hello.heard if not percent and address in before)
        suspects = (self._context.neighbors.get(NextHop(neighbor.hop.interface, a)) for a in dead)
        return [other for other in suspects if other and self._probes.on_suspicion(other, now)]

    def on_probe(self, neighbor: Neighbor, now: float) -> None:
        """It wants this link, and its unicast has arrived, so ours may too."""
        if neighbor.link.state is LinkState.FAILED:
            self._probes.ask(neighbor, Priority.REPAIR, now)

    def on_answer(
        self, neighbor: Neighbor, asked_at: float, now: float, timed: float | None = None
    ) -> None:
        if self._probes.on_answer(neighbor, asked_at, now, timed):
            self.update_cost(neighbor, now)
            self._on_event(neighbor, LinkEvent.ANSWERED, now)

    def on_restart(self, neighbor: Neighbor, now: float) -> None:
        self._wait_for_hellos(neighbor, now)
        self._on_event(neighbor, LinkEvent.RESTARTED, now)
        self._hellos.send_early(neighbor.interface, now)

    def on_down(self, neighbor: Neighbor, now: float) -> None:
        link, interface = neighbor.link, neighbor.interface
        if link.state is not LinkState.SILENT:
            link.estimator.note_failure(now)
        if link.is_standby:
            self._hellos.reset(interface, now)
            if link.state is LinkState.FAILED:  # Others may route by it too, and not know yet.
                self._hellos.send_early(interface, now)
        # If it was the only way somewhere, it is worth another try even though it is not heard.
        link.retries_left = max(1, link.estimator.probes_needed // 2) * self.is_only_path(neighbor)
        link.retry_at = max(link.retry_at, now + interface.timing.retry)

    def update_cost(self, neighbor: Neighbor, now: float, *, exactly: bool = False) -> None:
        link = neighbor.link
        base = cost = neighbor.interface.cost
        link.estimator.memory = neighbor.interface.timing.link_memory  # A reload can change it.
        if self._context.settings.metric == "loss":
            cost = link.estimator.cost(base, now)
        moved = abs(cost - link.cost) > _COST_STEP * min(cost, link.cost)
        if cost != link.cost and (moved or exactly or cost == base or not link.up):
            link.cost = cost
            if link.up:
                self._on_cost(neighbor, now)

    def review(self, neighbor: Neighbor, now: float) -> float:
        """Act on whatever has come due, and return when to look again."""
        link, timing, says_hello = (
            neighbor.link,
            neighbor.interface.timing,
            neighbor.peer.says_hello,
        )
        # If this process was held up, news may be waiting unread. Once, or a slow node never acts.
        link.put_off = now - neighbor.wake_at > timing.probe_gap and not link.put_off
        if link.put_off:
            return now + timing.probe_gap
        wake_at = self._watch_hellos(neighbor, now) if says_hello else NEVER
        if (check_at := self._probes.run(neighbor, now)) is None:
            self._on_event(neighbor, LinkEvent.UNANSWERED, now)
        if says_hello and not link.up:
            return min(wake_at, self._retry(neighbor, now))
        return min(wake_at, check_at or NEVER)

    def _watch_hellos(self, neighbor: Neighbor, now: float) -> float:
        link, estimator, interface = neighbor.link, neighbor.link.estimator, neighbor.interface
        counts_from = neighbor.heard_at + 2 * interface.timing.retry
        overdue = max(0, int((now - counts_from) / link.interval + 1e-6))
        missed = overdue // _BUSY_PATIENCE if interface.budget.load.is_busy(now) else overdue
        if missed > estimator.overdue:
            estimator.note_overdue(missed)
            self.update_cost(neighbor, now)
            if not neighbor.routes and estimator.is_silent:
                self._on_event(neighbor, LinkEvent.HELLOS_STOPPED, now)
            elif neighbor.routes and missed >= estimator.hellos_to_miss(_SUSPICIOUS):
                self._probes.on_silence(neighbor, now)
        return counts_from + (overdue + 1) * link.interval

    def _wait_for_hellos(self, neighbor: Neighbor, now: float) -> None:
        """They bring a link up for less airtime than probes do."""
        link, timing = neighbor.link, neighbor.interface.timing
        link.retries, link.retry_at = 0, now + 2 * timing.fast_hello + timing.crowd_wait

    def _retry(self, neighbor: Neighbor, now: float) -> float:
        """Most links that are down lie at the edge of range, where a unicast is expensive."""
        link, timing = neighbor.link, neighbor.interface.timing
        if not link.retries_left:
            return NEVER
        if now < link.retry_at:
            return link.retry_at
        failed, best = link.state is LinkState.FAILED, self.is_best_path(neighbor)
        if self.is_only_path(neighbor):
            priority, first, longest = Priority.REPAIR, timing.retry, timing.slow_hello
        elif failed and best:
            priority, first, longest = Priority.REPAIR, timing.retry, timing.link_memory
        elif failed or (best and link.is_standby):
            priority, first, longest = Priority.SPARE, timing.fast_hello, timing.link_memory
        else:
            return NEVER
        if not self._probes.ask(neighbor, priority, now):
            return neighbor.interface.budget.ready_at(priority) + self._context.rng.random()
        link.retry_at = now + back_off(first, link.retries, longest)
        link.retries, link.retries_left = link.retries + 1, link.retries_left - 1
        return link.retry_at if link.retries_left else NEVER
