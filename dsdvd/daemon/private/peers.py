"""The members whose WireGuard keys this node has, and the file that a restart finds them in."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dsdvd.files import replace_file
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import Address, Prefix, format_prefix, parse_prefix

_VERSION = 1


@dataclass(slots=True)
class Peer:
    member: Member
    key: bytes
    claimed: frozenset[Address]  # Those that it says it has, certified or not.
    told: frozenset[Address]  # Ours, as it last heard them.
    usable_at: float = 0.0


@dataclass
class Peers:
    """The file belongs on a memory file system: after a boot, the keys are of no use."""

    path: Path
    by_identity: dict[str, Peer] = field(default_factory=dict)
    origins: dict[Prefix, Address] = field(default_factory=dict)  # An adopted route names none.
    open_nodes: set[Address] = field(default_factory=set)  # Found not to be members yet.
    _saved: bytes = b""

    def add(self, peer: Peer) -> None:
        """In place of any that has its identity, its key or an address of its certificate."""
        self.by_identity = {
            identity: other
            for identity, other in self.by_identity.items()
            if other.key != peer.key and {*other.member.addresses}.isdisjoint(peer.member.addresses)
        } | {peer.member.identity: peer}
        self.open_nodes -= peer.claimed

    def save(self) -> None:
        """A failure costs only new swaps after a restart."""
        peers = [
            {
                "identity": peer.member.identity,
                "name": peer.member.name,
                "certified": [*map(format_prefix, peer.member.addresses)],
                "key": peer.key.hex(),
                "claimed": sorted(map(format_prefix, peer.claimed)),
                "told": sorted(map(format_prefix, peer.told)),
            }
            for peer in self.by_identity.values()
        ]
        document = {
            "version": _VERSION,
            "peers": peers,
            "origins": [[*map(format_prefix, pair)] for pair in self.origins.items()],
            "open": sorted(map(format_prefix, self.open_nodes)),
        }
        if (data := json.dumps(document).encode()) != self._saved:
            with suppress(OSError):
                replace_file(self.path, data, mode=0o600, durable=False)
                self._saved = data

    def load(self) -> None:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            document = json.loads(self.path.read_bytes())
            if document["version"] != _VERSION:
                return
            peers = [
                Peer(
                    Member(one["identity"], one["name"], (*map(parse_prefix, one["certified"]),)),
                    bytes.fromhex(one["key"]),
                    frozenset(map(parse_prefix, one["claimed"])),
                    frozenset(map(parse_prefix, one["told"])),
                )
                for one in document["peers"]
            ]
            self.by_identity = {peer.member.identity: peer for peer in peers}
            self.origins = {parse_prefix(p): parse_prefix(at) for p, at in document["origins"]}
            self.open_nodes = set(map(parse_prefix, document["open"]))
