"""Finding neighbours, confirming that they hear us, and noticing when they no longer do.

A link is up while the neighbour hears us and no check has failed. A check starts when the kernel
probes a next hop that carries traffic, or when a hello is overdue; an answer to the kernel's probe
or to ours ends it. The timeout is ours rather than the kernel's so that it can suit each link.
"""

from collections.abc import Callable

from dsdvd.protocol.addresses import Address
from dsdvd.protocol.context import Context
from dsdvd.protocol.events import DuplicateAddress, LimitReached, NeighborChanged, NextHop
from dsdvd.protocol.messages import Hello, Packet, Probe
from dsdvd.protocol.neighbor import PROBE_SPACING, Check, Interface, Neighbor
from dsdvd.protocol.pacing import NEVER, Bucket
from dsdvd.protocol.quality import CLEAN, COUNTER_MASK, link_cost

_LIVELY_TIME = 20.0  # How long hellos stay frequent after a link comes or goes.
_LAST_CHANCE = 0.02  # If we were stalled, the answer may be waiting unread.
_MAX_CONGESTION = 10.0
_MAX_RETRY_GAP = 16.0
_COST_HYSTERESIS = 0.25
_REORDER_TIME = 2.0
_TOKEN_MASK = 0xFFFF


class Links:
    def __init__(self, context: Context, on_change: Callable[[Neighbor, float], None]) -> None:
        """`on_change` is called when a neighbour's routes need another look."""
        self._context = context
        self._on_change = on_change
        self._early_hellos = Bucket(rate=2, burst=10)
        self._stranger_checks = Bucket(rate=10, burst=50)

    def hear(
        self, interface: Interface, source: Address, packet: Packet, now: float
    ) -> Neighbor | None:
        """The packet's sender, or None if the packet is to be ignored."""
        hop = NextHop(interface.name, source)
        neighbor = self._context.neighbors.get(hop)
        if neighbor is None:
            neighbor = self._admit(hop, interface, packet.instance, now)
            if neighbor is None:
                return None
        elif packet.instance != neighbor.instance and not self._restart(neighbor, packet, now):
            return None
        neighbor.heard_at = now
        neighbor.history.note(packet.counter, packet.counted)
        return neighbor

    def on_hello(self, neighbor: Neighbor, hello: Hello) -> None:
        neighbor.interval = hello.interval
        for address, percent in hello.heard:
            if address == neighbor.interface.address:
                neighbor.hears_us = percent > 0
                if percent:
                    neighbor.tx_quality = percent / 100
                break

    def on_answer(self, neighbor: Neighbor, token: int, now: float) -> None:
        elapsed = ((round(now * 1000) - token) & _TOKEN_MASK) / 1000
        if elapsed < _MAX_CONGESTION:
            neighbor.sample_round_trip(elapsed, now)
            neighbor.hears_us = True
            self._vouch(neighbor, now)

    def probe_started(self, neighbor: Neighbor, now: float) -> None:
        neighbor.kernel_probe_at = now
        if neighbor.up and neighbor.check is None:
            timeout = self._timeout(neighbor, now)
            neighbor.check = Check(now, now + timeout, probe_at=now + timeout / 2)

    def probe_answered(self, neighbor: Neighbor, now: float) -> None:
        if neighbor.kernel_probe_at is not None:
            neighbor.sample_round_trip(now - neighbor.kernel_probe_at, now)
            neighbor.kernel_probe_at = None
        if neighbor.was_up:
            self._vouch(neighbor, now)

    def probe_failed(self, neighbor: Neighbor, now: float) -> None:
        """Address resolution gave up. It uses broadcasts, so a lossy link gets our own probes."""
        neighbor.kernel_probe_at = None
        if neighbor.up and neighbor.check is None:
            neighbor.check = Check(now, now + self._timeout(neighbor, now) / 2, probe_at=now)

    def seen(self, neighbor: Neighbor, now: float) -> None:
        if check := neighbor.check:
            later = min(now + self._timeout(neighbor, now), check.started_at + _MAX_CONGESTION)
            check.fails_at = max(check.fails_at, later)

    def probe(self, neighbor: Neighbor, now: float) -> None:
        # The token is the time, so an answer gives the round trip without any record of probes.
        self._context.send(neighbor, Probe(round(now * 1000) & _TOKEN_MASK))
        self._context.greet(neighbor)

    def review(self, neighbor: Neighbor, now: float, *, heard: bool = False) -> float:
        """Act on whatever has changed or come due, and return when to look again."""
        settings = self._context.settings
        expires_at = neighbor.heard_at + settings.hold_time
        if now >= expires_at:
            self.remove(neighbor, "silent for the hold time", now)
            return NEVER
        if not settings.fast_repair or (neighbor.classic and heard):
            neighbor.hears_us, neighbor.failed = True, False
        if neighbor.check is not None:
            self._run_check(neighbor, neighbor.check, now)
        self._judge(neighbor, now)
        if settings.fast_repair and not neighbor.classic and neighbor.check is None:
            if neighbor.up:
                quiet_since = max(neighbor.heard_at, neighbor.vouched_at)
                overdue_at = quiet_since + 1.25 * neighbor.interval + 0.1
                if now < overdue_at:
                    return min(overdue_at, expires_at)
                self._start_check(neighbor, now)
            elif heard and now >= neighbor.retry_at and self._stranger_checks.take(now):
                self._start_check(neighbor, now)
        check = neighbor.check
        return min(expires_at, check.fails_at, check.probe_at) if check else expires_at

    def remove(self, neighbor: Neighbor, reason: str, now: float) -> None:
        del self._context.neighbors[neighbor.hop]
        self._context.unicast.pop(neighbor, None)
        if neighbor.up:
            self._set_up(neighbor, False, reason, now)

    def stir(self, interface: Interface, now: float) -> None:
        """Something changed here: say hello soon, and often for a while."""
        if self._context.settings.fast_repair:
            interface.lively_until = now + _LIVELY_TIME
            soon = now + self._context.rng.uniform(0.005, 0.04)
            if soon + 0.04 < interface.hello_at and self._early_hellos.take(now):
                interface.hello_at = soon

    def _admit(
        self, hop: NextHop, interface: Interface, instance: int, now: float
    ) -> Neighbor | None:
        context = self._context
        if len(context.neighbors) >= context.settings.max_neighbors:
            context.counters["neighbors_refused"] += 1
            context.report(LimitReached("neighbors"))
            # Senders that never answered must not be able to keep a real newcomer out.
            idle = next((other for other in context.neighbors.values() if not other.was_up), None)
            if idle is None:
                return None
            self.remove(idle, "displaced", now)
        interval = context.settings.hello_interval
        neighbor = Neighbor(hop, interface, instance, now, now, interface.cost, interval)
        context.neighbors[hop] = neighbor
        self.stir(interface, now)
        return neighbor

    def _restart(self, neighbor: Neighbor, packet: Packet, now: float) -> bool:
        """Follow a neighbour into its new run, keeping its routes; False for a bygone run."""
        current_is_alive = now - neighbor.heard_at < 2 * neighbor.interval
        if packet.instance == neighbor.previous_instance and current_is_alive:
            if now - neighbor.restarted_at > _REORDER_TIME:
                self._context.report(DuplicateAddress(neighbor.hop.address, ours=False))
            return False
        neighbor.previous_instance, neighbor.instance = neighbor.instance, packet.instance
        neighbor.restarted_at = now
        neighbor.history.counter = (packet.counter - packet.counted) & COUNTER_MASK
        if not neighbor.up:
            neighbor.offers.clear()  # No traffic depends on them.
        neighbor.refetch()
        neighbor.acked, neighbor.greeted, neighbor.classic = 0, False, False
        neighbor.retry_at, neighbor.retries = -NEVER, 0
        if neighbor.up:
            neighbor.vouched_at, neighbor.check = -NEVER, None
            if self._context.settings.fast_repair:
                self._start_check(neighbor, now)
        self.stir(neighbor.interface, now)
        return True

    def _timeout(self, neighbor: Neighbor, now: float) -> float:
        return neighbor.probe_timeout(self._context.settings.probe_timeout, now)

    def _start_check(self, neighbor: Neighbor, now: float) -> None:
        timeout = self._timeout(neighbor, now)
        if neighbor.up and neighbor.history.samples < 16:
            timeout *= 2  # Too few samples to know that it isn't merely lossy.
        neighbor.check = Check(now, now + timeout, probe_at=now + _spacing(neighbor))
        self.probe(neighbor, now)

    def _run_check(self, neighbor: Neighbor, check: Check, now: float) -> None:
        if now < check.fails_at:
            if now >= check.probe_at:
                check.probe_at = now + _spacing(neighbor)
                self.probe(neighbor, now)
        elif not check.overdue:
            check.overdue, check.fails_at, check.probe_at = True, now + _LAST_CHANCE, NEVER
        else:
            neighbor.check = None
            if neighbor.up:
                neighbor.failed = True
            else:
                neighbor.retry_at = now + min(0.25 * 2**neighbor.retries, _MAX_RETRY_GAP)
                neighbor.retries = min(neighbor.retries + 1, 8)

    def _vouch(self, neighbor: Neighbor, now: float) -> None:
        neighbor.check, neighbor.failed, neighbor.vouched_at = None, False, now
        neighbor.retry_at, neighbor.retries = -NEVER, 0

    def _judge(self, neighbor: Neighbor, now: float) -> None:
        base = cost = neighbor.interface.cost
        settings = self._context.settings
        if settings.fast_repair and settings.metric == "loss":
            rx = neighbor.rx_quality
            cost = link_cost(base, neighbor.tx_quality or rx, rx)
        up = neighbor.hears_us and not neighbor.failed
        if up != neighbor.up:
            neighbor.cost = cost
            reason = "confirmed" if up else "no answer" if neighbor.failed else "does not hear us"
            self._set_up(neighbor, up, reason, now)
        elif cost != neighbor.cost and (
            cost == base
            or neighbor.cost < base
            or abs(cost - neighbor.cost) > _COST_HYSTERESIS * min(cost, neighbor.cost)
        ):
            neighbor.cost = cost
            if up:
                self._on_change(neighbor, now)

    def _set_up(self, neighbor: Neighbor, up: bool, reason: str, now: float) -> None:
        neighbor.up, neighbor.was_up, neighbor.since = up, True, now
        neighbor.check = None
        self._context.report(NeighborChanged(neighbor.hop, up, reason))
        self.stir(neighbor.interface, now)
        self._on_change(neighbor, now)


def _spacing(neighbor: Neighbor) -> float:
    """Only a lossy link needs as many tries as its timeout allows for."""
    lossy = min(neighbor.rx_quality, neighbor.tx_quality or 1) < CLEAN
    return PROBE_SPACING if lossy else 2 * PROBE_SPACING
