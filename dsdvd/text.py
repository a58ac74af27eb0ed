"""Reading the text files that people write, on any system, and showing text safely."""

import json
import re


def decode(data: bytes, errors: str = "strict") -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, and with any line ends."""
    return re.sub(r"\r\n?", "\n", data.decode(json.detect_encoding(data), errors))


def clean(text: str) -> str:
    """Spell out control characters, so that nothing shown can drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def is_label(text: str) -> bool:
    """One DNS label in lower case, which can name nothing outside the suffix put after it."""
    return re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", text) is not None


def to_label(host_name: str) -> str | None:
    """Up to its first dot, with a hyphen in place of what a label cannot hold."""
    text = re.sub("[^a-z0-9]+", "-", host_name.lower().partition(".")[0])
    return text[:63].strip("-") or None
