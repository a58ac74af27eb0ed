"""This node's own destinations, and the sequence numbers that it issues for them."""

from dsdvd.protocol.addresses import Destination
from dsdvd.protocol.core.advertiser import Advertiser, Urgency
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry
from dsdvd.protocol.core.neighbor import Offer
from dsdvd.protocol.events import DuplicateAddress
from dsdvd.protocol.messages import OLD
from dsdvd.protocol.pacing import NEVER
from dsdvd.protocol.sequence import MASK, newer, next_even

_DUEL_GAP = 60.0  # Two nodes with one address would otherwise outbid each other without pause.
_AGE_ERROR = 1.0


class Origin:
    def __init__(self, context: Context, advertiser: Advertiser, sequence: int) -> None:
        self._context = context
        self._advertiser = advertiser
        self.sequence = sequence & MASK & ~1  # The highest issued so far.
        self.entries: dict[Destination, Entry] = {}
        self._outbid_at: dict[Destination, float] = {}

    def claim(self, entry: Entry, now: float) -> None:
        number = self.sequence
        if entry.advertised is not None and not newer(number, entry.advertised.sequence):
            number = next_even(entry.advertised.sequence)
        entry.local = True
        entry.route_via(None, now)
        self.entries[entry.destination] = entry
        self._issue(entry, number, now)

    def release(self, entry: Entry) -> None:
        entry.local = False
        del self.entries[entry.destination]
        self._outbid_at.pop(entry.destination, None)

    def renew(self, now: float, *, issued_before: float = NEVER) -> None:
        for entry in self.entries.values():
            if entry.route.born_at <= issued_before:
                self._issue(entry, next_even(entry.route.sequence), now)

    def heard(self, entry: Entry, sequence: int, age: float, now: float) -> None:
        """A neighbour has this number for us. If we never issued it, jump past it."""
        if not newer(sequence, entry.route.sequence | 1):
            return
        if now - age > self._context.started_at + _AGE_ERROR:
            # Issued during this run, but not by us.
            self._context.report(DuplicateAddress(entry.destination, ours=True))
            if now - self._outbid_at.get(entry.destination, -NEVER) < _DUEL_GAP:
                return
            self._outbid_at[entry.destination] = now
        self._issue(entry, next_even(sequence), now)

    def requested(
        self, entry: Entry, sequence: int, age: float, now: float, urgency: Urgency
    ) -> None:
        if age != OLD:
            self.heard(entry, sequence, age, now)
        elif newer(sequence, entry.route.sequence):
            self._issue(entry, (sequence + (sequence & 1)) & MASK, now, urgency)

    def _issue(
        self, entry: Entry, number: int, now: float, urgency: Urgency = Urgency.URGENT
    ) -> None:
        entry.route = Offer(number, 0, 0, now)
        if newer(number, self.sequence):
            self.sequence = number
        self._advertiser.note(entry, urgency, now)
