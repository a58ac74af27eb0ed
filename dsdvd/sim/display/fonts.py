"""Finds fonts for the nodes' names, and a stand-in for what no font can draw."""

import itertools
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

GAP = "…"
_MOST_DESCRIPTION = 40
_USUAL = "DejaVu Sans"  # Comes with matplotlib.
# Earlier releases neither join letters nor write from right to left.
_SHAPES_TEXT = matplotlib.__version_info__ >= (3, 11)


class Lettering(NamedTuple):
    families: list[str]
    names: list[str]


def lettering(names: Sequence[str], ids: Sequence[str]) -> Lettering:
    """A name that loses letters gains its id, or else its place in the list of nodes."""
    letters = set("".join([*names, *ids]))
    unshaped = set() if _SHAPES_TEXT else set(filter(_is_right_to_left, letters))
    families, missing = _families(letters - unshaped)
    missing |= unshaped

    def drawable(node: int, name: str) -> str:
        described = "".join(_described(c) if c in missing else c for c in name)
        if len(described) <= len(name) + _MOST_DESCRIPTION:
            name = described
        if missing.isdisjoint(name):
            return name
        runs = itertools.groupby(name, missing.__contains__)
        rest = "".join(GAP if lost else "".join(run) for lost, run in runs)
        tag = f"({ids[node]})" if missing.isdisjoint(ids[node]) else f"(#{node + 1})"
        return rest if rest.endswith(tag) else f"{rest} {tag}"

    return Lettering(families, [drawable(node, name) for node, name in enumerate(names)])


def _described(letter: str) -> str:
    """An emoji or other symbol in words; any other letter as it is."""
    words = unicodedata.name(letter, "").lower()
    return f"[{words}]" if words and unicodedata.category(letter) == "So" else letter


def _is_right_to_left(letter: str) -> bool:
    return unicodedata.bidirectional(letter) in ("R", "AL")


def _families(letters: set[str]) -> tuple[list[str], set[str]]:
    """The fonts to try in turn, and the letters that none of them has."""
    families, missing = [_USUAL], _lacking(_USUAL, letters)
    # matplotlib's own list is a cache, which misses fonts installed since it was made.
    paths = font_manager.findSystemFonts() if missing else []
    for path in sorted(paths, key=lambda path: ("Sans" not in path, "Regular" not in path, path)):
        try:
            font = FT2Font(path)
            if not (font.scalable and any(font.get_char_index(ord(c)) for c in missing)):
                continue
            font_manager.fontManager.addfont(path)
            still = _lacking(font.family_name, missing)
        except (OSError, RuntimeError, ValueError):
            continue  # A damaged font, or one made of bitmaps.
        if still != missing:
            families.append(font.family_name)
            if not (missing := still):
                break
    return families, missing


def _lacking(family: str, letters: set[str]) -> set[str]:
    wanted = font_manager.FontProperties(family=[family])
    font = font_manager.get_font(font_manager.findfont(wanted, fallback_to_default=False))
    return {letter for letter in letters if not font.get_char_index(ord(letter))}
