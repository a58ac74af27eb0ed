"""A checked configuration, and its defaults."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from dsdvd.protocol.addresses import Prefix
from dsdvd.protocol.airtime import BROADCAST_BITRATE
from dsdvd.protocol.settings import Settings
from dsdvd.wire.keys import Key
from dsdvd.wire.ports import Group

SYSTEM_CONFIG = Path("/etc/dsdvd/dsdvd.toml")
DEFAULT_IDENTITY_DIR = SYSTEM_CONFIG.with_name("identity")
TUNNEL, TUNNEL_PORT = "wg-dsdvd", 26272  # A private mesh's WireGuard interface, and its UDP port.
TUNNEL_TABLE, CLEAR_TABLE = TUNNEL_TABLES = 26272, 26273  # See `private.steering`.
DEFAULT_SOCKET = Path("/run/dsdvd/dsdvd.sock")
DEFAULT_STATE_DIR = Path("/var/lib/dsdvd")
# What the daemon and dsdvd-host agree on.
LISTENER = "127.0.0.153"  # The address of the node's dnsmasq.
RELAYED_MARK = 26269  # The firewall's, for packets that neither answer this host nor are for it.


class ConfigError(Exception):
    """One line that gives the cause and the cure."""


class StartError(Exception):
    """The same, when the fault is the host's and not the configuration's."""


class Target(NamedTuple):
    """It is pinged, unless it has a port to connect to."""

    host: str
    port: int | None


@dataclass(frozen=True, slots=True)
class InterfaceConfig:
    cost: float = 1.0
    hello_interval: float | None = None
    fast_liveness: bool = True
    shaping: bool = True
    bitrate: float = BROADCAST_BITRATE / 1e6
    ipv4: bool = True
    ipv6: bool = True


@dataclass(frozen=True, slots=True)
class Config:
    path: Path | None = None
    text: bytes = field(default=b"", repr=False)  # As it was read.
    refused: str | None = None  # Why the file is not in use, if this is its last good copy.
    doubts: tuple[str, ...] = ()  # What is allowed, but probably a slip.
    interfaces: tuple[str, ...] = ()
    interface: Mapping[str, InterfaceConfig] = field(default_factory=dict)
    profile: str = "default"
    wire: Literal["native", "ns3"] = "native"
    settings: Settings = field(default_factory=Settings)
    mesh_prefix: tuple[Prefix, ...] = ()
    ipv6: bool | Literal["auto"] = "auto"

    name: str | None = None  # None is the host name.
    answer_questions: bool = True
    resolver_dir: Path | None = None

    key_file: Path | None = None
    keys: tuple[Key, ...] = ()
    key_file_exposed: bool = False
    auth: Literal["required", "optional"] = "required"
    private: bool | Literal["optional"] = False  # "optional" while a mesh is moving over.
    identity_dir: Path = DEFAULT_IDENTITY_DIR

    announce: tuple[Prefix, ...] = ()
    announce_default: bool | Literal["if-uplink"] = False
    accept_default: bool = False
    relay_default: bool = False
    clients: tuple[str, ...] = ()
    uplink: str | None = None
    uplink_check: tuple[Target, ...] = ()
    accept_allow: tuple[Prefix, ...] | None = None
    accept_deny: tuple[Prefix, ...] = ()
    offer_allow: tuple[Prefix, ...] | None = None
    offer_deny: tuple[Prefix, ...] = ()
    redistribute: tuple[Prefix, ...] = ()
    redistribute_protocols: tuple[int, ...] | None = None

    multicast: Mapping[Group, bool] = field(default_factory=dict)  # Whether each goes to all.
    multicast_rate: int = 250  # In kbit/s.

    kernel_table: int = 254
    kernel_protocol: int = 169
    kernel_metric: int = 2048  # Above an uplink's usual metric, so that adding one never clashes.

    socket: Path = DEFAULT_SOCKET
    state_dir: Path = DEFAULT_STATE_DIR
    history: bool = True
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    metrics_listen: tuple[str, int] | None = None

    @property
    def has_uplink(self) -> bool:
        return bool(self.announce_default or self.uplink or self.uplink_check)

    @property
    def carries_default(self) -> bool:
        """Whether others may send this node packets for any address."""
        return self.has_uplink or self.accept_default or self.relay_default

    @property
    def to_mesh(self) -> tuple[str, ...]:
        """The interfaces by which other nodes' packets come."""
        return (*self.interfaces, TUNNEL) if self.private else self.interfaces

    def options(self, interface: str) -> InterfaceConfig:
        return self.interface.get(interface) or InterfaceConfig()


def how_to_install_metrics() -> str:
    if sys.prefix == sys.base_prefix:
        return "sudo apt install python3-prometheus-client"
    return f"{sys.executable} -m pip install prometheus-client"
