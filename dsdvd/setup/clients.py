"""A network for phones and laptops, on a node's Ethernet port or second radio."""

import re
import secrets
import socket
import uuid
from collections.abc import Mapping
from ipaddress import IPv4Interface, IPv4Network, ip_network
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.setup import radio, service, settings
from dsdvd.setup.cell import HEADER
from dsdvd.setup.host import Host, ip, query, read, systemd_is_running
from dsdvd.setup.layout import CLIENTS_PROFILE, SYS_NET

_UUID = str(uuid.uuid5(uuid.NAMESPACE_DNS, "clients.dsdvd.mesh"))
_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # None is easily taken for another.
_ADDRESSES = ("192.168.77.1/24", "192.168.177.1/24", "172.31.77.1/24", "10.177.77.1/24")


def is_radio(name: str) -> bool:
    return name in radio.radio_names()


def free_address(config: Mapping[str, Any]) -> str:
    """The clients are behind NAT, so every node can use the same."""
    routed = [route["dst"] for route in ip("-4", "route") if route["dst"] != "default"]
    prefixes = (*routed, *settings.listed(config, "mesh_prefix"))
    used = [ip_network(prefix.strip(), strict=False) for prefix in prefixes]
    for address in _ADDRESSES:
        network = IPv4Interface(address).network
        if not any(
            isinstance(n, IPv4Network) and n.prefixlen > 7 and n.overlaps(network) for n in used
        ):
            return address
    raise CommandError(f"the clients' network would overlap another, as any of {_ADDRESSES} would")


def access_point() -> tuple[str, str]:
    """Its present name and password, or empty strings."""
    fields = dict(re.findall(r"^(\w+)=(.*)", read(CLIENTS_PROFILE) or "", re.M))
    ssid = fields.get("ssid", "")
    if re.fullmatch(r"(\d{1,3};)+", ssid):
        ssid = bytes(int(n) % 256 for n in ssid.split(";")[:-1]).decode(errors="replace")
    return ssid, fields.get("psk", "")


def credentials(interface: str, ssid: str | None) -> tuple[str, str]:
    if not is_radio(interface):
        return "", ""
    if not _is_managed(interface):
        raise CommandError(
            f"an access point needs NetworkManager to manage {interface}; "
            "let it, or use an Ethernet port"
        )
    phy = (SYS_NET / interface / "phy80211" / "name").read_text().strip()
    if not re.search(r"\* AP$", query("iw", "phy", phy, "info"), re.M):
        raise CommandError(f"{interface}'s driver cannot be an access point: use another adapter")
    had, password = access_point()
    groups = ("".join(secrets.choice(_LETTERS) for _ in range(4)) for _ in range(3))
    return ssid or had or f"mesh-{socket.gethostname()}"[:32], password or "-".join(groups)


def _is_managed(interface: str) -> bool:
    if not systemd_is_running():
        return service.is_enabled("NetworkManager.service")
    state = radio.manager_field(interface, "STATE")
    return bool(state) and "unmanaged" not in state


def save(
    host: Host, interface: str, address: str, ssid: str, password: str, channel: int | None
) -> bool:
    """NetworkManager sets the link up, where it manages it. Returns whether that is a change."""
    had = read(CLIENTS_PROFILE)
    kept = f"\ninterface-name={interface}\n" in (had or "")  # It may be unplugged just now.
    if not interface or not (kept or _is_managed(interface)):
        host.remove(CLIENTS_PROFILE)
        return had is not None
    sections = {
        "connection": f"id=dsdvd-clients uuid={_UUID} type={'wifi' if ssid else 'ethernet'} "
        f"interface-name={interface} autoconnect-priority=999 autoconnect-retries=0",
        "ipv4": f"method=manual address1={address} never-default=true",
        "ipv6": "method=disabled",
    }
    if ssid:
        name = "".join(f"{byte};" for byte in ssid.encode())
        clear = 11 if (channel or 1) <= 6 else 1  # Of the mesh's channel.
        sections["wifi"] = f"mode=ap band=bg channel={clear} ssid={name}"
        sections["wifi-security"] = "key-mgmt=wpa-psk proto=rsn; pairwise=ccmp; group=ccmp; pmf=1"
    lines = {name: text.split() for name, text in sections.items()}
    lines.get("wifi-security", []).append(f"psk={password}")
    text = "".join(f"\n[{name}]\n" + "\n".join(rows) + "\n" for name, rows in lines.items())
    return host.write(CLIENTS_PROFILE, HEADER + text, 0o600)


def activate(host: Host) -> None:
    """A cable's profile waits for a carrier, which an access point's must not."""
    if not query("nmcli", "general", "status"):
        return
    host.run("nmcli", "connection", "reload")
    fields = dict(re.findall(r"^([\w-]+)=(.*)", read(CLIENTS_PROFILE) or "", re.M))
    interface = fields.get("interface-name", "")
    if interface and "unavailable" not in (
        radio.manager_field(interface, "STATE") or "unavailable"
    ):
        host.run("nmcli", "--wait", "60", "connection", "up", "uuid", _UUID)


def suspend(host: Host) -> None:
    """Keeps the profile, for its password, but has NetworkManager pass it over."""
    if text := read(CLIENTS_PROFILE):
        host.write(
            CLIENTS_PROFILE, re.sub("autoconnect-priority=.*", "autoconnect=false", text), 0o600
        )
        if systemd_is_running() and not host.dry_run:
            query("nmcli", "connection", "reload")
            query("nmcli", "connection", "down", "uuid", _UUID)
