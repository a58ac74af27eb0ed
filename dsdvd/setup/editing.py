"""Changing keys in a TOML file that is the owner's, so that its comments and layout stay.

Only a key that is there already needs tomlkit. scripts/install runs before any library is
installed, and a node of 1.1.0 that is upgraded with no network has none.
"""

import json
import tomllib
from contextlib import suppress
from typing import Any

from dsdvd.client.control import CommandError


class NoEditorError(CommandError):
    """tomlkit is missing."""


def line(key: str, value: object) -> str:
    """For text, numbers, booleans and lists of those, JSON is TOML but for one character."""
    return f"{key} = {json.dumps(value, ensure_ascii=False)}\n".replace("\x7f", r"\u007f")


def with_key(text: str, key: str, value: object) -> str:
    """Sets a top-level key, or removes it for None. Raises ValueError rather than alter more."""
    before = tomllib.loads(text)
    wanted = {name: one for name, one in (before | {key: value}).items() if one is not None}
    if key in before:
        drafts = [_replaced(text, key, value)]
    elif value is None:
        return text
    else:  # At the end, unless that is in a table.
        drafts = [f"{text.rstrip()}\n{line(key, value)}", line(key, value) + text]
    for draft in drafts:
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(draft) == wanted:
                return draft
    raise ValueError("other keys would change")


def _replaced(text: str, key: str, value: Any) -> str:
    try:
        import tomlkit
    except ImportError:
        raise NoEditorError(
            f"changing {key} needs tomlkit: edit the config yourself, "
            "or run `sudo apt install python3-tomlkit`"
        ) from None
    document = tomlkit.parse(text)
    old = document[key]
    if value is None:
        del document[key]
    elif isinstance(old, list) and isinstance(value, list) and value[: len(old)] == old:
        old.extend(value[len(old) :])  # Its entries may have comments of their own.
    elif isinstance(old, dict) and isinstance(value, list):  # As [interfaces.wlan0] makes it.
        raise ValueError("it is a table")
    else:
        document[key] = value
    return tomlkit.dumps(document)
