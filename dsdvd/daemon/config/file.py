"""Reads and checks the TOML file, the command line's overrides and the key file."""

import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from difflib import get_close_matches
from pathlib import Path
from types import MappingProxyType
from typing import Any

from dsdvd.daemon.config import values
from dsdvd.daemon.config.groups import read_groups
from dsdvd.daemon.config.model import Config, ConfigError, InterfaceConfig
from dsdvd.daemon.config.toml import MAX_FILE_SIZE, parse_toml
from dsdvd.daemon.config.values import Reader, boolean, choice, duration, number, several, show
from dsdvd.members.layout import ROUTING_KEY
from dsdvd.protocol.addresses import family_of, length_of
from dsdvd.protocol.settings import PROFILES, Settings
from dsdvd.wire.keys import parse_keys

__all__ = ["KEYS", "MAX_FILE_SIZE", "load_config", "parse_config"]

MAX_INTERFACES = 32
MAX_TARGETS = 8
_MAX_SOCKET_PATH = 107  # sun_path, less its terminator.

_INTERFACE_KEYS: dict[str, Reader] = {
    "cost": number(1, 1000),
    "hello_interval": duration(0.05, 600),
    "fast_liveness": boolean,
    "shaping": boolean,
    "bitrate": number(0.05, 100_000),
    "ipv4": boolean,
    "ipv6": boolean,
}
_METRICS_KEYS: dict[str, Reader] = {"listen": values.listen_address}
KEYS: dict[str, Reader] = {
    "interfaces": several(values.interface_name, MAX_INTERFACES),
    "name": values.node_name,
    "answer_questions": boolean,
    "resolver_dir": values.path,
    "profile": choice(*PROFILES),
    "wire": choice("native", "ns3"),
    "mesh_prefix": several(values.routable_prefix),
    "ipv6": choice(True, False, "auto"),
    "key_file": values.path,
    "auth": choice("required", "optional"),
    "private": choice(True, False, "optional"),
    "identity_dir": values.path,
    "announce": several(values.routable_prefix),
    "announce_default": choice(True, False, "if-uplink"),
    "accept_default": boolean,
    "relay_default": boolean,
    "clients": several(values.interface_name, MAX_INTERFACES),
    "uplink": values.interface_name,
    "uplink_check": several(values.target, MAX_TARGETS),
    "accept_allow": several(values.prefix),
    "accept_deny": several(values.prefix),
    "offer_allow": several(values.prefix),
    "offer_deny": several(values.prefix),
    "redistribute": several(values.prefix),
    "redistribute_protocols": several(values.route_protocol),
    "multicast": read_groups,
    "multicast_rate": number(10, 100_000, whole=True),
    "kernel_table": values.table,
    "kernel_protocol": values.own_protocol,
    "kernel_metric": number(1, 0xFFFF_FFFF, whole=True),
    "socket": values.path,
    "state_dir": values.path,
    "history": boolean,
    "log_format": choice("text", "json"),
    "log_level": choice("debug", "info", "warning", "error"),
    "metric": choice("loss", "hops"),
    "update_interval": duration(0.05, 3600),
    "hello_interval": _INTERFACE_KEYS["hello_interval"],
    "hold_time": duration(0.1, 10_800),
    "settling_time": duration(0, 600),
    "weighted_settling": boolean,
    "settling_weight": number(0, 1),
    "aggregation": boolean,
    "aggregation_time": duration(0, 60),
    "probe_timeout": duration(0.1, 3),
    "queue": boolean,
    "queue_per_destination": number(1, 10_000, whole=True),
    "queue_packets": number(1, 100_000, whole=True),
    "queue_bytes": number(1500, 1 << 30, whole=True),
    "queue_time": duration(0.05, 3600),
    "max_neighbors": number(1, 10_000, whole=True),
    "max_destinations": number(1, 1_000_000, whole=True),
    "max_requests": number(1, 1_000_000, whole=True),
}
_PATHS = {"identity_dir", "key_file", "socket", "state_dir", "resolver_dir"}
_HOLD_PERIODS = 3


def load_config(
    path: Path | None, overrides: Mapping[str, object] = MappingProxyType({}), text: bytes = b""
) -> Config:
    """`overrides` are flags, under their config keys; `--announce` adds to the file's list.

    `text` stands in for what the file holds.
    """
    found: dict[str, Any] = {}
    if path is not None:
        try:
            text = text or _read(path, "config file")[0]
            found = {**parse_config(text), "text": text}
        except ValueError as error:
            raise ConfigError(f"{_printable(path)}: {error}") from None
        found.setdefault("identity_dir", "identity")
        for key in found.keys() & _PATHS:
            found[key] = path.parent / found[key]
    for key, value in overrides.items():
        try:
            parsed: Any = KEYS[key](value)
        except ValueError as error:
            flag = "interface" if key == "interfaces" else "--" + key.replace("_", "-")
            raise ConfigError(f"{flag}: {error}") from None
        found[key] = (*found.get(key, ()), *parsed) if key == "announce" else parsed
    found["doubts"] = (*found.get("doubts", ()), *values.doubts(overrides))
    config = _assemble(path, found)
    _check(config, found)
    return _with_keys(config)


def parse_config(data: bytes) -> dict[str, Any]:
    """Each key's checked value. Raises ValueError."""
    document = parse_toml(data)
    interfaces = _table(document.pop("interface", {}), "interface", "[interface.wlan0]")
    metrics = _table(document.pop("metrics", {}), "metrics", "[metrics]")
    if len(interfaces) > MAX_INTERFACES:
        raise ValueError(
            f"{len(interfaces)} [interface.NAME] tables are too many; use at most {MAX_INTERFACES}"
        )
    found = _read_keys(document, KEYS, "")
    found["doubts"] = tuple(values.doubts(document))
    found["metrics_listen"] = _read_keys(metrics, _METRICS_KEYS, "metrics.").get("listen")
    found["interface"] = {}
    for name, table in interfaces.items():
        place = f"interface.{values.interface_name(name)}"
        options = _table(table, place, "[interface.wlan0]")
        found["interface"][name] = InterfaceConfig(
            **_read_keys(options, _INTERFACE_KEYS, place + ".")
        )
        if name not in found.get("interfaces", interfaces):
            raise ValueError(f"[{place}] is not in use; add it to interfaces, or remove it")
    return found


def _table(value: object, place: str, example: str) -> dict[str, object]:
    if not isinstance(value, dict):
        hint = ', or list them as interfaces = ["wlan0"]' if place == "interface" else ""
        raise ValueError(f"{place} must be a table; start one with a line like {example}{hint}")
    return value


def _read_keys(
    table: Mapping[str, object], readers: Mapping[str, Reader], place: str
) -> dict[str, Any]:
    found = {}
    for key, value in table.items():
        if key not in readers:
            if place and key in KEYS:
                cure = "move it above the first [table] line"
            elif close := get_close_matches(key[:64].lower(), readers, 1):
                cure = f"did you mean {close[0]!r}?"
            else:
                cure = "remove it, or see 'man dsdvd.toml' for the keys"
            raise ValueError(f"unknown key {show(place + key)}; {cure}")
        try:
            found[key] = readers[key](value)
        except ValueError as error:
            raise ValueError(f"{place}{key}: {error}") from None
    return found


def _assemble(path: Path | None, found: Mapping[str, Any]) -> Config:
    rest = dict(found)
    tuning = {item.name: rest.pop(item.name) for item in fields(Settings) if item.name in rest}
    rest.setdefault("profile", "classic" if rest.get("wire") == "ns3" else "default")
    rest.setdefault("interfaces", tuple(rest.get("interface", ())))
    settings = replace(PROFILES[rest["profile"]], **tuning)
    config = Config(path=path, settings=settings, **rest)
    if "hold_time" not in tuning:
        hold_time = _HOLD_PERIODS * _longest_silence(config)[1]
        if config.profile == "default":
            hold_time = max(hold_time, settings.hold_time)
        config = replace(config, settings=replace(settings, hold_time=hold_time))
    return config


def _longest_silence(config: Config) -> tuple[str, float]:
    if config.profile == "classic":
        return "update_interval", config.settings.update_interval
    intervals = [options.hello_interval or 0 for options in config.interface.values()]
    return "hello_interval", max([config.settings.hello_interval, *intervals])


def _check(config: Config, found: Mapping[str, Any]) -> None:
    """Rules that span several keys."""
    if not config.interfaces:
        raise ConfigError(
            "no interface given; name one, as in 'dsdvd wlan0' or interfaces = [\"wlan0\"]"
        )
    key, interval = _longest_silence(config)
    if config.settings.hold_time < 2 * interval:
        raise ConfigError(
            f"hold_time is less than twice {key}, so routes would keep expiring; "
            f"use {_HOLD_PERIODS * interval:g} or more"
        )
    if "auth" in found and config.key_file is None:
        raise ConfigError("auth is set, but there is no key; set key_file, or remove auth")
    if config.private and config.key_file is None:
        raise ConfigError("private is set, but there is no routing key; set key_file")
    if config.private is True and config.auth == "optional":
        raise ConfigError('auth = "optional" would let strangers route a private mesh; remove it')
    if len(os.fsencode(config.socket)) > _MAX_SOCKET_PATH:
        raise ConfigError(f"socket: the path is too long; use at most {_MAX_SOCKET_PATH} bytes")
    if any(length_of(prefix) == 0 for prefix in config.mesh_prefix):
        raise ConfigError("mesh_prefix: /0 would capture all traffic; use the mesh's own range")
    uses_ipv6 = any(family_of(prefix) == 6 for prefix in (*config.mesh_prefix, *config.announce))
    if uses_ipv6 and config.ipv6 is False:
        raise ConfigError("ipv6 is false, but an IPv6 prefix is configured; remove one of the two")
    if config.wire == "ns3":
        for what, used in {
            "the default profile": config.profile != "classic",
            "keys (key_file)": config.key_file,
            "networks (announce, redistribute)": config.announce or config.redistribute,
            "default routes": config.announce_default
            or config.accept_default
            or config.relay_default,
            "IPv6": uses_ipv6 or config.ipv6 is True,
            "link costs": config.settings.metric != "hops"
            or any(options.cost != 1 for options in config.interface.values()),
        }.items():
            if used:
                raise ConfigError(
                    f"the ns3 wire format cannot carry {what}; "
                    'remove that setting, or use wire = "native"'
                )


def _with_keys(config: Config) -> Config:
    if config.key_file is None:
        return config
    data, mode = _read(config.key_file, "key file")
    try:
        keys = tuple(parse_keys(data))
    except ValueError as error:
        raise ConfigError(f"{_printable(config.key_file)}: {error}") from None
    if config.private:
        with suppress(ConfigError, ValueError):  # The daemon writes it anew from the settings.
            keys = tuple(parse_keys(_read(config.state_dir / ROUTING_KEY, "key file")[0]))
    return replace(config, keys=keys, key_file_exposed=bool(mode & (stat.S_IROTH | stat.S_IWOTH)))


def _read(path: Path, what: str) -> tuple[bytes, int]:
    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_SIZE + 1), os.fstat(file.fileno()).st_mode
    except OSError as error:
        denied = isinstance(error, PermissionError)
        cure = "let the daemon's user read it" if denied else "check the path"
        raise ConfigError(
            f"cannot read the {what} {_printable(path)}: {error.strerror}; {cure}"
        ) from None


def _printable(path: Path) -> str:
    return str(path) if str(path).isprintable() else ascii(str(path))
