"""The node's config and key. They are the owner's, so only what was asked for changes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dsdvd.client.control import Client, CommandError
from dsdvd.daemon.config.model import DEFAULT_SOCKET
from dsdvd.daemon.config.toml import read_toml
from dsdvd.setup import editing
from dsdvd.setup.host import Host, read
from dsdvd.setup.layout import CONFIG, KEY, USER
from dsdvd.text import decode
from dsdvd.wire.keys import MAX_FILE_SIZE, Key, parse_keys

_HEADER = "# See dsdvd.toml(5). To apply: sudo systemctl reload dsdvd\n"


def read_keys(path: Path) -> list[Key]:
    try:
        with path.open("rb") as file:
            return parse_keys(file.read(MAX_FILE_SIZE + 1))
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise CommandError(f"{path}: {error}") from None


def key_path(config: Mapping[str, Any]) -> Path:
    return CONFIG.parent / str(config.get("key_file", KEY))


def client(config: Mapping[str, Any], wait: float = 0) -> Client:
    path = CONFIG.parent / str(config.get("socket", DEFAULT_SOCKET))
    return Client(str(path), Client.timeout + wait)


def read_config() -> dict[str, Any]:
    """Empty if there is none."""
    try:
        return read_toml(CONFIG) if CONFIG.exists() else {}
    except ValueError as error:
        raise CommandError(f"{CONFIG}: {error}: mend it, then run this again") from None


def listed(config: Mapping[str, Any], key: str) -> list[str]:
    value = config.get(key, [])
    return list(map(str, value if isinstance(value, list | dict) else [value]))


def interfaces_in(config: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys([*listed(config, "interfaces"), *listed(config, "interface")]))


def edited_config(changes: Mapping[str, object]) -> str | None:
    """The config with these top-level keys set, or removed if None, and its comments kept."""
    if not changes:
        return None
    text = decode(CONFIG.read_bytes()) if CONFIG.exists() else _HEADER
    for key, value in changes.items():
        try:
            text = editing.with_key(text, key, value)
        except ValueError:
            line = editing.line(key, value).strip()
            task = f"remove {key} from" if value is None else f"put {line} in"
            raise CommandError(f"cannot edit {CONFIG} safely: first {task} it yourself") from None
    return text


def write_keys(host: Host, path: Path, keys: Sequence[Key]) -> None:
    """Another mesh's keys are kept beside it. The group may use dsdvctl, but not read either."""
    text = "".join(f"{key.secret.hex()}\n" for key in keys)
    if (old := read(path)) not in (None, text):
        kept = path.with_name(f"{path.name}.old")
        host.write(kept, f"{old.rstrip()}\n{read(kept) or ''}", 0o600)
    host.write(path, text, 0o600, USER)
