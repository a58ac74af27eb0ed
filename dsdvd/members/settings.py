"""What the owner has decided for the whole mesh. No I/O.

Two nodes may hold the owner's key, and sign while they cannot hear each other. So settings never
replace each other: they merge, in any order, to the same result. Members and expulsions only
accumulate, and of two values for a field, the one that was set at the higher number stands.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2s
from typing import Any

from dsdvd.members.identity import IDENTITY, Member
from dsdvd.protocol.addresses import Address, format_address, parse_address
from dsdvd.wire.keys import Key

_SECRET = re.compile("[0-9a-f]{32}")


def canonical(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), sort_keys=True, allow_nan=False)


def owner_field(identity: str) -> str:
    """True while that member holds the owner's key."""
    return f"owner {identity}"


@dataclass(frozen=True)
class Settings:
    number: int = 0
    members: Mapping[str, Member] = field(default_factory=dict)  # All that were ever invited.
    expelled: Mapping[str, str] = field(default_factory=dict, repr=False)  # Each with a secret.
    # Later releases extend these, which every node merges and passes on, understood or not.
    fields: Mapping[str, tuple[int, str]] = field(default_factory=dict)  # When set, and as JSON.

    def get(self, name: str) -> Any:
        return json.loads(self.fields[name][1]) if name in self.fields else None

    def holder(self, address: Address) -> Member | None:
        """Who was given this address; an expelled member only if no other was."""
        return self._holders.get(address)

    @cached_property
    def _holders(self) -> dict[Address, Member]:
        members = sorted(self.members.values(), key=lambda one: one.identity not in self.expelled)
        return {address: member for member in members for address in member.addresses}

    @property
    def routing_key(self) -> Key | None:
        """Made of every expulsion's secret, so each expelled node lacks a part: its own."""
        secrets = bytes.fromhex("".join(sorted(self.expelled.values())))
        return Key(blake2s(secrets, person=b"dsdvd-rk").digest()) if secrets else None

    @cached_property
    def digest(self) -> bytes:
        return blake2s(self.text().encode(), digest_size=8).digest()

    def merged(self, other: "Settings") -> "Settings":
        def union(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
            both = ours.keys() & theirs.keys()
            return {**ours, **theirs, **{name: max(ours[name], theirs[name]) for name in both}}

        return Settings(
            max(self.number, other.number),
            {**other.members, **self.members},  # An identity is random, and is issued once.
            union(self.expelled, other.expelled),
            union(self.fields, other.fields),
        )

    def covers(self, other: "Settings") -> bool:
        return self.merged(other) == self

    def text(self) -> str:
        members = {
            identity: [member.name, [*map(format_address, member.addresses)]]
            for identity, member in self.members.items()
        }
        fields = {name: [number, self.get(name)] for name, (number, _) in self.fields.items()}
        return canonical(
            {"number": self.number, "members": members, "expelled": self.expelled, "fields": fields}
        )

    @classmethod
    def parse(cls, text: str) -> "Settings":
        """Raises ValueError, which quotes nothing."""
        try:
            found = json.loads(text)
            members = {
                _matching(IDENTITY, identity): Member(
                    identity,
                    None if name is None else _typed(str, name),
                    tuple(parse_address(_typed(str, one)) for one in addresses),
                )
                for identity, (name, addresses, *_) in found["members"].items()
            }
            expelled = {
                _matching(IDENTITY, identity): _matching(_SECRET, secret)
                for identity, secret in found["expelled"].items()
            }
            fields = {
                name: (_count(number), canonical(value))
                for name, (number, value, *_) in found["fields"].items()
            }
            return cls(_count(found["number"]), members, expelled, fields)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise ValueError("the settings are damaged") from None


def _typed(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError
    return value


def _count(value: Any) -> int:
    if not 0 <= _typed(int, value) < 1 << 62:
        raise ValueError
    return int(value)


def _matching(pattern: re.Pattern[str], text: str) -> str:
    if not pattern.fullmatch(text):
        raise ValueError
    return text
