"""Which offers may be used without forming a loop.

The invariant: every next hop has advertised a (sequence number, cost) strictly better than the
best finite one that this node has advertised. "Best advertised" only ever improves, so it gets
strictly better along any path, and no path can return to where it began. It follows that

- the current next hop stays safe however its cost rises, and
- a retraction need not count as advertised, which makes a false alarm cheap to undo.

A restart forgets the best advertised, while some neighbour may still route through us. The entry
is then *guarded*: it takes only a number issued after this run began, which beats anything that
an earlier run can have said; or the destination itself; or the next hop left in the kernel.
"""

from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.core.neighbor import Neighbor, Offer
from dsdvd.protocol.sequence import newer


def passes_guard(offer: Offer, started_at: float) -> bool:
    """Whether the offer cannot rest on what an earlier run advertised.

    Having taken one fresh number does not end the need for this: if the destination has lost count,
    an old number can be as high or higher.
    """
    return offer.born_at > started_at or offer.hops == 0


def is_feasible(entry: Entry, neighbor: Neighbor, offer: Offer) -> bool:
    """The default profile's rule, which is the invariant itself."""
    best = entry.best_sequence
    if offer.sequence == best:
        return offer.cost < entry.best_cost or neighbor is entry.via
    return best is None or newer(offer.sequence, best)
