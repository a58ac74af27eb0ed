"""Which links are usable, and at what cost. With `checks`, it owns each `Link`.

Hellos bring a link up and measure it. Unicast probes are spent only on links that matter: next
hops that carry traffic or whose hellos are overdue, and links that are down but would be of use.
"""

from collections.abc import Callable
from dataclasses import dataclass

from dsdvd.protocol.airtime import Priority
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.link import LinkState
from dsdvd.protocol.core.neighbor import Neighbor
from dsdvd.protocol.core.quality import PROVEN, Change, doubt, link_cost, run_length
from dsdvd.protocol.default.checks import Checks
from dsdvd.protocol.default.hellos import Hellos
from dsdvd.protocol.messages import Hello, Packet
from dsdvd.protocol.pacing import NEVER

_COST_HYSTERESIS = 0.4
_PROMISING = 3  # Broadcasts heard in a row, after which a new link is worth measuring quickly.
_GRACE, _SLACK = 0.3, 0.1  # A hello is overdue after this part of an interval, and this long.
_SUSPICIOUS = 0.02  # A silence this unlikely has a next hop probed,
_CONCLUSIVE = 1e-5  # and one this unlikely takes any other link down.
_STALL = 1.0
_MOST_LOPSIDED = 4  # Beyond this ratio, what the far end reports rests on a lucky sample or two.
_HEARD_WELL = 80  # Percent.
_BUSY_LOSS = 0.3  # What load alone can do to broadcasts.

_FIRST_RETRY = 0.2
_NEEDED_BACK_OFF, _NEEDED_LONGEST = 1.3, 16.0
_SPARE_BACK_OFF, _SPARE_LONGEST = 3.0, 300.0
_BROADCASTS_FIRST = 0.3  # A new link gets this long to come up by hellos,
_CROWD_WAIT = 0.1  # and this much more for each neighbour.
_MAX_RETRIES = 20
_STABLE_AFTER = 30.0  # Then earlier failures are forgotten.


@dataclass
class Links:
    _context: Context
    _hellos: Hellos
    _checks: Checks
    _set_state: Callable[[Neighbor, LinkState, float], None]
    _on_cost: Callable[[Neighbor, float], None]

    def is_needed(self, neighbor: Neighbor) -> bool:
        """Whether we have no other way to it."""
        return not self._context.is_reachable(neighbor.identity)

    def is_useful(self, neighbor: Neighbor) -> bool:
        """If some other path to the neighbour is cheaper, it is to everything beyond it too."""
        entry, link = self._context.entries.get(neighbor.identity), neighbor.link
        if neighbor.routes or entry is None or not entry.reachable:
            return True
        return link.history.samples >= _PROMISING and link.cost < entry.route.cost

    def on_packet(self, neighbor: Neighbor, packet: Packet, now: float) -> None:
        link, interface = neighbor.link, neighbor.interface
        history, first = link.history, link.history.counter is None
        busy = interface.budget.is_busy(now)
        change = history.note(packet.counter, packet.counted, now, busy=busy)
        changed = change is Change.WORSE
        if change is Change.RESTORED:
            link.retries, link.retry_at = 0, now
        promising = history.streak == _PROMISING and history.samples <= 2 * _PROMISING
        if promising or (changed and neighbor.routes):
            self._hellos.speed_up(interface, now)
        if first or changed:
            others = self._context.neighbors_on(interface)
            link.doubted = changed or any(n.link.history.samples >= PROVEN for n in others)
        link.overdue = 0
        if link.check and link.check.overdue_hello:
            link.check = None
        if not link.up:
            needed = self.is_needed(neighbor)
            link.retries_left = link.probes_needed if needed else 1
            if first:
                link.retry_at = now + _BROADCASTS_FIRST + _CROWD_WAIT * self._context.density
        elif now - link.since > _STABLE_AFTER:
            link.retries = 0
        self.price(neighbor, now, exactly=change is Change.RESTORED)

    def on_hello(self, neighbor: Neighbor, hello: Hello, now: float) -> None:
        link, interface = neighbor.link, neighbor.interface
        link.interval = hello.interval
        if hello.loaded:  # Only until its next hello, since recovery waits for the end of this.
            lasts = min(hello.interval, self._context.settings.hello_interval)
            interface.budget.note_busy(now + lasts)
        percent = next((p for address, p in hello.heard if address == interface.address), None)
        if not link.up and self.is_needed(neighbor):
            self._hellos.hurry(interface, now)
        if percent == 0 and link.history.streak >= PROVEN:
            # A dead link gets no new report. If both ends kept a poor one, neither would retry it.
            link.reported = None
        if percent:
            link.reported = percent / 100
            self.price(neighbor, now)
            self.confirm(neighbor, now)
        elif percent == 0 and link.state in (LinkState.UP, LinkState.SILENT):
            self._go_down(neighbor, LinkState.ONE_WAY, now)
        elif link.state is LinkState.SILENT:
            self._set_state(neighbor, LinkState.ONE_WAY, now)

    def newly_dead(self, neighbor: Neighbor, hello: Hello) -> list[int]:
        """The addresses that this broadcast hello calls dead, and the last one heard well."""
        link, before = neighbor.link, neighbor.link.hears_well
        link.hears_well = frozenset(a for a, percent in hello.heard if percent >= _HEARD_WELL)
        return [address for address, percent in hello.heard if not percent and address in before]

    def confirm(self, neighbor: Neighbor, now: float) -> None:
        """It hears us."""
        if neighbor.link.state not in (LinkState.UP, LinkState.FAILED):
            self._set_state(neighbor, LinkState.UP, now)

    def on_probe(self, neighbor: Neighbor, now: float) -> None:
        """It wants this link, and its unicast has arrived, so ours may too."""
        if neighbor.link.state is LinkState.FAILED:
            self._checks.ask(neighbor, Priority.REPAIR, now)

    def on_answer(self, neighbor: Neighbor, asked_at: float, now: float) -> None:
        if self._checks.on_answer(neighbor, asked_at, now) and not neighbor.link.up:
            self._set_state(neighbor, LinkState.UP, now)

    def on_restart(self, neighbor: Neighbor, now: float) -> None:
        link = neighbor.link
        link.retry_at = now + _BROADCASTS_FIRST + _CROWD_WAIT * self._context.density
        link.retries = 0
        if link.state is LinkState.FAILED:
            self._set_state(neighbor, LinkState.ONE_WAY, now)
        self._hellos.hurry(neighbor.interface, now)

    def price(self, neighbor: Neighbor, now: float, *, exactly: bool = False) -> None:
        link = neighbor.link
        base = cost = neighbor.interface.cost
        if self._context.settings.metric == "loss":
            rx = link.rx_quality
            if link.overdue > 1:  # It is fading, and nothing that arrives will tell us so.
                rx = min(rx, _PROMISING / (_PROMISING + link.overdue))
            measured = min(link.tx_quality, _MOST_LOPSIDED * link.history.quality)
            if link.history.samples < PROVEN:  # Doubt may have halved it, but no more.
                measured = max(measured, min(link.history.quality, measured / (1 - doubt(0))))
            cost = link_cost(base, link.tx_quality, rx, measured)
        moved = abs(cost - link.cost) > _COST_HYSTERESIS * min(cost, link.cost)
        if cost != link.cost and (moved or exactly or cost == base or not link.up):
            link.cost = cost
            if link.up:
                self._on_cost(neighbor, now)

    def review(self, neighbor: Neighbor, now: float) -> float:
        """Act on whatever has come due, and return when to look again."""
        link = neighbor.link
        if not neighbor.peer.says_hello:
            return self._run_check(neighbor, now)
        wake_at = NEVER
        if link.up:
            wake_at = min(self._watch_hellos(neighbor, now), self._checks.tend(neighbor, now))
            wake_at = min(wake_at, self._run_check(neighbor, now))
        return wake_at if link.up else self._retry(neighbor, now)

    def _run_check(self, neighbor: Neighbor, now: float) -> float:
        wake_at = self._checks.run(neighbor, now)
        if wake_at is None:
            self._go_down(neighbor, LinkState.FAILED, now)
            return NEVER
        return wake_at

    def _watch_hellos(self, neighbor: Neighbor, now: float) -> float:
        link = neighbor.link
        silent = (now - neighbor.heard_at - _SLACK) / link.interval - _GRACE
        overdue = max(0, int(silent + 1e-6))
        if now - neighbor.wake_at > _STALL:  # Its hellos may be unread, or held up as we were.
            return now + (1 + _GRACE) * link.interval
        if overdue > link.overdue:
            busy = neighbor.interface.budget.is_busy(now)
            loss = max(1 - link.least_quality, _BUSY_LOSS * busy)
            if not neighbor.routes and overdue >= run_length(loss, _CONCLUSIVE):
                self._go_down(neighbor, LinkState.SILENT, now)
            elif overdue >= run_length(loss, _SUSPICIOUS):
                link.overdue = overdue
                self.price(neighbor, now)
                if neighbor.routes and now - link.answered_at > link.interval / 2:
                    self._checks.start(neighbor, Priority.NEWS, now, overdue_hello=True)
        return neighbor.heard_at + _SLACK + (overdue + 1 + _GRACE) * link.interval

    def _go_down(self, neighbor: Neighbor, state: LinkState, now: float) -> None:
        link = neighbor.link
        if link.up and link.decent:
            self._hellos.speed_up(neighbor.interface, now)
            if state is LinkState.FAILED:  # Others may route by it too, and not know yet.
                self._hellos.hurry(neighbor.interface, now)
        self._set_state(neighbor, state, now)
        # If it was the only way somewhere, it is worth another try even though it is not heard.
        link.retries_left = max(1, link.probes_needed // 2) * self.is_needed(neighbor)
        link.retry_at = max(link.retry_at, now + _FIRST_RETRY)

    def _retry(self, neighbor: Neighbor, now: float) -> float:
        link = neighbor.link
        if not link.retries_left:
            return NEVER
        if now < link.retry_at:
            return link.retry_at
        needed = self.is_needed(neighbor)
        worth_it = self.is_useful(neighbor) or (link.state is LinkState.FAILED and link.decent)
        if not worth_it or not (needed or link.decent):
            return NEVER
        priority = Priority.REPAIR if needed else Priority.SPARE
        if not self._checks.ask(neighbor, priority, now):
            return neighbor.interface.budget.ready_at(priority) + self._context.rng.random()
        link.retries, link.retries_left = min(link.retries + 1, _MAX_RETRIES), link.retries_left - 1
        if needed:
            gap = min(_FIRST_RETRY * _NEEDED_BACK_OFF**link.retries, _NEEDED_LONGEST)
        else:
            gap = min(_SPARE_BACK_OFF**link.retries, _SPARE_LONGEST)
        link.retry_at = now + gap
        return link.retry_at if link.retries_left else NEVER
