"""Reads a time in the past, as people type one."""

import argparse
import re
from contextlib import suppress
from datetime import datetime, timedelta

LONGEST = 10 * 365 * 86_400.0
_UNITS = {"s(ec(ond)?s?)?": 1, "m(in(ute)?s?)?": 60, "h((ou)?rs?)?": 3600, "d(ays?)?": 86_400}
_UNITS["w(eeks?)?"] = 7 * 86_400
_PART = r"(\d{1,9}(?:\.\d{1,9})?) *([a-z]+) *"


def seconds_since(text: str, now: datetime | None = None) -> float:
    """A time of day means the latest such."""
    now, typed = now or datetime.now(), text.strip().lower()
    seconds = _duration(typed.removeprefix("-").removesuffix("ago"))
    with suppress(ValueError, OverflowError, OSError):
        if seconds is None:
            seconds = now.timestamp() - _moment(typed, now).timestamp()
    if seconds is None:
        raise argparse.ArgumentTypeError(
            f"{text[:40]!a} is not a time such as 10m, 2h, 3d, 14:05, yesterday or 2026-05-31"
        )
    if seconds < 0:
        raise argparse.ArgumentTypeError(f"{text[:40]!a} is still to come, by this node's clock")
    return min(seconds, LONGEST)


def _duration(text: str) -> float | None:
    if not re.fullmatch(f"({_PART})+", text):
        return None
    total = 0.0
    for number, unit in re.findall(_PART, text):
        if not (sizes := [size for name, size in _UNITS.items() if re.fullmatch(name, unit)]):
            return None
        total += float(number) * sizes[0]
    return total


def _moment(text: str, now: datetime) -> datetime:
    found = re.fullmatch(r"(today|yesterday)? *(?:(\d\d?):(\d\d)(?::(\d\d))?)?", text)
    if not (found and text):
        return datetime.fromisoformat(text.upper())
    hour, minute, second = (int(part or 0) for part in found.groups()[1:])
    moment = now.replace(hour=hour, minute=minute, second=second, microsecond=0)
    return moment - timedelta(days=found[1] == "yesterday" or (not found[1] and moment > now))
