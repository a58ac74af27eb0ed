"""What people call the nodes: their labels where they have any, and otherwise their ids."""

from collections import Counter

from dsdvd.topology.model import Topology

_LONGEST = 64


def shown_names(topology: Topology) -> list[str]:
    """A label that could mean another node gets its id beside it."""
    ids = [_shortened(name) for name in topology.names]
    if not topology.labels:
        return ids
    labels = [_shortened(label) or name for label, name in zip(topology.labels, ids, strict=True)]
    uses, taken = Counter(labels), set(ids)
    return [
        label if label == name or (uses[label] == 1 and label not in taken) else f"{label} ({name})"
        for label, name in zip(labels, ids, strict=True)
    ]


def nodes_called(topology: Topology, name: str) -> list[int]:
    """An id wins over a label, and the exact spelling over another case."""
    name = name.strip()
    if name in topology.names:
        return [topology.names.index(name)]
    spellings = (topology.names, topology.labels, shown_names(topology)) if name else ()
    for fold in (str, str.casefold):
        wanted = fold(name)
        for names in spellings:
            if found := [node for node, other in enumerate(names) if fold(other) == wanted]:
                return found
    return []


def _shortened(name: str) -> str:
    """Both ends are kept, since names often differ only in the last part."""
    half = _LONGEST // 2
    return name if len(name) <= _LONGEST else f"{name[: half - 3]}...{name[-half:]}"
