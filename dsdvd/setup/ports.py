"""The ports that a node is to serve, for clients and for devices, and the keys that follow."""

import argparse
import random
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.host.choices import Choices, Port
from dsdvd.setup import lockout, ranges, settings


def wanted(
    options: argparse.Namespace,
    config: Mapping[str, Any],
    had: Choices,
    mesh: Sequence[str],
    address: IPv4Interface | None,
) -> tuple[Choices, dict[str, object]]:
    """`address` is the one that the node's cell is to give it."""
    chosen, clients, devices = had, had.port("clients"), had.port("devices")
    changes: dict[str, object] = {}
    if options.clients:
        taken = [devices.address.network] if devices else []
        own = clients.address if clients else _first(ranges.for_clients(config, taken))
        chosen = chosen.with_port("clients", Port(options.clients, own))
    elif options.clients is not None:
        chosen = chosen.with_port("clients", None)

    name = devices.interface if devices and options.devices is None else options.devices
    if options.devices_range and not name:
        raise CommandError("--devices-range needs a port for devices, as in --devices eth1")
    if options.devices is not None or options.devices_range:
        # If the port's clients were offered, that was in the hope of reaching devices there.
        former = [devices, clients if clients and clients.interface == name else None]
        stale = [str(port.address.network) for port in former if port]
        offered = [one for one in settings.listed(config, "announce") if one.strip() not in stale]
        port = None
        if name:
            used = ranges.in_use(config) | ({address.network: "the mesh"} if address else {})
            node = address.ip if address else _own_address(mesh)
            network = _range(options.devices_range, devices, node, used)
            _check_filters(config, network)
            port, offered = Port(name, _first(network), "devices"), [*offered, str(network)]
        chosen = chosen.with_port("devices", port)
        if set(offered) != set(settings.listed(config, "announce")):
            changes["announce"] = offered or None

    # The key turns forwarding on. --clients has always replaced what the owner put there.
    listed = settings.listed(config, "clients")
    served = (
        {*listed} - {port.interface for port in had.ports} if options.clients is None else set()
    )
    names = sorted(served | {port.interface for port in chosen.ports})
    if names != sorted(listed) and (chosen != had or options.clients is not None):
        changes["clients"] = names[0] if len(names) == 1 else names or None
    return chosen, changes


def confirm(before: Choices, after: Choices, *, agreed: bool, dry_run: bool) -> None:
    """A port that changes loses its address, and with it whoever has come in that way."""
    opened = [port for port in after.ports if port not in before.ports]
    closed = [port for port in before.ports if port not in after.ports]
    if names := list(dict.fromkeys(port.interface for port in (*opened, *closed))):
        action = "giving out addresses" if opened else "closing the network"
        lockout.confirm(f"{action} on {names[0]}", names, agreed=agreed, dry_run=dry_run)


def _range(
    asked: IPv4Network | str | None,
    had: Port | None,
    node: IPv4Address,
    used: Mapping[IPv4Network, str],
) -> IPv4Network:
    present = had.address.network if had else None
    if present and asked in (None, present):
        return present
    if not isinstance(asked, IPv4Network):
        return ranges.for_devices(node, [*used, *(ranges.left_behind(present) if present else ())])
    for network, way in used.items():
        if network.overlaps(asked):
            raise CommandError(f"{asked} overlaps {way}: name another range, or say new")
    return asked


def _first(network: IPv4Network) -> IPv4Interface:
    return IPv4Interface((network[1], network.prefixlen))


def _own_address(mesh: Sequence[str]) -> IPv4Address:
    found = (
        text for name in mesh for text in sorted(lockout.addresses_of(name)) if ":" not in text
    )
    return IPv4Address(next(found, random.getrandbits(32)))


def _check_filters(config: Mapping[str, Any], network: IPv4Network) -> None:
    def holds(key: str) -> bool:
        return any(map(network.subnet_of, ranges.parsed(settings.listed(config, key))))

    if holds("offer_deny") or ("offer_allow" in config and not holds("offer_allow")):
        raise CommandError(
            f"offer_allow or offer_deny would keep {network} from the mesh: "
            "change that, or name an allowed range with --devices-range"
        )
