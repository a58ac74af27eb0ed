"""What a node is to share, and with whom. dsdvd.host carries it out."""

import argparse
import contextlib
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Interface
from typing import Any, get_args

from dsdvd.client.control import CommandError
from dsdvd.host import choices, private, roles, ufw
from dsdvd.host.choices import Choices, Kind
from dsdvd.host.layout import CHOICES, DNS_SERVICE, FIREWALL_SERVICE, SHARING_CONF
from dsdvd.host.programs import HostError
from dsdvd.setup import ports, profiles
from dsdvd.setup.host import Host, ip, require, say, systemd_is_running
from dsdvd.setup.layout import RESOLVER_DIR, SYS_NET

_KINDS: tuple[Kind, ...] = get_args(Kind)
FILES = (CHOICES, SHARING_CONF, *map(profiles.path, _KINDS))
_OPTIONS = ("share", "lan", "clients", "devices", "internet", "resolver")


@dataclass(frozen=True)
class Sharing:
    """An access point's name and password are kept only in NetworkManager's profile."""

    choices: Choices = field(default_factory=Choices)
    access: Mapping[Kind, profiles.Access] = field(default_factory=dict)


def load() -> Sharing | None:
    """Without the choices that the config has since overruled."""
    try:
        chosen = choices.load()
    except HostError as error:
        raise CommandError(f"{error}: mend it, then run this again") from None
    if chosen is None:
        return None
    with contextlib.suppress(HostError):  # What is wrong with the config is said elsewhere.
        if now := roles.load():
            chosen = replace(chosen, share=now.uplink, ports=now.ports)
    return Sharing(chosen, {kind: profiles.access_point(kind) for kind in _KINDS})


def wanted(
    options: argparse.Namespace,
    config: Mapping[str, Any],
    mesh: Sequence[str],
    address: IPv4Interface | None,
) -> tuple[Sharing | None, dict[str, object]]:
    """And the config keys that go with it; None removes one.

    `address` is the node's, if it has a cell. A config that is there already keeps its meaning
    unless an option asks for more.
    """
    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    sharing, changes = load(), dict[str, object]()
    named = [given[name] for name in ("share", *_KINDS) if given.get(name)]
    if given.get("internet") is False:
        changes = {"accept_default": None, "relay_default": None}
    elif given.get("internet") or named or (options.fresh and not config):
        changes = {"accept_default": True, "relay_default": True}
    if changes.get("accept_default") or given.get("resolver") or (options.fresh and not config):
        sharing = sharing or Sharing()
    if given.get("lan") is False and not given.get("share", sharing and sharing.choices.share):
        raise CommandError("--no-lan is for a gateway: add --share, as in --share eth0")
    if (uplink := given.get("share")) is not None:
        changes |= {"announce_default": "if-uplink" if uplink else None, "uplink": uplink or None}
        changes |= {} if uplink else {"uplink_check": None}
    before = sharing or Sharing()
    chosen, more = ports.wanted(options, config, before.choices, mesh, address)
    changes |= more
    _check_ssids(options, chosen)
    if sharing is None:  # The config is the owner's own, and only had something taken out.
        return None, changes
    changes["resolver_dir"] = str(RESOLVER_DIR)
    switches = {name: given[name] for name in ("lan", "resolver") if name in given}
    chosen = replace(chosen, **switches)
    if uplink is not None:
        chosen = replace(chosen, share=uplink or None)
    _check(chosen, mesh, named)
    access = {}
    for port in chosen.ports:
        kind, ssid = port.kind, getattr(options, f"{port.kind}_ssid")
        asked = ssid or kind in given
        access[kind] = profiles.credentials(port, ssid) if asked else sharing.access[kind]
    return Sharing(chosen, access), changes


def _check_ssids(options: argparse.Namespace, chosen: Choices) -> None:
    for kind in _KINDS:
        port = chosen.port(kind)
        if getattr(options, f"{kind}_ssid") and not (port and profiles.is_radio(port.interface)):
            raise CommandError(f"--{kind}-ssid needs a radio for {kind}, as in --{kind} wlan1")


def _check(chosen: Choices, mesh: Sequence[str], named: Sequence[str]) -> None:
    try:
        for name in mesh:
            choices.checked_interface(name)
    except ValueError as error:
        raise CommandError(f"the config's interfaces: {error}") from None
    for name in named:
        if systemd_is_running() and not (SYS_NET / name).exists():
            known = [link["ifname"] for link in ip("link") if link["ifname"] not in ("lo", *mesh)]
            raise CommandError(f"{name} does not exist (this node has: {', '.join(known)})")
        require(nft="nftables", dnsmasq="dnsmasq-base")
    for name in filter(None, (chosen.share, *(port.interface for port in chosen.ports))):
        if name in mesh:
            raise CommandError(f"{name} faces the mesh; name another interface, such as eth0")
    for port in chosen.ports:
        if port.interface == chosen.share:
            raise CommandError(
                f"{chosen.share} cannot be both the uplink and the {port.kind}' network; "
                f"add --no-share or --no-{port.kind}"
            )
    if len({port.interface for port in chosen.ports}) < len(chosen.ports):
        raise CommandError(
            f"{chosen.ports[0].interface} cannot serve both clients and devices; "
            "add --no-clients or --no-devices"
        )


def save(host: Host, sharing: Sharing, channel: int | None) -> bool:
    """Whether that is a change. `channel` is the mesh's."""
    profiled = [
        profiles.save(host, kind, sharing.choices.port(kind), sharing.access.get(kind), channel)
        for kind in _KINDS
    ]
    written = host.write(CHOICES, choices.as_toml(sharing.choices))
    host.remove(SHARING_CONF)
    return written or any(profiled)


def protect(host: Host) -> None:
    """Before the daemon offers the uplink. It follows the files, so it also serves to undo."""
    _set_ufw(host, wanted=True)
    if systemd_is_running():
        host.run("systemctl", _verb(host), FIREWALL_SERVICE)
    if not _has_choices():
        _unseal(host)


def serve(host: Host) -> None:
    if systemd_is_running():
        for kind in _KINDS:
            profiles.activate(host, kind)
        host.run("systemctl", _verb(host), DNS_SERVICE)


def stop(host: Host) -> None:
    """The choices stay, so that `dsdvctl setup` can come back to them."""
    if not _has_choices():
        return
    if systemd_is_running():
        host.run("systemctl", "stop", DNS_SERVICE, FIREWALL_SERVICE)
    _set_ufw(host, wanted=False)
    _unseal(host)
    for kind in _KINDS:
        profiles.suspend(host, kind)


def _has_choices() -> bool:
    return CHOICES.exists() or SHARING_CONF.exists()


def _verb(host: Host) -> str:
    return "restart" if _has_choices() or host.dry_run else "stop"


def _set_ufw(host: Host, *, wanted: bool) -> None:
    if shutil.which("ufw") and host.step("bring ufw's rules into line"):
        try:
            ufw.apply((wanted and roles.load()) or roles.Roles())
        except HostError as error:
            raise CommandError(str(error)) from None


def _unseal(host: Host) -> None:
    """A private node's rules outlast their service, and would close the radio to any network."""
    if private.is_sealed() and host.step("remove the private mesh's firewall and tunnel"):
        try:
            private.remove()
        except HostError as error:
            raise CommandError(str(error)) from None


def describe(sharing: Sharing, *, closed: bool = False) -> None:
    if uplink := sharing.choices.share:
        say(f"It shares {uplink} with the mesh; `sudo dsdvctl doctor` checks the way.")
        opening = "Every member" if closed else "The cell is open, so anyone in radio range"
        opening += " can use this gateway"
        if sharing.choices.lan:
            say(f"{opening} and reach its LAN.")
            say("`sudo dsdvctl setup --no-lan` shares the Internet alone.")
        else:
            say(f"{opening}. Its LAN is closed to them.")
    for port in sharing.choices.ports:
        who, (ssid, password) = port.kind.capitalize(), sharing.access[port.kind]
        if ssid:
            say(f"{who} can join the Wi-Fi {ssid}, password {password}")
        else:
            say(f"{who} on {port.interface} get addresses by DHCP.")
        if port.kind == "devices":
            network = port.address.network
            say(f"The whole mesh can reach them, in {network}; `dsdvctl show devices` lists them.")
            if not closed:
                say("The cell is open, so anyone in radio range can too: give each a password.")
    if not shutil.which("dnsmasq"):
        say("For DNS by the gateway and names such as pi3.mesh: sudo apt install dnsmasq-base")
