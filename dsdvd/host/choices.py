"""What the owner told `dsdvctl setup` that the daemon's config cannot say.

They have a file of their own because a daemon refuses keys that it does not know, and an earlier
release must still start after a failed upgrade.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from ipaddress import IPv4Interface
from typing import Any, Literal, TypeAlias, TypeVar, get_args

from dsdvd.daemon.config.toml import read_toml
from dsdvd.host.layout import CHOICES, SHARING_CONF
from dsdvd.host.programs import HostError

T = TypeVar("T")
Kind: TypeAlias = Literal["clients", "devices"]


@dataclass(frozen=True)
class Port:
    """A /24 with DHCP and DNS. Clients are behind NAT; devices can be reached from the mesh."""

    interface: str
    address: IPv4Interface
    kind: Kind = "clients"


@dataclass(frozen=True)
class Choices:
    share: str | None = None  # Asks for NAT. If the config names another uplink, it goes there.
    lan: bool = True
    resolver: bool = True
    ports: tuple[Port, ...] = ()

    def port(self, kind: Kind) -> Port | None:
        return next((port for port in self.ports if port.kind == kind), None)

    def with_port(self, kind: Kind, port: Port | None) -> "Choices":
        others = (other for other in self.ports if other.kind != kind)
        return replace(self, ports=(*others, port) if port else tuple(others))


def checked_interface(name: object) -> str:
    """Linux allows names that nft, iptables or dnsmasq would take for more than a name."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.@-]{0,14}", name, re.ASCII):
        raise ValueError(f"{name!r} cannot be named in firewall rules; use a name such as eth0")
    return name


def load() -> Choices | None:
    """None on a node that has not asked for any of this."""
    path, choices = CHOICES, None
    try:
        if path.exists():
            choices = _from_toml(read_toml(path))
        # Set-up removes this file, so if it is there, release 1.1.0 has run set-up last.
        if (path := SHARING_CONF).exists():
            choices = _from_shell(path.read_text(), choices or Choices())
    except (OSError, ValueError) as error:
        raise HostError(f"{path}: {getattr(error, 'strerror', error)}") from None
    return choices


def as_toml(choices: Choices) -> str:
    lines = ["# Written by `dsdvctl setup`. All else comes from dsdvd.toml."]
    lines += [f'share = "{choices.share}"'] if choices.share else []
    lines += [f"lan = {choices.lan}".lower(), f"resolver = {choices.resolver}".lower()]
    for port in choices.ports:
        lines += ["", f'[port."{port.interface}"]', f'kind = "{port.kind}"']
        lines += [f'address = "{port.address}"']
    return "\n".join([*lines, ""])


def _from_toml(table: Mapping[str, Any]) -> Choices:
    """Keys that a later release may add are passed over."""
    ports, tables = [], _value(table, "port", dict[str, Any]())
    for name in tables:
        fields = _value(tables, name, dict[str, Any]())
        kind: Any = _value(fields, "kind", "clients")
        if kind in get_args(Kind):
            ports.append(_port(name, _value(fields, "address", ""), kind))
    share = _value(table, "share", "")
    return Choices(
        checked_interface(share) if share else None,
        _value(table, "lan", True),
        _value(table, "resolver", True),
        tuple(ports),
    )


def _value(table: Mapping[str, Any], key: str, default: T) -> T:
    if not isinstance(value := table.get(key, default), type(default)):
        form = {bool: "true or false", str: "text in quotes"}.get(type(default), "a table")
        raise ValueError(f"{key} must be {form}")
    return value


def _from_shell(text: str, choices: Choices) -> Choices:
    found = dict(re.findall(r"""^(\w+)=["']?([^"'\s]*)""", text, re.MULTILINE))
    uplink, clients = found.get("UPLINK"), found.get("CLIENTS")
    port = _port(clients, found.get("CLIENT_ADDRESS", ""), "clients") if clients else None
    return replace(
        choices.with_port("clients", port),
        share=checked_interface(uplink) if uplink else None,
        resolver=bool(found.get("RESOLVER")),
    )


def _port(interface: str, address: str, kind: Kind) -> Port:
    if not re.fullmatch(r"[\d.]+/24", address):
        raise ValueError(f"{interface!r} needs an address such as 192.168.77.1/24")
    return Port(checked_interface(interface), IPv4Interface(address), kind)
