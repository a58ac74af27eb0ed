"""Mesh keys and the key file: one key a line, as 64 hexadecimal digits."""

import re
import secrets
from dataclasses import dataclass, field
from hashlib import blake2s

from dsdvd.text import decode

KEY_SIZE = 32
MAX_KEYS = 4  # Every datagram carries one MAC per key.
MAX_FILE_SIZE = 64 * 1024

_CURE = "make one with 'dsdvctl keygen'"


@dataclass(frozen=True, slots=True)
class Key:
    secret: bytes = field(repr=False)

    @property
    def fingerprint(self) -> str:
        """Safe to show: lets an owner compare keys between nodes."""
        return blake2s(key=self.secret, digest_size=4, person=b"dsdvd-id").hexdigest()


def generate_key() -> str:
    return secrets.token_hex(KEY_SIZE)


def parse_keys(data: bytes) -> list[Key]:
    """Raises ValueError, which never quotes the file: a mistyped key is still a secret."""
    if len(data) > MAX_FILE_SIZE:
        raise ValueError(f"larger than {MAX_FILE_SIZE // 1024} KiB, so not a key file; {_CURE}")
    keys: list[Key] = []
    # Keys are ASCII, so a comment in a legacy code page does no harm.
    for number, line in enumerate(decode(data, "replace").split("\n"), 1):
        # Joining files with cat leaves byte-order marks in the middle.
        text = line.partition("#")[0].replace("\ufeff", "").strip()
        if not text:
            continue
        if problem := _problem(text):
            raise ValueError(
                f"line {number} {problem}; a key is {2 * KEY_SIZE} hexadecimal digits "
                f"on a line of its own: copy it again, or {_CURE}"
            )
        if (key := Key(bytes.fromhex(text))) not in keys:
            keys.append(key)
        if len(keys) > MAX_KEYS:
            raise ValueError(f"line {number}: more than {MAX_KEYS} keys; remove the retired ones")
    if not keys:
        raise ValueError(f"no key in the file; {_CURE}")
    return keys


def _problem(text: str) -> str | None:
    if stray := re.search("[^0-9A-Fa-f]", text):
        return f"has something other than a hexadecimal digit at character {stray.start() + 1}"
    if len(text) != 2 * KEY_SIZE:
        return f"has {len(text)} digits"
    return None
