"""A checked configuration, and its defaults."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.airtime import BROADCAST_BITRATE
from dsdvd.protocol.settings import Settings
from dsdvd.wire.keys import Key

DEFAULT_SOCKET = Path("/run/dsdvd/dsdvd.sock")
DEFAULT_STATE_DIR = Path("/var/lib/dsdvd")


class ConfigError(Exception):
    """One line that gives the cause and the cure."""


class StartError(Exception):
    """The same, when the fault is the host's and not the configuration's."""


@dataclass(frozen=True, slots=True)
class InterfaceConfig:
    cost: float = 1.0
    hello_interval: float | None = None
    fast_liveness: bool = True
    bitrate: float = BROADCAST_BITRATE / 1e6
    ipv4: bool = True
    ipv6: bool = True


@dataclass(frozen=True, slots=True)
class Config:
    path: Path | None = None
    interfaces: tuple[str, ...] = ()
    interface: Mapping[str, InterfaceConfig] = field(default_factory=dict)
    profile: str = "default"
    wire: Literal["native", "ns3"] = "native"
    settings: Settings = field(default_factory=Settings)
    mesh_prefix: tuple[Prefix, ...] = ()
    ipv6: bool | Literal["auto"] = "auto"

    key_file: Path | None = None
    keys: tuple[Key, ...] = ()
    key_file_exposed: bool = False
    auth: Literal["required", "optional"] = "required"

    announce: tuple[Prefix, ...] = ()
    announce_default: bool | Literal["if-uplink"] = False
    accept_default: bool = False
    accept_allow: tuple[Prefix, ...] | None = None
    accept_deny: tuple[Prefix, ...] = ()
    offer_allow: tuple[Prefix, ...] | None = None
    offer_deny: tuple[Prefix, ...] = ()
    redistribute: tuple[Prefix, ...] = ()
    redistribute_protocols: tuple[int, ...] | None = None

    kernel_table: int = 254
    kernel_protocol: int = 169
    kernel_metric: int = 2048  # Above an uplink's usual metric, so that adding one never clashes.

    socket: Path = DEFAULT_SOCKET
    state_dir: Path = DEFAULT_STATE_DIR
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    metrics_listen: tuple[str, int] | None = None

    def options(self, interface: str) -> InterfaceConfig:
        return self.interface.get(interface) or InterfaceConfig()
