"""When to ask each node. A question carries the asker's name, so one exchange serves both."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from dsdvd.daemon.survey.directory import MAX_ADDRESSES
from dsdvd.protocol.addresses import Address
from dsdvd.protocol.pacing import NEVER, Bucket, back_off

_FRESH_FOR = 86_400.0
_FIRST_REST, _LONGEST_REST = 15.0, 6 * 3600.0  # For a node that does not answer.
_ABSENCE = 5.0  # A route that is lost for less was only being repaired.


@dataclass(slots=True)
class _Contact:
    due_at: float = 0.0
    silences: int = 0
    told: int | None = None  # The digest of what it last heard about this node.
    lost_at: float = NEVER
    returned: bool = False  # So it may be another node by now.
    returns: Bucket = field(default_factory=lambda: Bucket(1 / 3600, 3))
    changes: Bucket = field(default_factory=lambda: Bucket(1 / 300, 10))


class Schedule:
    """Daily, and sooner once either end has changed or the other has been away."""

    def __init__(self, is_behind: Callable[[Address], bool]) -> None:
        """`is_behind` says whether a node has more to tell than has been fetched."""
        self._is_behind = is_behind
        self.own: int | None = None  # The digest of what this node now says about itself.
        self._contacts: dict[Address, _Contact] = {}

    def __bool__(self) -> bool:
        return bool(self._contacts)

    def due_at(self, address: Address) -> float:
        if (contact := self._contacts.get(address)) is None:
            return 0.0
        changed = (
            self._is_behind(address) or self.is_misinformed(address)
        ) and not contact.silences
        return min(
            contact.due_at,
            contact.returns.ready_at() if contact.returned else NEVER,
            contact.changes.ready_at() if changed else NEVER,
        )

    def is_misinformed(self, address: Address) -> bool:
        contact = self._contacts.get(address)
        return bool(contact and self.own is not None and contact.told not in (None, self.own))

    def told(self) -> dict[Address, int]:
        return {a: one.told for a, one in self._contacts.items() if one.told is not None}

    def restore(self, address: Address, told: int, now: float) -> None:
        contact = self._contact(address)
        contact.told, contact.due_at = told, now + _FRESH_FOR * random.uniform(0.1, 1)

    def note_lost(self, address: Address, at: float) -> None:
        if contact := self._contacts.get(address):
            contact.lost_at = min(contact.lost_at, at)

    def note_routed(self, address: Address, now: float) -> None:
        if contact := self._contacts.get(address):
            contact.returned |= now - contact.lost_at >= _ABSENCE
            contact.lost_at = NEVER

    def doubt(self, address: Address) -> None:
        self._contact(address).returned = True

    def note_asking(self, address: Address, now: float) -> None:
        """An early question is paid for, which bounds what flapping links and names cost."""
        contact = self._contact(address)
        if now < contact.due_at and contact.returned and contact.returns.take(now):
            contact.silences = 0
        elif now < contact.due_at:
            contact.changes.take(now)

    def note_exchange(self, address: Address, told: int, now: float) -> None:
        contact = self._contact(address)
        contact.due_at, contact.silences, contact.told = now + _FRESH_FOR, 0, told
        contact.returned = False

    def note_silence(self, address: Address, now: float) -> None:
        contact = self._contact(address)
        # Two doublings at a time, since most silent nodes will never answer.
        contact.due_at = now + back_off(_FIRST_REST, 2 * contact.silences, _LONGEST_REST)
        contact.silences += 1
        contact.returned = False

    def _contact(self, address: Address) -> _Contact:
        self._contacts[address] = contact = self._contacts.pop(address, None) or _Contact()
        if len(self._contacts) > MAX_ADDRESSES:
            del self._contacts[next(iter(self._contacts))]
        return contact
