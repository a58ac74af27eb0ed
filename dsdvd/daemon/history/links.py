"""Counts what is heard from each neighbour, and keeps how it was last heard. It has no I/O.

The router's own estimate will not do. It is slow to follow a fade, and it falls after a sudden
death too, as hellos become overdue. Here a broadcast counts as missed only once the neighbour has
shown, by a later one or by answering a probe, that it was alive to send it.
"""

from collections.abc import Collection
from dataclasses import dataclass

from dsdvd.daemon.history.archive import Archive, LinkKey
from dsdvd.daemon.history.quality import Span, to_strip
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.views import NeighborView
from dsdvd.wire.records import UNKNOWN, Record

LATE = 0.5  # Seconds by which a hello may exceed the interval that was announced.
_STEP, _STEPS = 4.0, 24
_KEPT_FOR = 600.0  # A neighbour that the router has dropped; longer than a loss takes to declare.
_GOODBYE, _EXPIRED = "stopped", "silent for the hold time"  # Why a link went down.


@dataclass(slots=True)
class _Neighbor:
    link: LinkKey
    counts: tuple[int, int] | None = None  # Of broadcasts sent and heard,
    counted_at: float = 0.0  # up to then.
    quiet_at: float = 0.0  # When they were last seen unchanged.
    heard_at: float = 0.0
    answered_at: float = 0.0
    interval: float = 0.0
    ending: str = ""

    @property
    def alive_at(self) -> float:
        return self.heard_at if self.ending else max(self.heard_at, self.answered_at)


class Links:
    """Times are the timeline's. `shift` is what must be added to the router's."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._neighbors: dict[NextHop, _Neighbor] = {}

    def owner_of(self, hop: NextHop) -> Address:
        neighbor = self._neighbors.get(hop)
        return self._archive.node_of(neighbor.link[0] if neighbor else hop.address)

    def sample_all(self, views: Collection[NeighborView], shift: float, now: float) -> bool:
        """Whether every link has been flawless since it was last sampled."""
        flawless = [self.sample(view, shift, now) for view in views]
        for hop in self._neighbors.keys() - {view.hop for view in views}:
            self._neighbors[hop].counts = None
            if now - self._neighbors[hop].heard_at > _KEPT_FOR:
                del self._neighbors[hop]
        return all(flawless)

    def sample(self, view: NeighborView, shift: float, now: float) -> bool:
        link, heard_at = (view.identity, view.hop.interface), view.heard_at + shift
        if (neighbor := self._neighbors.get(view.hop)) is None:
            if view.state != "up":
                return True
            neighbor = self._neighbors[view.hop] = _Neighbor(link)
        interval, neighbor.interval = neighbor.interval, view.hello_interval
        neighbor.link, neighbor.ending = link, ""
        neighbor.heard_at, neighbor.answered_at = heard_at, view.answered_at + shift
        counts = view.broadcasts_sent, view.broadcasts_heard
        if neighbor.counts == counts or view.rx_quality is None:
            neighbor.quiet_at = now
            return False
        flawless = now - heard_at <= neighbor.interval + LATE
        if neighbor.counts and counts[0] > neighbor.counts[0] and heard_at > neighbor.counted_at:
            sent, heard = counts[0] - neighbor.counts[0], counts[1] - neighbor.counts[1]
            start, flawless = neighbor.counted_at, flawless and heard >= sent
            missed = int((neighbor.quiet_at - start) / interval)
            if 1 < heard < sent and missed > 2 and neighbor.quiet_at < heard_at:
                # It is back after a silence, which must not pass for a long poor spell.
                self._archive.add_span(link, Span(start, neighbor.quiet_at, 0, UNKNOWN))
                start, sent = neighbor.quiet_at, max(heard, sent - missed)
            rx = 100 * max(0, min(heard, sent)) // sent
            tx = UNKNOWN if view.tx_quality is None else round(100 * view.tx_quality)
            self._archive.add_span(link, Span(start, heard_at, rx, tx))
        neighbor.counts, neighbor.counted_at = counts, heard_at
        return flawless

    def note_dropped(self, hop: NextHop, reason: str, now: float) -> None:
        """The router has dropped a neighbour whose link was up."""
        if neighbor := self._neighbors.get(hop):
            neighbor.counts = None
            if reason == _GOODBYE:
                neighbor.ending, neighbor.heard_at = "stopped", now
            elif reason == _EXPIRED and neighbor.answered_at > (neighbor.heard_at + now) / 2:
                neighbor.ending = "hung"

    def with_last_contact(self, loss: Record) -> Record:
        """Adds how the node was heard up to its last sign of life, if it was a neighbour."""
        node_of = self._archive.node_of
        own = [one for one in self._neighbors.values() if node_of(one.link[0]) == loss.node]
        if (neighbor := max(own, key=lambda one: one.alive_at, default=None)) is None:
            return loss
        end, spans = neighbor.alive_at, self._archive.links.get(neighbor.link, [])[-_STEPS * 4 :]
        if spans and (last := spans[-1]).end < end:
            missed = end - last.end > neighbor.interval + LATE and not neighbor.ending
            spans.append(Span(last.end, end, 0 if missed else last.rx, last.tx))
        strip = to_strip(spans, end, _STEP, _STEPS)._replace(end=end - loss.at)
        return loss._replace(note=neighbor.ending, amount=neighbor.interval, strip=strip)
