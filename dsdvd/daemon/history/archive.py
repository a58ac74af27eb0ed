"""All that is remembered, within fixed bounds. Every change is an entry for the file as well."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from dsdvd.daemon.history.quality import Span, extend, thinned
from dsdvd.daemon.history.timeline import Boot, Timeline
from dsdvd.protocol.addresses import Address
from dsdvd.wire.records import Record

MAX_ADDRESSES, MAX_LINKS = 1024, 128
STARTS = ("started", "restarted", "rebooted")
OF_OTHERS = ("lost", "returned", "forgotten")  # Other records are about this node.
LinkKey: TypeAlias = tuple[Address, str]  # The neighbour, and our interface.

# Each sort has a bound of its own, so that a flapping link cannot push a reboot out.
_SORTS = {
    OF_OTHERS: 2048,
    (*STARTS, "stopped"): 256,
    ("gateway",): 256,
    ("interface", "clock"): 256,
}
_SAVED_FINENESS = 3


class Known(NamedTuple):
    address: Address
    node: Address  # The first of its node's addresses, or 0 once it is forgotten.
    name: str = ""
    via: Address = 0


class Readings(NamedTuple):
    neighbor: Address
    interface: str
    spans: list[Span]


Entry: TypeAlias = Boot | Known | Readings | Record


class Archive:
    def __init__(self) -> None:
        self.timeline = Timeline()
        self.known: dict[Address, Known] = {}
        self.missing: dict[Address, Record] = {}  # By node, the longest gone first.
        self.links: dict[LinkKey, list[Span]] = {}
        self._sorts = [deque[Record](maxlen=most) for most in _SORTS.values()]
        self._by_kind = {k: d for kinds, d in zip(_SORTS, self._sorts, strict=True) for k in kinds}
        self._unsaved: list[Record] = []
        self._changed: dict[Address, Known] = {}
        self._unsaved_from: dict[LinkKey, float] = {}

    def records(self, kind: str) -> deque[Record]:
        """Those of its sort, in the order in which they were made."""
        return self._by_kind[kind]

    def all_records(self) -> list[Record]:
        """A node's loss is kept for as long as it is missing."""
        recent = {id(record) for record in self.records("lost")}
        older = [loss for loss in self.missing.values() if id(loss) not in recent]
        return older + [record for sort in self._sorts for record in sort]

    def node_of(self, address: Address) -> Address:
        return known.node if (known := self.known.get(address)) else address

    def add(self, entry: Known | Record) -> None:
        self.restore(entry)
        if isinstance(entry, Known):
            self._changed[entry.address] = entry
        else:
            self._unsaved.append(entry)

    def restore(self, entry: Entry) -> None:
        match entry:
            case Boot():
                self.timeline.restore(entry)
            case Known(address, 0):
                self.known.pop(address, None)
            case Known(address) if address in self.known or len(self.known) < MAX_ADDRESSES:
                self.known[address] = entry
            case Readings(neighbor, interface, spans):
                for span in spans:
                    self._extend((neighbor, interface), span)
            case Record(kind, _, node) if kind in self._by_kind:
                self._by_kind[kind].append(entry)
                if kind in OF_OTHERS:
                    self.missing.pop(node, None)
                if kind == "lost" and node in self.known:
                    self.missing[node] = entry

    def add_span(self, link: LinkKey, span: Span) -> None:
        self._unsaved_from.setdefault(link, span.start)
        self._extend(link, span)

    def _extend(self, link: LinkKey, span: Span) -> None:
        if link not in self.links and len(self.links) >= MAX_LINKS:
            oldest = min(self.links, key=lambda key: self.links[key][-1].end)
            if self.links[oldest][-1].end > span.end - 600:  # In a crowd, the first ones stay.
                return
            del self.links[oldest]
        extend(self.links.setdefault(link, []), span)

    def take_unsaved(self) -> list[Entry]:
        """What, after all that was taken before, makes this archive again."""
        entries: list[Entry] = [self.timeline.boots[-1], *self._changed.values(), *self._unsaved]
        entries += self._unsaved_readings()
        self._mark_saved()
        return entries

    def take_all(self) -> list[Entry]:
        entries: list[Entry] = [*self.timeline.boots, *self.known.values(), *self.all_records()]
        entries += (Readings(*link, list(spans)) for link, spans in self.links.items())
        self._mark_saved()
        return entries

    def _mark_saved(self) -> None:
        self._unsaved, self._changed, self._unsaved_from = [], {}, {}

    def _unsaved_readings(self) -> Iterator[Readings]:
        for link, at in self._unsaved_from.items():
            if news := [span for span in self.links.get(link, ()) if span.end > at]:
                news[0] = news[0]._replace(start=max(at, news[0].start))
                yield Readings(*link, thinned(news, news[-1].end, _SAVED_FINENESS))
