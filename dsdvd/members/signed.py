"""Settings as they are stored and sent: one line each, of a signature in base 64 and JSON."""

import base64
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from pathlib import Path

from dsdvd.members import openssl
from dsdvd.members.settings import Settings

MAX_LINE = 128 * 1024
MAX_LINES = 8  # Signed by different owners, none of whom had heard from the others.
MAX_SIZE = MAX_LINES * (MAX_LINE + 1)
_PURPOSE = b"dsdvd settings\n"  # The same key signs certificates.


def sign(owner_key: bytes, settings: Settings) -> bytes:
    """Raises ValueError and OpensslError."""
    text = settings.text().encode()
    line = base64.b64encode(openssl.sign(owner_key, _PURPOSE + text)) + b" " + text
    if len(line) > MAX_LINE:
        raise ValueError(f"the mesh's settings would be larger than {MAX_LINE // 1024} KiB")
    return line


def read_file(path: Path) -> bytes:
    """Empty if there is none. Raises OSError."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_SIZE + 1)
    except FileNotFoundError:
        return b""


@dataclass(frozen=True)
class Signed:
    """The lines that one owner's key has signed, less those that another line covers."""

    owner: bytes  # Its certificate.
    lines: Mapping[bytes, Settings] = field(default_factory=dict, repr=False)

    @cached_property
    def settings(self) -> Settings:
        return reduce(Settings.merged, self.lines.values(), Settings())

    @property
    def data(self) -> bytes:
        return b"".join(line + b"\n" for line in sorted(self.lines))

    def adding(self, data: bytes) -> "Signed":
        """Runs openssl for each new line. Raises ValueError and OpensslError."""
        lines, new = dict(self.lines), data.splitlines()
        if len(new) > MAX_LINES or any(len(line) > MAX_LINE for line in new):
            raise ValueError("the settings are too large")
        for line in new:
            if line not in lines:
                lines[line] = self._checked(line)
        kept = _uncovered(lines.items())
        return self if kept.keys() == self.lines.keys() else Signed(self.owner, kept)

    def _checked(self, line: bytes) -> Settings:
        signature, _, text = line.partition(b" ")
        if not openssl.is_signed(self.owner, _PURPOSE + text, base64.b64decode(signature)):
            raise ValueError("the settings are not signed by this mesh's owner")
        return Settings.parse(text.decode())


def _uncovered(lines: Iterable[tuple[bytes, Settings]]) -> dict[bytes, Settings]:
    kept: dict[bytes, Settings] = {}
    for line, settings in lines:
        if not any(other.covers(settings) for other in kept.values()):
            kept = {key: other for key, other in kept.items() if not settings.covers(other)}
            kept[line] = settings
    if len(kept) > MAX_LINES:
        raise ValueError(f"more than {MAX_LINES} owners have signed at once")
    return kept
