"""The node's configuration and key: written once, and the owner's from then on."""

import argparse
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsdvd.install.host import Host, InstallError, say
from dsdvd.install.layout import CONFIG, KEY, USER
from dsdvd.text import decode
from dsdvd.wire.keys import MAX_FILE_SIZE, Key, generate_key, parse_keys

KEY_LINE = f'key_file = "{KEY}"\n'


def _read_keys(path: Path) -> list[Key]:
    try:
        with path.open("rb") as file:
            return parse_keys(file.read(MAX_FILE_SIZE + 1))
    except OSError as error:
        raise InstallError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InstallError(f"{path}: {error}") from None


def _key_path(config: dict[str, Any] | None) -> Path:
    return CONFIG.parent / str((config or {}).get("key_file", KEY))


def read_config() -> dict[str, Any] | None:
    if not CONFIG.exists():
        return None
    try:
        return tomllib.loads(decode(CONFIG.read_bytes()))
    except ValueError as error:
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
    keys: list[Key]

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
        keys = _read_keys(options.key_file) if options.key_file else []
        current = _key_path(config)
        if keys and current.exists() and not set(keys) <= set(_read_keys(current)):
            raise InstallError(
                f"{current} holds other keys than {options.key_file}, and is kept: "
                "docs/security.md tells how to change keys without losing the node"
            )
        return cls(config, interfaces, prefix, options.new_key or bool(keys), keys)

    @property
    def adds_key(self) -> bool:
        return self.wants_key and "key_file" not in (self.existing or {})

    def write(self, host: Host) -> None:
        if self.existing is None:
            host.write(CONFIG, self._first_config())
        elif self.adds_key:
            # At the top, where it can't fall inside a table.
            host.write(CONFIG, KEY_LINE + decode(CONFIG.read_bytes()))
        else:
            say(f"keep {CONFIG}")
        path = _key_path(self.existing)
        if self.wants_key and not path.exists():
            lines = [key.secret.hex() for key in self.keys] or [generate_key()]
            # Not for the group, whose members may use dsdvctl but not read the key.
            host.write(path, "\n".join(lines) + "\n", 0o600, USER)

    def _first_config(self) -> str:
        text = "# See dsdvd.toml(5). To apply: sudo systemctl reload dsdvd\n"
        text += f'interfaces = ["{self.interfaces[0]}"]\n'
        if self.mesh_prefix:
            text += f'mesh_prefix = "{self.mesh_prefix}"\n'
        return text + (KEY_LINE if self.wants_key else "")
