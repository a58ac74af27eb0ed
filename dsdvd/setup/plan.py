"""What a command asks of a node, reconciled with what the node has. This changes nothing."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, ip_network
from pathlib import Path
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.host.choices import Choices
from dsdvd.setup import lockout, private, settings, sharing
from dsdvd.setup.cell import Cell, load_cells
from dsdvd.setup.host import read, say
from dsdvd.setup.invitation import Invitation
from dsdvd.setup.private import Privacy
from dsdvd.setup.radio import radio_names
from dsdvd.setup.values import FIRST_ADDRESS
from dsdvd.wire.keys import Key, generate_key

CELL_OPTIONS = ("address", "country", "ssid", "channel", "bssid")
SSID, CHANNEL = "dsdvd", 1


@dataclass(frozen=True)
class Plan:
    interface: str
    interfaces: list[str]  # All that the daemon is to route on.
    cell: Cell | None  # None leaves the radio alone.
    config: str | None  # The new text, if it changes.
    key_path: Path
    keys: Sequence[Key]  # To be written; none keeps the file as it is.
    changes_key: bool
    reroutes: bool  # Whether what is routed, and so a way in, may change.
    shared: sharing.Sharing | None
    privacy: Privacy
    remarks: Sequence[str] = ()  # Where the outcome is not what an option suggests.


def choose_interface(named: str | None) -> str:
    """Unless one is named, the node's only cell or interface, or else its only radio."""
    known = list(load_cells()) or settings.interfaces_in(settings.read_config())
    if not named and len(known) > 1:
        raise CommandError(f"this node uses {' and '.join(known)}: choose with --interface")
    radios = radio_names()
    return named or (known or (radios if len(radios) == 1 else ["wlan0"]))[0]


def for_setup(options: argparse.Namespace) -> Plan:
    config, cells = settings.read_config(), load_cells()
    named = {key: value for key in CELL_OPTIONS if (value := getattr(options, key)) is not None}
    if options.no_cell and named:
        raise CommandError(f"--no-cell does not go with --{min(named)}")
    if options.no_key and "key_file" in config:
        raise CommandError(
            "this node has a key; the manual's page on security tells how to drop it"
        )
    interface = options.interface
    if named or not config or (cells and not options.no_cell):
        interface = choose_interface(interface)
    interface = interface or (settings.interfaces_in(config) or ["wlan0"])[0]
    keys, is_new = _keys(options, config)

    cell = None
    if not options.no_cell and (named or interface in cells or not config):
        if interface not in cells and "address" not in named and (cells or options.key_file):
            raise CommandError("give --address, which no other node or radio may have")
        # Two meshes in one street must not meet in one cell, with the same addresses.
        ssid = f"{SSID}-{keys[0].fingerprint[:4]}" if keys else SSID
        fields: dict[str, Any] = {"address": FIRST_ADDRESS, "ssid": ssid, "channel": CHANNEL}
        if cells:
            fields["country"] = next(iter(cells.values())).country
        fields |= (cells[interface].fields() if interface in cells else {}) | named
        if "country" not in fields:
            raise CommandError(
                "give the country, as in --country GB: it decides which channels are legal. "
                "To add this node to a mesh that exists, use `dsdvctl join`"
            )
        cell = Cell.parse(fields)
    ranges = [str(options.mesh_prefix)] if options.mesh_prefix else []
    privacy = private.for_setup(options, config, interface, cell)
    plan = _plan(options, config, interface, cell, ranges, keys, privacy, write_keys=is_new)
    if privacy.was and not privacy.mode:  # The key in use goes into the key file.
        plan = replace(plan, keys=private.changed_key(config))
    if options.new_key and not is_new:
        remark = (
            f"No new key was made: {plan.key_path} is kept, since another would cut this node off. "
            "To change it, add a line from `dsdvctl keygen` to that file on every node and reload; "
            "then delete the old line on every node and reload."
        )
        return replace(plan, remarks=[remark])
    return plan


def for_join(invitation: Invitation, options: argparse.Namespace) -> Plan:
    config, keys, admission = settings.read_config(), invitation.keys, invitation.admission
    stays = bool(admission and config and not invitation.cell)  # It is only to become a member.
    if not (invitation.cell or options.no_cell or stays):
        raise CommandError(
            "this invitation has no cell or address: set the interface up yourself, "
            "then join with --no-cell --interface IFACE"
        )
    if "key_file" in config and not keys:
        raise CommandError("that mesh has no key, and this node has one: remove its key_file first")
    path = settings.key_path(config)
    is_new = not path.exists() or settings.read_keys(path) != list(keys)
    ranges = list(invitation.ranges)
    routed = settings.interfaces_in(config) if stays else []
    interface = choose_interface(options.interface or next(iter(routed), None))
    cell = None if options.no_cell else invitation.cell
    privacy = private.for_join(admission, config, interface, cell)
    ranges = [] if stays else ranges
    if options.multicast is None and invitation.multicast:
        options = argparse.Namespace(**vars(options) | {"multicast": list(invitation.multicast)})
    return _plan(options, config, interface, cell, ranges, keys, privacy, write_keys=is_new)


def _keys(options: argparse.Namespace, config: Mapping[str, Any]) -> tuple[list[Key], bool]:
    """The keys that the node is to use, and whether they are new to it."""
    path = settings.key_path(config)
    given = settings.read_keys(options.key_file) if options.key_file else []
    asked = given or options.new_key or options.private
    if not (asked or "key_file" in config or not (config or options.no_key)):
        return [], False
    if not path.exists():
        if "key_file" in config and not (given or options.new_key):
            raise CommandError(f"{path} is missing: put it back, or add --new-key for a new mesh")
        return given or [Key(bytes.fromhex(generate_key()))], True
    if options.dry_run and not given and not read(path):  # It is closed to this user.
        return [Key(bytes(32))], False
    own = settings.read_keys(path)
    if not set(given) <= set(own):
        raise CommandError(
            f"{path} holds other keys than {options.key_file}, and is kept: "
            "the manual's page on security tells how to change keys without losing the node"
        )
    return own, False


def _plan(
    options: argparse.Namespace,
    config: Mapping[str, Any],
    interface: str,
    cell: Cell | None,
    ranges: list[str],
    keys: Sequence[Key],
    privacy: Privacy,
    *,
    write_keys: bool,
) -> Plan:
    interfaces, path = settings.interfaces_in(config), settings.key_path(config)
    changes: dict[str, object] = {}
    if interface not in interfaces:
        interfaces = changes["interfaces"] = [*interfaces, interface]
    had = settings.listed(config, "mesh_prefix")
    if not set(ranges) <= set(had):
        had = [*ranges, *(prefix for prefix in had if ":" in prefix and prefix not in ranges)]
        changes["mesh_prefix"] = had if len(had) > 1 else had[0]
    if keys and "key_file" not in config:
        changes["key_file"] = str(path)

    networks = _ipv4(had)
    if cell and networks and not any(cell.address.ip in network for network in networks):
        raise CommandError(f"{cell.address.ip} is outside the mesh_prefix {', '.join(had)}")
    for network in [*_ipv4(ranges), *([cell.address.network] if cell else [])]:
        lockout.refuse_overlap(network, interfaces)
    written = keys if write_keys else ()
    changes_key = bool(config) and (bool(written) or "key_file" in changes) and not privacy.unsigned
    reroutes = bool(changes.keys() - {"key_file"}) or options.internet is False
    shared, more = sharing.wanted(options, config, interfaces, cell.address if cell else None)
    if name := options.name or ("name" not in config and privacy.name):
        more["name"] = name
    more |= privacy.config()
    if options.multicast is not None:
        more["multicast"] = options.multicast or None
    # The firewall's unit runs only where there are choices.
    if privacy.mode or privacy.was or options.multicast:
        shared = shared or sharing.Sharing(Choices(resolver=False))
    if options.check_uplink:
        if options.share == "" and any(options.check_uplink):
            say("Warning: --check-uplink has no effect until this node shares.", error=True)
        more["uplink_check"] = [target for target in options.check_uplink if target] or None
    changes |= {key: value for key, value in more.items() if config.get(key) != value}
    text = settings.edited_config(changes)
    return Plan(
        interface, interfaces, cell, text, path, written, changes_key, reroutes, shared, privacy
    )


def _ipv4(prefixes: list[str]) -> list[IPv4Network]:
    try:
        networks = [ip_network(prefix.strip(), strict=False) for prefix in prefixes]
    except ValueError as error:
        raise CommandError(f"mesh_prefix: {error}") from None
    return [network for network in networks if isinstance(network, IPv4Network)]
