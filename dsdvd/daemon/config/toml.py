"""From a file's bytes to a TOML document, with errors that say what to type instead."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dsdvd.text import decode

MAX_FILE_SIZE = 1 << 20
# The parser's time and memory grow with the square of a key's length, so these are checked first.
_MAX_KEY_PARTS, _MAX_KEYS, _MAX_ENTRIES = 8, 1024, 16_384
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|#[^\n]*'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?""",
    re.DOTALL,
)
_SLIPS = {
    r"[\u2018\u2019\u201c\u201d\u201e]": 'use straight quotes, as in "wlan0"',
    r"[\u00a0\u2000-\u200b\u202f\u3000]": "retype the line's spaces: one is not a plain space",
    r"^\s*```": "remove that line, which came along with the pasted text",
    r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)": "write true or false, in lower case",
    r"^\s*(;|//)": "start a comment with #",
    r"^[^=\[\"']*\w(:|\s+[^\s=])[^=]*$": "write key = value",
    r"=\s*\"[^\"]*\"\s*,": 'put a list in brackets, as in ["wlan0", "wlan1"]',
    r"=[\s\[]*[\w/]": 'put text, addresses and durations in quotes, as in "wlan0"',
}


def read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return parse_toml(file.read(MAX_FILE_SIZE + 1))


def parse_toml(data: bytes) -> dict[str, Any]:
    """Raises ValueError."""
    text = _text(data)
    _check_limits(_TEXT_OR_COMMENT.sub("_", text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}; {_cure(text, str(error))}") from None
    except RecursionError:
        raise ValueError("not valid TOML: nested too deeply; remove the extra brackets") from None


def _text(data: bytes) -> str:
    if len(data) > MAX_FILE_SIZE:
        raise ValueError("larger than 1 MiB; check that this is the right file")
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("not UTF-8 text; save the file as UTF-8")
    return text


def _check_limits(bare: str) -> None:
    parts = 1 + max(phrase.count(".") for phrase in re.split(r"[=,\n]", bare))
    headings = len(re.findall(r"^[ \t]*+\[", bare, re.MULTILINE))
    for what, found, most in (
        ("dotted parts in a key", parts, _MAX_KEY_PARTS),
        ("keys and tables", bare.count("=") + headings, _MAX_KEYS),
        ("list entries", bare.count(","), _MAX_ENTRIES),
        ("characters in a number or word", max(map(len, re.split(r"\W+", bare))), 1024),
    ):
        if found > most:
            raise ValueError(
                f"{found:,} {what} are past the limit of {most:,}; check that it is the right file"
            )


def _cure(text: str, error: str) -> str:
    if re.search("overwrite|twice", error):
        return "give each key and table once"
    number = re.search(r"\(at line (\d+)", error)
    line = (text.split("\n")[int(number[1]) - 1] if number else text.rstrip().split("\n")[-1])[:200]
    slips = (cure for pattern, cure in _SLIPS.items() if re.search(pattern, line))
    return next(slips, "write key = value, and close each quote and bracket")
