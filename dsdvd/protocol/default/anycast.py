"""Keeping to one origin of a prefix, because a change of gateway resets every connection.

A node's packets leave by the origin that its next hop has chosen, whatever it chose itself. So a
node adds `STANDBY_COST` to every origin but the one that it uses. A route that costs less than
that is *direct*: all nodes along it use its origin. A node may keep any direct route for as long as
it likes, and still no settled choices form a loop.
"""

from dataclasses import dataclass

from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.core.advertiser import Advertiser, Urgency
from dsdvd.protocol.core.anycast import NearestOrigin, is_live, nearest
from dsdvd.protocol.core.context import Context
from dsdvd.protocol.core.entry import Entry, Role
from dsdvd.protocol.events import NextHop
from dsdvd.protocol.messages import STANDBY_COST
from dsdvd.protocol.pacing import NEVER

_MUCH_NEARER = 3  # Times. The measured costs of two equal paths can differ by 2 for minutes.


@dataclass(slots=True)
class _Choice:
    kept: Entry | None = None  # The origin that connections are likely to go by.
    open_until: float = NEVER  # While there is none, or it is lost: when another takes its place.
    move_at: float = NEVER  # If a rival stays much nearer.


class KeptOrigin(NearestOrigin):
    def __init__(self, context: Context, advertiser: Advertiser) -> None:
        super().__init__()
        self._context = context
        self._advertiser = advertiser
        self._choices: dict[Prefix, _Choice] = {}

    def choose(
        self, prefix: Prefix, entries: list[Entry], adopted: NextHop | None, now: float
    ) -> Entry | None:
        choice = self._choices.setdefault(prefix, _Choice())
        current = self.chosen.pop(prefix, None)
        best = nearest(entries, current)
        if best is None:
            choice.open_until = choice.move_at = NEVER
        elif best.local:
            self._choices[prefix] = _Choice()
        elif adopted and (resumable := self._resumable(entries, adopted, now)) is not None:
            best = choice.kept = nearest(resumable, None)
            self.timers.set(prefix, now + self._context.timing.retry)
        else:
            best = self._keep(choice, best, now)
            self.timers.set(prefix, min(choice.open_until, choice.move_at))
        if best is not None:
            self.chosen[prefix] = best
        for entry in entries:
            if best is None:
                self._cast(entry, Role.WITHHELD if adopted else Role.USED, now)
            else:
                self._cast(entry, Role.USED if entry is best else Role.STANDBY, now)
        return best

    def forget(self, prefix: Prefix) -> None:
        super().forget(prefix)
        self._choices.pop(prefix, None)

    def _cast(self, entry: Entry, role: Role, now: float) -> None:
        if role is not entry.role and entry.reachable:
            self._advertiser.note(entry, Urgency.URGENT, now)
        entry.role = role

    def _keep(self, choice: _Choice, best: Entry, now: float) -> Entry:
        """`best` is the nearest."""
        timing, kept = self._context.timing, choice.kept
        if kept is None or not _is_direct(kept):
            # Until news has settled, take the nearest, and go back if the loss was a false alarm.
            choice.open_until = min(choice.open_until, now + timing.slow_hello)
            choice.move_at = NEVER
        elif _MUCH_NEARER * best.route.cost <= kept.route.cost:
            choice.move_at = min(choice.move_at, now + timing.link_memory)
            choice.open_until = NEVER
        else:
            choice.open_until = choice.move_at = NEVER
        if now >= min(choice.open_until, choice.move_at):
            choice.kept, choice.open_until, choice.move_at = best, NEVER, NEVER
        return choice.kept if choice.kept and choice.open_until == NEVER else best

    def _resumable(self, entries: list[Entry], hop: NextHop, now: float) -> list[Entry] | None:
        """A route in the kernel does not name its origin, but its next hop says which it uses.

        None if it has had time to, and has not.
        """
        context = self._context
        offers = neighbor.offers if (neighbor := context.neighbors.get(hop)) else {}
        used = [
            entry
            for entry in entries
            if (offer := offers.get(entry.destination)) and offer.cost < STANDBY_COST
        ]
        if used or now < context.started_at + context.timing.slow_hello:
            return [entry for entry in used if _is_direct(entry)]
        return None


def _is_direct(entry: Entry) -> bool:
    return is_live(entry) and entry.route.cost < STANDBY_COST
