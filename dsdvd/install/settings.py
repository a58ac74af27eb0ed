"""The node's configuration and key: written once, and the owner's from then on."""

import argparse
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsdvd.install.host import Host, InstallError, execute, say
from dsdvd.install.layout import CONFIG, KEY, USER

MAX_KEY_FILE = 1 << 16
KEY_LINE = f'key_file = "{KEY}"\n'


def _read_text(path: Path, limit: int = -1) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit)
        if len(data) == limit:
            raise InstallError(f"{path} is too large to be a key file")
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InstallError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InstallError(f"{path} is not UTF-8 text") from None


def read_config() -> dict[str, Any] | None:
    if not CONFIG.exists():
        return None
    try:
        return tomllib.loads(_read_text(CONFIG))
    except tomllib.TOMLDecodeError as error:
        raise InstallError(f"{CONFIG}: {error}: mend it, then run this again") from None


def interfaces_in(config: dict[str, Any]) -> list[str]:
    listed, tables = config.get("interfaces", []), config.get("interface", {})
    names = listed if isinstance(listed, list) else [listed]
    return list(dict.fromkeys(map(str, [*names, *(tables if isinstance(tables, dict) else [])])))


@dataclass(frozen=True)
class Settings:
    """What the command line asks for, reconciled with what the node has."""

    existing: dict[str, Any] | None
    interfaces: list[str]
    mesh_prefix: str | None
    wants_key: bool
    key: str | None

    @classmethod
    def plan(cls, options: argparse.Namespace) -> "Settings":
        config = read_config()
        interfaces = [options.interface or "wlan0"] if config is None else interfaces_in(config)
        prefix = str(options.mesh_prefix) if options.mesh_prefix else None
        if config is not None:
            cure = f"{CONFIG} is kept as it is, so first"
            if options.interface and options.interface not in interfaces:
                raise InstallError(f"{cure} add {options.interface} to its `interfaces`")
            if prefix and prefix not in str(config.get("mesh_prefix")):
                raise InstallError(f'{cure} set mesh_prefix = "{prefix}" in it')
        key = _read_text(options.key_file, MAX_KEY_FILE) if options.key_file else None
        if key is not None:
            if not key.strip():
                raise InstallError(f"{options.key_file} is empty: `dsdvctl keygen` makes a key")
            current = CONFIG.parent / str((config or {}).get("key_file", KEY))
            if current.exists() and _key_lines(_read_text(current)) != _key_lines(key):
                raise InstallError(
                    f"{current} holds other keys than {options.key_file}, and is kept: "
                    "docs/security.md tells how to change keys without losing the node"
                )
        return cls(config, interfaces, prefix, options.new_key or key is not None, key)

    @property
    def adds_key(self) -> bool:
        return self.wants_key and "key_file" not in (self.existing or {})

    def write(self, host: Host, release: Path) -> None:
        if self.existing is None:
            host.write(CONFIG, self._first_config())
        elif self.adds_key:
            # At the top, where it can't fall inside a table.
            host.write(CONFIG, KEY_LINE + _read_text(CONFIG))
        else:
            say(f"keep {CONFIG}")
        path = CONFIG.parent / str((self.existing or {}).get("key_file", KEY))
        if self.wants_key and not path.exists():
            key = self.key or ("" if host.dry_run else execute(release / "bin/dsdvctl", "keygen"))
            # Not for the group, whose members may use dsdvctl but not read the key.
            host.write(path, key, 0o600, USER)

    def _first_config(self) -> str:
        text = "# See dsdvd(8) and docs/configuration.md. To apply: sudo systemctl reload dsdvd\n"
        text += f'interfaces = ["{self.interfaces[0]}"]\n'
        if self.mesh_prefix:
            text += f'mesh_prefix = "{self.mesh_prefix}"\n'
        return text + (KEY_LINE if self.wants_key else "")


def _key_lines(text: str) -> set[str]:
    return {line.partition("#")[0].strip() for line in text.splitlines()} - {""}
