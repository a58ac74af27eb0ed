"""The one description of what a node does for others. Rules, DNS and the doctor all follow it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from itertools import product
from pathlib import Path
from typing import Any, Literal, TypeAlias

from dsdvd.daemon.config.file import MAX_FILE_SIZE, parse_config
from dsdvd.daemon.config.model import SYSTEM_CONFIG, TUNNEL
from dsdvd.host import choices
from dsdvd.host.choices import Choices, Kind, Port, checked_interface
from dsdvd.host.layout import QUEUE_PREFIX
from dsdvd.host.programs import HostError
from dsdvd.protocol.addresses import format_prefix
from dsdvd.wire.ports import Group

Network: TypeAlias = IPv4Network | IPv6Network
QUEUE = f"{QUEUE_PREFIX}+"  # As iptables writes a prefix.


@dataclass(frozen=True)
class Roles:
    """With its defaults, it asks nothing of the host."""

    mesh: tuple[str, ...] = ()
    uplink: str | None = None  # Shared with NAT, and closed from outside.
    lan: bool = True  # Whether a gateway also shares the networks that it is plugged into.
    ports: tuple[Port, ...] = ()
    offered: tuple[Network, ...] = ()  # What the config opens to the mesh on purpose.
    relays: bool = False  # Whether it passes the mesh's packets on to a gateway.
    resolver: bool = False  # Whether the host's own lookups come to our DNS server.
    resolver_dir: Path | None = None
    private: bool | Literal["optional"] = False
    multicast: tuple[Group, ...] = ()  # The groups that it carries across hops.

    def interfaces(self, kind: Kind | None = None) -> list[str]:
        """Those of its ports."""
        return [port.interface for port in self.ports if kind in (None, port.kind)]

    @property
    def to_mesh(self) -> list[str]:
        """The interfaces by which users' packets come from other nodes, and go to them."""
        radios = [] if self.private is True else [*self.mesh]
        return radios + [TUNNEL] * bool(self.private)

    @property
    def inside(self) -> list[str]:
        return [*dict.fromkeys([*self.mesh, *self.to_mesh]), *self.interfaces()]

    @property
    def closes_lan(self) -> bool:
        return bool(self.uplink) and not self.lan

    def paths(self) -> Iterator[tuple[str, str]]:
        """Each pair of interfaces between which a connection may start."""
        exits = [*self.to_mesh, QUEUE, *self.interfaces("devices"), *filter(None, [self.uplink])]
        yield from product([*self.to_mesh, *self.interfaces()], exits)
        if self.private is True:
            yield from product(self.mesh, [*self.mesh, QUEUE])


def load() -> Roles | None:
    """None on a node that set-up has given no roles. Raises HostError."""
    return with_config(chosen) if (chosen := choices.load()) else None


def with_config(chosen: Choices) -> Roles:
    """Raises HostError."""
    try:
        with SYSTEM_CONFIG.open("rb") as file:
            return combine(parse_config(file.read(MAX_FILE_SIZE + 1)), chosen)
    except (OSError, ValueError) as error:
        raise HostError(f"{SYSTEM_CONFIG}: {getattr(error, 'strerror', error)}") from None


def combine(config: Mapping[str, Any], chosen: Choices) -> Roles:
    """The config, as `parse_config` gives it, has the last word on every interface."""
    mesh = tuple(map(checked_interface, config.get("interfaces") or config["interface"]))
    if not mesh:
        raise ValueError("it names no interface")
    uplink = None
    if chosen.share and (config.get("uplink") or config.get("announce_default")):
        uplink = checked_interface(config.get("uplink", chosen.share))
    ports = (
        port
        for port in chosen.ports
        if port.interface in config.get("clients", ()) and port.interface not in (*mesh, uplink)
    )
    offered = (*config.get("announce", ()), *config.get("redistribute", ()))
    folder = config.get("resolver_dir")
    return Roles(
        mesh,
        uplink,
        chosen.lan,
        tuple(ports),
        tuple(ip_network(format_prefix(prefix)) for prefix in offered),
        bool(config.get("accept_default") or config.get("relay_default")),
        chosen.resolver,
        folder and SYSTEM_CONFIG.parent / folder,
        config.get("private", False),
        tuple(config.get("multicast", ())),
    )
