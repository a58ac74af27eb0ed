"""Single values in a file. A bad one raises an error that names its place."""

import json
import math
from typing import Any

from dsdvd.topology.model import TopologyError

MAX_NAME = 1000
_MOST_SHOWN = 60


class LimitError(TopologyError):
    """The file is too big in some way, so leaving out a row would not help."""


def fields_of(entry: Any, place: str) -> dict[str, Any]:
    """NetJSON keeps anything beyond its own members under "properties"."""
    if not isinstance(entry, dict):
        raise TopologyError(f"{place}: expected an object, not {show(entry)}")
    properties = entry.get("properties")
    return properties | entry if isinstance(properties, dict) else entry


def list_at(document: dict[str, Any], key: str) -> list[Any]:
    value = document.get(key, [])
    if not isinstance(value, list):
        raise TopologyError(f"{key}: expected a list, not {show(value)}")
    return value


def name_of(value: Any, place: str) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    name = str(value).strip() if type(value) in (str, int) else ""
    if len(name) > MAX_NAME:
        raise TopologyError(f"{place}: longer than the limit of {MAX_NAME} characters")
    if not name or not name.isprintable():
        raise TopologyError(f"{place}: expected a node's name or number, not {show(value)}")
    return name


def label_of(value: Any) -> str:
    """A label only decorates, so it is tidied and never refused."""
    text = " ".join(str(value)[:MAX_NAME].split()) if type(value) in (str, int) else ""
    return text if text.isprintable() else "".join(filter(str.isprintable, text)).strip()


def is_set(value: Any) -> bool:
    """JSON's true, or what a spreadsheet makes of it."""
    return type(value) in (bool, int, str) and str(value).strip().lower() in ("true", "yes", "1")


def as_float(value: Any) -> float:
    """NaN for anything that is not a number, which then fails every comparison."""
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def number_of(value: Any, place: str, low: float = 0, high: float = 1) -> float:
    if not low <= (number := as_float(value)) <= high:
        raise TopologyError(
            f"{place}: expected a number from {low:g} to {high:g}, not {show(value)}"
        )
    return number


def show(value: Any) -> str:
    """Short and in ASCII, however long or deep the value is."""
    if value is None:
        return "nothing"
    text = ""
    for piece in json.JSONEncoder().iterencode(value):
        text += piece[: _MOST_SHOWN + 1]
        if len(text) > _MOST_SHOWN:
            return text[: _MOST_SHOWN - 3] + "..."
    return text
