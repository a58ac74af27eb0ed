"""Who has sent what we could not use, so that the owner can see why. Of bounded size."""

from typing import TypeVar

from dsdvd.daemon.logs import log
from dsdvd.daemon.views import Duplicate, Rejection
from dsdvd.protocol.addresses import Address, format_address
from dsdvd.protocol.events import NextHop

MAX_REMEMBERED = 256
_QUIET_TIME = 600.0
_CURES = {
    "unsigned": 'give that node the key, or set auth = "optional" here meanwhile',
    "wrong-key": "compare the key fingerprints in 'dsdvctl show status' on both nodes",
    "version": "upgrade the older node",
    "malformed": "check that the sender is dsdvd, with the same wire setting",
}

K = TypeVar("K")
V = TypeVar("V")


def _remember(table: dict[K, V], key: K, value: V) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > MAX_REMEMBERED:
        del table[next(iter(table))]


def _tally(table: dict[NextHop, Rejection], sender: NextHop, reason: str, now: float) -> bool:
    """Whether this is news."""
    old = table.get(sender)
    _remember(table, sender, Rejection(str(reason), old.count + 1 if old else 1, now))
    return old is None or old.reason != reason or now - old.last_at > _QUIET_TIME


class Rejections:
    def __init__(self) -> None:
        self.rejected: dict[NextHop, Rejection] = {}
        self.tolerated: dict[NextHop, Rejection] = {}
        self.duplicates: dict[Address, Duplicate] = {}

    def reject(self, sender: NextHop, reason: str, now: float) -> None:
        if _tally(self.rejected, sender, reason, now):
            log.warning(
                "datagram_rejected",
                sender=format_address(sender.address),
                interface=sender.interface,
                cause=str(reason),
                **({"cure": _CURES[reason]} if reason in _CURES else {}),
            )

    def tolerate(self, sender: NextHop, reason: str, now: float) -> None:
        if _tally(self.tolerated, sender, reason, now):
            log.info(
                "unauthenticated_sender",
                sender=format_address(sender.address),
                interface=sender.interface,
                cause=str(reason),
            )

    def forget_tolerated(self) -> None:
        self.tolerated.clear()

    def trust(self, sender: NextHop) -> None:
        """A datagram from it has passed, so a mismatch of keys has been mended."""
        self.tolerated.pop(sender, None)
        if (old := self.rejected.get(sender)) and old.reason in ("unsigned", "wrong-key"):
            del self.rejected[sender]

    def duplicate(self, address: Address, ours: bool, now: float) -> bool:
        """Whether this is news."""
        old = self.duplicates.get(address)
        _remember(self.duplicates, address, Duplicate(ours, now))
        if old is not None and now - old.last_at <= _QUIET_TIME:
            return False
        log.error(
            "duplicate_address",
            address=format_address(address),
            cause="another node uses " + ("our address" if ours else "the same address"),
            cure="give one of the two a different address",
        )
        return True
