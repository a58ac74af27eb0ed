"""A node's own settings in one file: which files those are, and the format, which is JSON."""

import json
import os
import socket
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dsdvd import __version__
from dsdvd.client.control import CommandError
from dsdvd.members import layout as members
from dsdvd.moves.plan import FIELD
from dsdvd.setup import private, settings, sharing
from dsdvd.setup.host import read
from dsdvd.setup.layout import CONFIG, UNDO, UNITS, USER

MAX_SIZE = 16 << 20
SUFFIX = ".backup"
_FORMAT = "dsdvd_backup"
_DROP_INS = "dsdvd*.service.d/*.conf"
_PASSING = (UNDO.name, "invitation")


@dataclass(frozen=True)
class File:
    text: str
    mode: int
    daemon_owns: bool
    daemon_group: bool


@dataclass(frozen=True)
class Backup:
    host_name: str
    files: Mapping[Path, File]

    def text(self) -> str:
        files = {str(path): asdict(file) for path, file in self.files.items()}
        fields = {_FORMAT: 1, "release": __version__, "host_name": self.host_name, "files": files}
        return json.dumps(fields, indent=1) + "\n"

    def table(self, path: Path) -> dict[str, Any]:
        """Of a TOML file. Raises ValueError."""
        return tomllib.loads(self.files[path].text.lstrip("\ufeff")) if path in self.files else {}


def _named_by(config: Mapping[str, Any]) -> Iterator[Path]:
    """Those that may lie outside the config's folder. Sequence numbers must not be brought back."""
    identity, state = private.folders(config)
    yield from (settings.key_path(config), *sharing.FILES)
    yield from (state / name for name in (members.SETTINGS, members.ROUTING_KEY, FIELD))
    yield from (identity / name for name in private.FILES)


def _belongs(path: Path, config: Mapping[str, Any]) -> bool:
    if path in set(_named_by(config)):
        return True
    if ".." in path.parts or path.name.startswith(".") or path.suffix == SUFFIX:
        return False
    if path.is_relative_to(CONFIG.parent):
        return path != CONFIG.parent and path.name not in _PASSING
    return path.parent.parent == UNITS and path.match(_DROP_INS)


def gather() -> Backup:
    try:
        config = settings.read_config()
    except CommandError:  # Then it is all the more worth keeping.
        config = {}
    files = {}
    for path in sorted({*CONFIG.parent.rglob("*"), *UNITS.glob(_DROP_INS), *_named_by(config)}):
        if path.is_file() and _belongs(path, config):
            if path.stat().st_size > MAX_SIZE or (text := read(path)) is None:
                raise CommandError(f"{path} cannot be read, or is too large for a backup")
            mode = path.stat().st_mode & 0o777
            files[path] = File(text, mode, path.owner() == USER, path.group() == USER)
    return Backup(socket.gethostname(), files)


def write(backup: Backup, path: Path) -> None:
    if len(text := backup.text()) > MAX_SIZE:
        raise CommandError(f"{CONFIG.parent} holds more than {MAX_SIZE >> 20} MiB")
    try:
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            try:
                print(text, end="", file=file, flush=True)
                os.fsync(file.fileno())
            except OSError:
                path.unlink()
                raise
    except FileExistsError:
        raise CommandError(f"{path} exists, and a backup is never overwritten") from None
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None


def parse(data: bytes) -> Backup:
    """Raises ValueError, which never quotes the file, since that holds keys."""
    if len(data) > MAX_SIZE:
        raise ValueError(f"it is larger than {MAX_SIZE >> 20} MiB, so it is not a backup")
    try:
        found = json.loads(data)
    except (ValueError, RecursionError):
        found = None
    match found:
        case {"dsdvd_backup": 1, "host_name": str(host_name), "files": dict(files)}:
            backup = Backup(host_name, {Path(name): _file(file) for name, file in files.items()})
        case {"dsdvd_backup": int(number)} if number > 1:
            raise ValueError("it is from a later release; upgrade dsdvd on this node")
        case _:
            raise ValueError("it is cut short, or was not made by `dsdvctl backup`")
    try:
        config = backup.table(CONFIG)
    except (ValueError, RecursionError):
        config = {}
    if not config:
        raise ValueError(f"it holds no {CONFIG.name} that can be read")
    if stray := next((path for path in backup.files if not _belongs(path, config)), None):
        raise ValueError(f"{str(stray)[:200]!r} is not one of dsdvd's settings")
    return backup


def _file(fields: object) -> File:
    match fields:
        case {"text": str(text), "mode": int(mode), **rest}:
            text.encode(errors="surrogateescape")
            return File(
                text, mode & 0o777, bool(rest.get("daemon_owns")), bool(rest.get("daemon_group"))
            )
    raise ValueError("it is damaged")
