"""Names cut short, so that those which differ still do."""

import os
from collections import defaultdict
from collections.abc import Mapping

from rich.cells import cell_len, set_cell_size

_HEAD = 3  # Columns that a name keeps of its start, at least.


def shorten(names: Mapping[str, str], width: int, cut: str = "…") -> dict[str, str]:
    """By the same keys. Names that no cut can tell apart get the same label."""

    def start(name: str, room: int) -> str:
        return name if cell_len(name) <= room else set_cell_size(name, room - 1).rstrip() + cut

    labels = {name: start(name, width) for name in names.values()}
    alike: defaultdict[str, list[str]] = defaultdict(list)
    for name, label in labels.items():
        alike[label].append(name)
    for group in (group for group in alike.values() if len(group) > 1):
        shared = os.path.commonprefix(group)  # noqa: RUF071 (these are no paths)
        word = max(map(shared.rfind, "-.:")) + 1
        longest = max(cell_len(name[word:]) for name in group)
        # From the word in which they differ, if that fits; or else from the letter.
        at = word if longest < width - _HEAD else len(shared)
        room = min(max(cell_len(name[at:]) for name in group), width - _HEAD - 1)
        for name in group:
            labels[name] = start(shared[:at], width - room) + start(name[at:], room)
    return {key: labels[name] for key, name in names.items()}
