"""NetworkManager's profiles for the clients' and the devices' port, or their access points."""

import re
import secrets
import socket
import uuid
from pathlib import Path
from typing import NamedTuple

from dsdvd.client.control import CommandError
from dsdvd.host.choices import Kind, Port
from dsdvd.host.layout import PROFILES
from dsdvd.setup import radio, service
from dsdvd.setup.cell import HEADER
from dsdvd.setup.host import Host, query, read, systemd_is_running
from dsdvd.setup.layout import SYS_NET

_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # None is easily taken for another.
_SSID_STEMS = {"clients": "mesh", "devices": "devices"}


class Access(NamedTuple):
    """Both are empty for a cable."""

    ssid: str = ""
    password: str = ""


def path(kind: Kind) -> Path:
    return PROFILES / f"dsdvd-{kind}.nmconnection"


def _uuid(kind: Kind) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_DNS, f"{kind}.dsdvd.mesh"))


def is_radio(name: str) -> bool:
    return name in radio.radio_names()


def access_point(kind: Kind) -> Access:
    fields = dict(re.findall(r"^(\w+)=(.*)", read(path(kind)) or "", re.M))
    ssid = fields.get("ssid", "")
    if re.fullmatch(r"(\d{1,3};)+", ssid):
        ssid = bytes(int(n) % 256 for n in ssid.split(";")[:-1]).decode(errors="replace")
    return Access(ssid, fields.get("psk", ""))


def credentials(port: Port, ssid: str | None) -> Access:
    if not is_radio(interface := port.interface):
        return Access()
    if not _is_managed(interface):
        raise CommandError(
            f"an access point needs NetworkManager to manage {interface}; "
            "let it, or use an Ethernet port"
        )
    phy = (SYS_NET / interface / "phy80211" / "name").read_text().strip()
    if not re.search(r"\* AP$", query("iw", "phy", phy, "info"), re.M):
        raise CommandError(f"{interface}'s driver cannot be an access point: use another adapter")
    had, password = access_point(port.kind)
    groups = ("".join(secrets.choice(_LETTERS) for _ in range(4)) for _ in range(3))
    usual = f"{_SSID_STEMS[port.kind]}-{socket.gethostname()}"[:32]
    return Access(ssid or had or usual, password or "-".join(groups))


def _is_managed(interface: str) -> bool:
    if not systemd_is_running():
        return service.is_enabled("NetworkManager.service")
    state = radio.manager_field(interface, "STATE")
    return bool(state) and "unmanaged" not in state


def save(
    host: Host, kind: Kind, port: Port | None, access: Access | None, channel: int | None
) -> bool:
    """NetworkManager sets the link up, where it manages it. Returns whether that is a change."""
    had, interface = read(path(kind)), port.interface if port else ""
    ssid, password = access or Access()
    kept = f"\ninterface-name={interface}\n" in (had or "")  # It may be unplugged just now.
    if not port or not (kept or _is_managed(interface)):
        host.remove(path(kind))
        return had is not None
    sections = {
        "connection": f"id=dsdvd-{kind} uuid={_uuid(kind)} type={'wifi' if ssid else 'ethernet'} "
        f"interface-name={interface} autoconnect-priority=999 autoconnect-retries=0",
        "ipv4": f"method=manual address1={port.address} never-default=true",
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
    return host.write(path(kind), HEADER + text, 0o600)


def activate(host: Host, kind: Kind) -> None:
    """A cable's profile waits for a carrier, which an access point's must not."""
    if not query("nmcli", "general", "status"):
        return
    host.run("nmcli", "connection", "reload")
    fields = dict(re.findall(r"^([\w-]+)=(.*)", read(path(kind)) or "", re.M))
    interface = fields.get("interface-name", "")
    if interface and "unavailable" not in (
        radio.manager_field(interface, "STATE") or "unavailable"
    ):
        host.run("nmcli", "--wait", "60", "connection", "up", "uuid", _uuid(kind))


def suspend(host: Host, kind: Kind) -> None:
    """Keeps the profile, for its password, but has NetworkManager pass it over."""
    if text := read(path(kind)):
        host.write(path(kind), re.sub("autoconnect-priority=.*", "autoconnect=false", text), 0o600)
        if systemd_is_running() and not host.dry_run:
            query("nmcli", "connection", "reload")
            query("nmcli", "connection", "down", "uuid", _uuid(kind))
