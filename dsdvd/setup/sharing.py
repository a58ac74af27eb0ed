"""What a node shares, and with whom. The steps are in systemd/dsdvd-sharing."""

import argparse
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.setup import clients, values
from dsdvd.setup.cell import HEADER
from dsdvd.setup.host import Host, ip, query, read, require, say, systemd_is_running
from dsdvd.setup.layout import (
    BUNDLED,
    DNS_SERVICE,
    FIREWALL_SERVICE,
    RESOLVER_DIR,
    SHARING,
    SYS_NET,
)

_SCRIPT = ("sh", BUNDLED / "dsdvd-sharing")
_OPTIONS = ("share", "clients", "internet", "resolver")


@dataclass(frozen=True)
class Sharing:
    """The variables of sharing.conf. The empty string is off."""

    mesh: str = ""
    uplink: str = ""
    clients: str = ""
    client_address: str = ""
    client_ssid: str = ""
    client_password: str = ""
    resolver: str = "yes"

    def text(self) -> str:
        """An access point's name and password are kept only in NetworkManager's profile."""
        kept = (item for item in asdict(self).items() if item[0] not in _PROFILE_FIELDS)
        return HEADER + "".join(f'{name.upper()}="{value}"\n' for name, value in kept)


_PROFILE_FIELDS = ("client_ssid", "client_password")


def load() -> Sharing | None:
    if (text := read(SHARING)) is None:
        return None
    found = {k.lower(): v for k, v in re.findall(r'^(\w+)="([\w ./-]*)"', text, re.M | re.ASCII)}
    known = Sharing(
        **{item.name: found[item.name] for item in fields(Sharing) if item.name in found}
    )
    ssid, password = clients.access_point()
    return replace(known, client_ssid=ssid, client_password=password)


def wanted(
    options: argparse.Namespace, config: Mapping[str, Any], mesh: Sequence[str]
) -> tuple[Sharing | None, dict[str, object]]:
    """And the config keys that go with it; None removes one.

    A config that is there already keeps its meaning unless an option asks for more.
    """
    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    sharing, changes = load(), dict[str, object]()
    serves = bool(given.get("share") or given.get("clients"))
    if given.get("internet") is False:
        changes = {"accept_default": None, "relay_default": None}
    elif given.get("internet") or serves or (options.fresh and not config):
        changes = {"accept_default": True, "relay_default": True}
    if changes.get("accept_default") or given.get("resolver") or (options.fresh and not config):
        sharing = sharing or Sharing()
    if sharing is None:
        return None, changes
    sharing = replace(sharing, mesh=" ".join(map(_checked, mesh)))
    changes["resolver_dir"] = str(RESOLVER_DIR)
    if "resolver" in given:
        sharing = replace(sharing, resolver="yes" * given["resolver"])
    if (uplink := given.get("share")) is not None:
        sharing = replace(sharing, uplink=uplink)
        changes |= {"announce_default": "if-uplink" if uplink else None, "uplink": uplink or None}
        changes |= {} if uplink else {"uplink_check": None}
    if (port := given.get("clients")) is not None:
        sharing, changes["clients"] = replace(sharing, clients=port), port or None
    _check(sharing, mesh, [given[name] for name in ("share", "clients") if given.get(name)])
    if options.clients_ssid and not clients.is_radio(sharing.clients):
        raise CommandError("--clients-ssid needs a radio for clients, as in --clients wlan1")
    if "clients" in given or options.clients_ssid:
        address = sharing.clients and (sharing.client_address or clients.free_address(config))
        ssid, password = clients.credentials(sharing.clients, options.clients_ssid)
        sharing = replace(
            sharing, client_address=address, client_ssid=ssid, client_password=password
        )
    return sharing, changes


def _checked(name: str) -> str:
    try:
        return values.interface(name)
    except ValueError as error:
        raise CommandError(f"the config's interfaces: {error}") from None


def _check(sharing: Sharing, mesh: Sequence[str], named: Sequence[str]) -> None:
    for name in named:
        if systemd_is_running() and not (SYS_NET / name).exists():
            known = [link["ifname"] for link in ip("link") if link["ifname"] not in ("lo", *mesh)]
            raise CommandError(f"{name} does not exist (this node has: {', '.join(known)})")
        require(nft="nftables", dnsmasq="dnsmasq-base")
    for name in filter(None, (sharing.uplink, sharing.clients)):
        if name in mesh:
            raise CommandError(f"{name} faces the mesh; name another interface, such as eth0")
    if sharing.uplink and sharing.uplink == sharing.clients:
        raise CommandError(
            f"{sharing.uplink} cannot be both the uplink and the clients' network; "
            "add --no-share or --no-clients"
        )


def save(host: Host, sharing: Sharing, channel: int | None) -> bool:
    """Whether that is a change. `channel` is the mesh's."""
    access = sharing.client_ssid, sharing.client_password
    profiled = clients.save(host, sharing.clients, sharing.client_address, *access, channel)
    return host.write(SHARING, sharing.text()) or profiled


def protect(host: Host) -> None:
    """Before the daemon offers the uplink. It follows sharing.conf, so it also serves to undo."""
    if shutil.which("ufw"):
        host.run(*_SCRIPT, "open")
    if systemd_is_running():
        verb = "reload-or-restart" if SHARING.exists() or host.dry_run else "stop"
        host.run("systemctl", verb, FIREWALL_SERVICE)


def serve(host: Host) -> None:
    if systemd_is_running():
        clients.activate(host)
        host.run(
            "systemctl", "restart" if SHARING.exists() or host.dry_run else "stop", DNS_SERVICE
        )


def stop(host: Host) -> None:
    """sharing.conf stays, so that `dsdvctl setup` can come back to it."""
    if not SHARING.exists():
        return
    if systemd_is_running():
        host.run("systemctl", "stop", DNS_SERVICE, FIREWALL_SERVICE)
    if shutil.which("ufw"):
        host.run(*_SCRIPT, "close")
    clients.suspend(host)


def describe(sharing: Sharing) -> None:
    if sharing.uplink:
        say(f"It shares {sharing.uplink} with the mesh; `sudo dsdvctl doctor` checks the way.")
        say("The cell is open, so anyone in radio range can use this gateway and reach its LAN.")
    if sharing.client_ssid:
        say(f"Clients can join the Wi-Fi {sharing.client_ssid}, password {sharing.client_password}")
    elif sharing.clients:
        say(f"Clients on {sharing.clients} get addresses by DHCP.")
    if not shutil.which("dnsmasq"):
        say("For DNS by the gateway and names such as pi3.mesh: sudo apt install dnsmasq-base")
    elif query("ss", "-Hlun", "src", "0.0.0.0:53") and (sharing.uplink or sharing.clients):
        say("Warning: another DNS server has port 53 on all addresses, so dsdvd's cannot start.")
