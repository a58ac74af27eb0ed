"""Choosing among several origins of one prefix, such as two gateways.

Every node on the way chooses again, so the choices must agree. They do if each node takes the
nearest origin: a rival must be nearer by half a hop, which stops flapping, and since every link
costs more than that, settled choices cannot form a loop.
"""

from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import HOP_COST
from dsdvd.protocol.pacing import Timers


class NearestOrigin:
    def __init__(self) -> None:
        self.chosen: dict[Prefix, Entry] = {}
        self.timers = Timers()  # When a prefix has to be chosen for again.

    def choose(
        self, prefix: Prefix, entries: list[Entry], adopted: NextHop | None, now: float
    ) -> Entry | None:
        """`adopted` is where an earlier run's route leads, which stands until one is chosen."""
        best = nearest(entries, self.chosen.pop(prefix, None))
        if best is not None:
            self.chosen[prefix] = best
        return best

    def forget(self, prefix: Prefix) -> None:
        """It has no origin left."""
        self.chosen.pop(prefix, None)
        self.timers.cancel(prefix)


def is_live(entry: Entry) -> bool:
    """In a large table, an entry may not yet have been told that its link is down."""
    return entry.local or (entry.via is not None and entry.via.link.up)


def nearest(entries: list[Entry], current: Entry | None) -> Entry | None:
    return min(
        (entry for entry in entries if is_live(entry)),
        key=lambda entry: entry.route.cost - (HOP_COST // 2 if entry is current else 0),
        default=None,
    )
