"""Figures in words, the same in dsdvctl's tables and the doctor's findings."""

import time

from dsdvd.client.control import Json
from dsdvd.client.names import Names

MOVE_DEVICES = "sudo dsdvctl setup --devices-range new"
REJECTIONS = {
    "malformed": "its datagrams cannot be read",
    "version": "it speaks another version of the wire format",
    "unsigned": "it has no key, and this node has one",
    "wrong-key": "it signs with a key that this node does not have",
    "replay": "its datagrams have been seen before",
    "unproven": "it has not answered this node's challenge",
    "bad-source": "no neighbour can have that address",
    "limit": "this node already tracks as many senders as it may",
}


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    if 0 < seconds < 0.9995:
        return f"{seconds * 1000:.1f}ms" if seconds < 0.00995 else f"{seconds * 1000:.0f}ms"
    if seconds < 9.95:
        return f"{round(max(0, seconds), 1):g}s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02}h"
    if hours:
        return f"{hours}h{minutes:02}m"
    return f"{minutes}m{rest:02}s" if minutes else f"{rest}s"


def ago(seconds: float | None) -> str:
    return "-" if seconds is None else f"{duration(round(seconds))} ago"


def moment(at: float, *, exact: bool = True) -> str:
    """A Unix time, with its date unless that is today."""
    local = time.localtime(at)
    form = "%H:%M:%S" if local[:3] == time.localtime()[:3] else "%Y-%m-%d %H:%M"
    return "~" * (not exact) + time.strftime(form, local)


def percent(share: float | None, few_samples: bool | None = False) -> str:
    """Whoever shows a figure from few samples also prints FEW_SAMPLES."""
    return "-" if share is None else f"{'~' if few_samples else ''}{share:.0%}"


def airtime(share: float | None) -> str:
    return "-" if share is None else f"{share:.2%}"


def bit_rate(bits: float) -> str:
    if bits >= 1e6:
        return f"{bits / 1e6:.1f}Mbit/s"
    return f"{bits / 1000:.{1 if 0 < bits < 9950 else 0}f}kbit/s"


def cost(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def plain(value: object) -> str:
    return "-" if value is None or value == "" else str(value)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def some_nodes(addresses: list[str], names: Names) -> str:
    shown = ", ".join(names.get(address) or address for address in addresses[:8])
    return shown + f" and {len(addresses) - 8} more" * (len(addresses) > 8)


def duplicate(item: Json, names: Names) -> str:
    who = "this node and another" if item["ours"] else "two other nodes"
    return f"{names.label(item['address'])} is used by {who}"


def overlap(item: Json, names: Names) -> str:
    theirs, own = item["network"], item["own_network"]
    clash = "uses the same range" if theirs == own else f"has {own} inside it"
    return f"{names.label(item['node'])} offers {theirs}, and this node {clash}"
