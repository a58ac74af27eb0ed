"""What this node tells of its history, to another or to its own inquiry. Times are from now."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dsdvd.daemon.history.archive import STARTS, Archive
from dsdvd.daemon.history.quality import Span, to_strip
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.pacing import NEVER
from dsdvd.wire.records import MAX_RECORDS, MAX_STEPS, Recall, Record

_DISAGREEMENT = 60.0  # How much sooner or later than the asker this node may have missed another.
_MOST_EVENTS, _MOST_LINKS = 8, 8  # Of each sort, in one answer.
_SHORTEST_STEP = 1.0


class Outage(NamedTuple):
    loss: Record
    ended_at: float  # NEVER while it lasts.


def testify(archive: Archive, recall: Recall, *, in_detail: bool) -> list[Record]:
    """The most telling come first, since what does not fit a datagram is left out."""
    past = outages(archive, {archive.node_of(node) for node, _ in recall.losses})
    records = []
    for number, (node, at) in enumerate(recall.losses, 1):
        own = [one for one in past if one.loss.node == archive.node_of(node)]
        nearest = min(own, key=lambda one: _distance(one, at), default=None)
        if nearest and _distance(nearest, at) <= _DISAGREEMENT:
            records.append(nearest.loss._replace(node=node, number=number))
    # The start before `since` shows that there was no other meanwhile.
    runs = [dated(archive, record) for record in archive.records("stopped")][::-1]
    recent = [run for run in runs if run.at >= recall.since]
    earlier = [run for run in runs if run.at < recall.since and run.kind in STARTS]
    records += (recent + earlier[:1])[:_MOST_EVENTS]
    if in_detail:
        for kind in ("gateway", "interface"):
            latest = list(archive.records(kind))[: -_MOST_EVENTS - 1 : -1]
            records += (r for one in latest if (r := dated(archive, one)).at >= recall.since)
        records += links(archive, recall.since, most=_MOST_LINKS)
    return records[:MAX_RECORDS]


def dated(archive: Archive, record: Record) -> Record:
    timeline = archive.timeline
    return record._replace(at=timeline.from_now(record.at), exact=timeline.is_exact(record.at))


def outages(archive: Archive, nodes: set[Address] | None = None) -> list[Outage]:
    """Of these nodes, or of all."""
    found: list[Outage] = []
    lasting: dict[Address, int] = {}
    for record in archive.all_records() if nodes is None or nodes else ():
        if nodes is not None and record.node not in nodes:
            continue
        if record.kind == "lost":
            lasting[record.node] = len(found)
            found.append(Outage(dated(archive, record), NEVER))
        elif record.kind in ("returned", "forgotten") and record.node in lasting:
            index = lasting.pop(record.node)
            found[index] = Outage(found[index].loss, archive.timeline.from_now(record.at))
    return found


def links(archive: Archive, since: float, most: int | None = None) -> Iterator[Record]:
    """One for each neighbour and interface, the latest heard first. All share their steps."""
    from_now = archive.timeline.from_now
    heard = [item for item in archive.links.items() if from_now(item[1][-1].end) > since]
    chosen: dict[tuple[Address, str], list[Span]] = {}
    for (neighbor, interface), spans in sorted(heard, key=lambda item: -item[1][-1].end):
        chosen.setdefault((archive.node_of(neighbor), interface), spans)
    first = min((from_now(spans[0].start) for spans in chosen.values()), default=0.0)
    seconds = max(_SHORTEST_STEP, -max(since, first))
    step = max(_SHORTEST_STEP, round(seconds / MAX_STEPS + 0.05, 1))
    for (node, interface), spans in list(chosen.items())[:most]:
        strip = to_strip(list(_from_now(archive, spans)), 0.0, step, math.ceil(seconds / step))
        yield Record("link", 0.0, node, name=interface, strip=strip)


def _from_now(archive: Archive, spans: Iterable[Span]) -> Iterator[Span]:
    for start, end, rx, tx in spans:
        at = archive.timeline.from_now(end)
        yield Span(at - (end - start), at, rx, tx)


def _distance(outage: Outage, at: float) -> float:
    return max(0.0, outage.loss.at - at, at - outage.ended_at)
