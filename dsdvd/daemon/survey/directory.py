"""The names that nodes have given, kept on disk so that a power cut needs no asking again."""

import json
import random
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dsdvd.files import replace_file
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.protocol.pacing import back_off
from dsdvd.text import is_label
from dsdvd.wire.survey import Identity

MAX_NODES = 1024
_MAX_ADDRESSES = 4 * MAX_NODES
_VERSION = 1
_MAX_SIZE = 1 << 20
_FRESH_FOR = 86_400.0
_FIRST_REST, _LONGEST_REST = 15.0, 6 * 3600.0  # For a node that does not answer.


@dataclass(slots=True)
class _Listing:
    node: Address  # The first of its node's addresses.
    name: str | None = None
    due_at: float = 0.0
    silences: int = 0


class Directory:
    def __init__(self, is_node: Callable[[Address], bool]) -> None:
        """`is_node` says whether an address can be reached now."""
        self._is_node = is_node
        self._listings: dict[Address, _Listing] = {}
        self._own = Identity()
        self._saved: object = None

    def node_of(self, address: Address) -> Address:
        listing = self._listings.get(address)
        return listing.node if listing else address

    def due_at(self, address: Address) -> float:
        listing = self._listings.get(address)
        return listing.due_at if listing else 0.0

    def set_own(self, identity: Identity) -> None:
        """Others hear of a new name by being asked for theirs."""
        if identity.name != self._own.name:
            for listing in self._listings.values():
                listing.due_at = 0.0
        self._own = identity

    def learn(self, address: Address, identity: Identity, now: float) -> None:
        """A node names only those of its addresses that the mesh routes."""
        addresses = [a for a in identity.addresses if a == address or self._is_node(a)]
        addresses += [address] * (address not in addresses)
        for one in addresses:
            self._put(one, _Listing(addresses[0], identity.name, now + _FRESH_FOR))

    def note_silence(self, address: Address, now: float) -> None:
        listing = self._listings.get(address) or _Listing(address)
        # Two doublings at a time, since most silent nodes will never answer.
        listing.due_at = now + back_off(_FIRST_REST, 2 * listing.silences, _LONGEST_REST)
        listing.silences += 1
        self._put(address, listing)

    def names(self) -> dict[Address, str]:
        """Nodes with one name are told apart by the ends of their addresses."""
        claims = self._claims()
        labels = {nodes[0]: name for name, nodes in claims.items() if len(nodes) == 1}
        taken = set(claims)
        for name, nodes in self.clashes().items():
            for node in nodes:
                labels[node] = _told_apart(name, node, nodes, taken)
                taken.add(labels[node])
        return {a: labels[one.node] for a, one in self._everyone().items() if one.node in labels}

    def clashes(self) -> dict[str, list[Address]]:
        return {name: nodes for name, nodes in self._claims().items() if len(nodes) > 1}

    def load(self, path: Path, now: float) -> None:
        """A file that cannot be read costs only the asking."""
        unreadable = (OSError, ValueError, LookupError, TypeError, RecursionError)
        with suppress(*unreadable), path.open("rb") as file:
            document = json.loads(file.read(_MAX_SIZE))
            for address, node, name in document["nodes"] if document["version"] == _VERSION else ():
                if is_label(name):
                    due_at = now + _FRESH_FOR * random.uniform(0.1, 1)
                    self._put(parse_address(address), _Listing(parse_address(node), name, due_at))
            self._own, self._saved = Identity(document["name"]), document

    def save(self, path: Path) -> None:
        named = sorted((a, one.node, one.name) for a, one in self._listings.items() if one.name)
        nodes = [[format_address(a), format_address(node), name] for a, node, name in named]
        document = {"version": _VERSION, "name": self._own.name, "nodes": nodes}
        if nodes and document != self._saved:
            self._saved = document
            with suppress(OSError):
                replace_file(path, json.dumps(document).encode() + b"\n")

    def _put(self, address: Address, listing: _Listing) -> None:
        self._listings.pop(address, None)
        self._listings[address] = listing
        if len(self._listings) > _MAX_ADDRESSES:
            del self._listings[next(iter(self._listings))]

    def _everyone(self) -> dict[Address, _Listing]:
        own = self._own.addresses
        return self._listings | {address: _Listing(own[0], self._own.name) for address in own}

    def _claims(self) -> dict[str, list[Address]]:
        """A node that is away keeps its name only while no other has it."""
        claims: defaultdict[str, list[Address]] = defaultdict(list)
        for address, listing in self._everyone().items():
            if listing.name and address == listing.node:
                claims[listing.name].append(address)
        own = self._own.addresses
        return {
            name: sorted(n for n in nodes if n in own or self._is_node(n)) or nodes[-1:]
            for name, nodes in claims.items()
        }


def _told_apart(name: str, node: Address, nodes: Iterable[Address], taken: set[str]) -> str:
    def ending(address: Address, parts: int) -> str:
        return "-".join(re.findall(r"\w+", format_address(address))[-parts:])

    for parts in range(1, 9):
        own = ending(node, parts)
        label = f"{name[: 62 - len(own)]}-{own}"
        if label not in taken and all(ending(n, parts) != own for n in nodes if n != node):
            return label
    return f"{node:x}"
