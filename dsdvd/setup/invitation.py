"""An invitation: one line that carries a cell, a mesh's keys, and an address for a new node.

It is `dsdvd1-`, a JSON object in base 32, `-` and a CRC-32. No editor or mail program has reason to
change such text, and a line that one has wrapped, or put in another case or in RTF, still reads.
One with no cell starts `dsdvd2-`, so that release 1.1.0 asks to be upgraded for it. For
the same reason, one to a private mesh starts `dsdvd3-`. It may lack a cell too.
"""

import base64
import json
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from ipaddress import ip_network
from typing import Any

from dsdvd.daemon.config.groups import entries, read_groups
from dsdvd.members.identity import Credentials
from dsdvd.setup.cell import Cell
from dsdvd.text import decode, to_label
from dsdvd.wire.keys import Key, parse_keys

MAX_SIZE = 64 * 1024
_DAMAGED = "the invitation is cut short or mistyped; copy the whole line again"


@dataclass(frozen=True)
class Admission:
    """A ready identity, so that a node can join while every owner is off."""

    credentials: Credentials
    expulsions: bytes = field(default=b"", repr=False)  # As signed settings.
    moving: bool = False  # The inviter still talks to nodes that are not members,
    unsigned: bool = False  # and even to those with no key.

    def fields(self) -> dict[str, Any]:
        parts = {
            name: base64.b64encode(der).decode() for name, der in vars(self.credentials).items()
        }
        extras = {
            "expelled": self.expulsions.decode(),
            "moving": self.moving,
            "unsigned": self.unsigned,
        }
        return parts | {name: value for name, value in extras.items() if value}

    @classmethod
    def parse(cls, fields: dict[str, Any]) -> "Admission":
        parts = (fields.get(name, "") for name in ("owner", "certificate", "key"))
        credentials = Credentials(*map(base64.b64decode, parts))
        credentials.check()
        expulsions = fields.get("expelled", "").encode()
        return cls(
            credentials, expulsions, bool(fields.get("moving")), bool(fields.get("unsigned"))
        )


@dataclass(frozen=True)
class Invitation:
    cell: Cell | None  # None from a node whose owner sets its interfaces up.
    keys: Sequence[Key] = ()
    ranges: Sequence[str] = ()  # The config's mesh_prefix.
    admission: Admission | None = None  # To a private mesh.
    name: str | None = None  # The new node's, where no certificate gives it.
    multicast: Sequence[str] = field(default_factory=list)  # As the config has it.

    def line(self) -> str:
        extras = {"keys": [key.secret.hex() for key in self.keys], "ranges": list(self.ranges)}
        fields: dict[str, Any] = self.cell.fields() if self.cell else {}
        version = 3 if self.admission else 1 if self.cell else 2
        if self.admission:
            fields["private"] = self.admission.fields()
        if self.name:
            fields["name"] = self.name
        if self.multicast:
            fields["multicast"] = list(self.multicast)
        whole = fields | {name: value for name, value in extras.items() if value or not self.cell}
        data = json.dumps(whole, separators=(",", ":")).encode()
        body = base64.b32encode(data).decode().rstrip("=").lower()
        return f"dsdvd{version}-{body}-{zlib.crc32(data):08x}"


def looks_like_one(text: str) -> bool:
    return bool(re.search(r"dsdvd\d+-[a-z2-7]{32}", text, re.IGNORECASE))


def parse(file: bytes) -> Invitation:
    """Raises ValueError, which never quotes the file: a damaged invitation is still a secret."""
    if len(file) > MAX_SIZE:
        raise ValueError(f"it is larger than {MAX_SIZE // 1024} KiB, so it is not an invitation")
    text = re.sub(r"[\s\\>\ufeff]", "", decode(file, "replace")).lower()
    found = set(re.findall(r"dsdvd(\d{1,4})-([a-z2-7]{8,})(?:-([0-9a-f]{8}))?", text))
    if not found:
        raise ValueError("there is no invitation in it; `sudo dsdvctl invite` on a node prints one")
    if len(found) > 1:
        raise ValueError(f"it holds {len(found)} invitations; each node takes one of its own")
    version, body, check = found.pop()
    if version not in ("1", "2", "3"):
        raise ValueError("the invitation is from a later release; upgrade dsdvd on this node")
    try:
        data = base64.b32decode(body + "=" * (-len(body) % 8), casefold=True)
    except ValueError:
        raise ValueError(_DAMAGED) from None
    if check != f"{zlib.crc32(data):08x}":
        raise ValueError(_DAMAGED)
    try:
        fields = json.loads(data)
        keys = parse_keys("\n".join(fields["keys"]).encode()) if fields.get("keys") else []
        ranges = [str(ip_network(str(prefix))) for prefix in fields.get("ranges", ())]
        admission = Admission.parse(fields.get("private", {})) if version == "3" else None
        has_cell = version == "1" or (admission and "address" in fields)
        name = to_label(str(fields["name"])) if "name" in fields else None
        groups = [*entries(read_groups(fields.get("multicast", [])))]
        return Invitation(
            Cell.parse(fields) if has_cell else None, keys, ranges, admission, name, groups
        )
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"the invitation cannot be used: {error}") from None
