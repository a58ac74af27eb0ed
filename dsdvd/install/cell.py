"""The persistent ad-hoc cell.

Each radio gets a unit that sets the country and lifts rfkill whenever the radio appears. Where
NetworkManager manages the radio, a profile joins the cell; elsewhere the unit does, with iw.
"""

import hashlib
import re
import shutil
import time
import uuid
from dataclasses import dataclass
from ipaddress import IPv4Interface
from pathlib import Path

from dsdvd.install.host import Host, InstallError, holds, query, require, systemd_is_running
from dsdvd.install.layout import UNITS
from dsdvd.install.lockout import addresses_of

PROFILES = Path("/etc/NetworkManager/system-connections")
UNIT_PREFIX = "dsdvd-cell-"
JOIN_TIMEOUT = 90


def _unit_path(interface: str) -> Path:
    return UNITS / f"{UNIT_PREFIX}{interface}.service"


def _profile_path(interface: str) -> Path:
    return PROFILES / f"dsdvd-{interface}.nmconnection"


def _profile_id(interface: str) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, f"dsdvd-{interface}"))


def _device_field(interface: str, field: str) -> str:
    return query("nmcli", "--get-values", f"GENERAL.{field}", "device", "show", interface)


def _is_managed(interface: str) -> bool:
    state = _device_field(interface, "STATE")
    return bool(state) and "unmanaged" not in state


def _unit_word(text: str) -> str:
    """Quote text so that systemd passes it on as one argument, unexpanded."""
    literal = text.replace("%", "%%").replace("$", "$$").encode()
    return "".join(chr(b) if b < 128 and chr(b).isalnum() else f"\\x{b:02x}" for b in literal)


def default_bssid(ssid: str) -> str:
    """Nodes that pick their own BSSIDs can split the cell. This must never change."""
    return (b"\x02" + hashlib.sha256(ssid.encode()).digest()[:5]).hex(":")


@dataclass(frozen=True)
class Cell:
    interface: str
    address: IPv4Interface
    country: str
    ssid: str
    channel: int
    bssid: str

    @property
    def frequency(self) -> int:
        return (2407 if self.channel < 14 else 5000) + 5 * self.channel

    def profile(self) -> str:
        return f"""\
# Written by dsdvd's installer. To change the cell, run that again.
[connection]
id=dsdvd-{self.interface}
uuid={_profile_id(self.interface)}
type=wifi
interface-name={self.interface}
autoconnect-priority=100
autoconnect-retries=0

[wifi]
mode=adhoc
ssid={"".join(f"{byte};" for byte in self.ssid.encode())}
bssid={self.bssid}
band={"bg" if self.channel < 14 else "a"}
channel={self.channel}
cloned-mac-address=permanent
powersave=2

[ipv4]
method=manual
address1={self.address}
never-default=true

[ipv6]
method=link-local
"""

    def unit(self, *, managed: bool) -> str:
        name = self.interface
        device = "sys-subsystem-net-devices-" + name.replace("-", r"\x2d") + ".device"
        # Drivers differ in which modes let power save be set, so it is tried before and after.
        power_save = f"ExecStart=-iw dev {name} set power_save off"
        lines = [
            f"ExecStart=iw reg set {self.country}",
            "ExecStart=rfkill unblock wlan",
            power_save,
        ]
        if not managed:
            cell = f"{_unit_word(self.ssid)} {self.frequency} fixed-freq {self.bssid}"
            lines += [
                f"ExecStart=ip link set dev {name} down",
                f"ExecStart=iw dev {name} set type ibss",
                f"ExecStart=ip -4 address flush dev {name}",
                f"ExecStart=ip link set dev {name} up",
                f"ExecStart=iw dev {name} ibss join {cell}",
                power_save,
                f"ExecStart=ip address add {self.address} broadcast + dev {name}",
                f"ExecStopPost=-ip -4 address flush dev {name}",
                f"ExecStopPost=-ip link set dev {name} down",
                f"ExecStopPost=-iw dev {name} set type managed",
            ]
        commands = "\n".join(lines)
        return f"""\
# Written by dsdvd's installer. To change the cell, run that again.
[Unit]
Description=Ad-hoc Wi-Fi cell on {name}
BindsTo={device}
After={device} systemd-rfkill.service
Before=network.target NetworkManager.service
StartLimitIntervalSec=0

[Service]
Type=oneshot
RemainAfterExit=yes
Restart=on-failure
RestartSec=5s
{commands}

[Install]
WantedBy={device}
"""

    def check(self) -> None:
        """Refuse now what would fail half-way."""
        device = Path("/sys/class/net", self.interface)
        if not (device / "phy80211").exists():
            radios = sorted(p.parent.name for p in device.parent.glob("*/phy80211"))
            problem = "is not a Wi-Fi interface" if device.exists() else "does not exist"
            raise InstallError(
                f"{self.interface} {problem} (radios: {', '.join(radios) or 'none'})"
            )
        require(iw="iw", rfkill="rfkill")
        if not systemd_is_running():
            raise InstallError(
                "setting up the cell needs systemd running: do it on the booted node"
            )
        phy = (device / "phy80211" / "name").read_text().strip()
        if "* IBSS" not in query("iw", "phy", phy, "info"):
            raise InstallError(f"{self.interface}'s driver has no ad-hoc mode: use another adapter")
        if not _is_managed(self.interface) and Path("/run/wpa_supplicant", self.interface).exists():
            raise InstallError(
                f"wpa_supplicant controls {self.interface} and would undo the cell: "
                "turn it and any DHCP client off for that interface first"
            )

    def _is_joined(self) -> bool:
        info = query("iw", "dev", self.interface, "info")
        return (
            "type IBSS" in info
            and f"({self.frequency} MHz)" in info
            and str(self.address.ip) in addresses_of(self.interface)
        )

    def is_in_place(self) -> bool:
        managed = _is_managed(self.interface)
        return (
            holds(_unit_path(self.interface), self.unit(managed=managed))
            and (not managed or holds(_profile_path(self.interface), self.profile()))
            and self._is_joined()
        )

    def set_up(self, host: Host) -> None:
        """Join the cell. If that fails, the transaction gives the radio its old job back."""
        name, managed = self.interface, _is_managed(self.interface)
        unit = _unit_path(name)
        if managed:
            if previous := _active_profile(name):
                host.run_on_failure("nmcli", "connection", "up", "uuid", previous)
            host.run_on_failure("nmcli", "connection", "reload")
        # The new country may forbid the channel of the owner's network.
        if country := re.search(r"^global\ncountry (\w\w):", query("iw", "reg", "get"), re.M):
            host.run_on_failure("iw", "reg", "set", country[1])
        if existed := unit.exists():
            host.run_on_failure("systemctl", "restart", unit.name)
        host.run_on_failure("systemctl", "daemon-reload")
        host.write(unit, self.unit(managed=managed))
        if not existed:
            host.run_on_failure("systemctl", "disable", "--now", unit.name)
        host.run("systemctl", "enable", unit.name)
        try:
            host.run("systemctl", "restart", unit.name)
            if managed:
                self._activate_profile(host)
            if not host.dry_run:
                self._wait_until_joined()
        except InstallError as error:
            raise InstallError(
                f"{name} did not join the cell. Is it switched on (`rfkill`), and may it start a "
                f"cell on channel {self.channel} in {self.country} (`iw list`)? "
                f"See `journalctl -u {unit.stem} -u NetworkManager`.\n{error}"
            ) from None

    def _activate_profile(self, host: Host) -> None:
        profile = _profile_path(self.interface)
        # NetworkManager's radio switch is separate from rfkill.
        host.run("nmcli", "radio", "wifi", "on")
        deadline = time.monotonic() + JOIN_TIMEOUT
        while not host.dry_run and time.monotonic() < deadline:
            if "unavailable" not in _device_field(self.interface, "STATE"):
                break
            time.sleep(0.5)
        host.write(profile, self.profile(), 0o600)
        host.run("nmcli", "connection", "load", profile)
        activate = ("connection", "up", "uuid", _profile_id(self.interface))
        host.run("nmcli", "--wait", str(JOIN_TIMEOUT), *activate)

    def _wait_until_joined(self) -> None:
        deadline = time.monotonic() + JOIN_TIMEOUT
        while not self._is_joined():
            if time.monotonic() > deadline:
                raise InstallError(f"it was not in the cell after {JOIN_TIMEOUT} s")
            time.sleep(0.5)


def _active_profile(interface: str) -> str | None:
    active = query("nmcli", "--get-values", "DEVICE,UUID", "connection", "show", "--active")
    return dict(line.rsplit(":", 1) for line in active.splitlines()).get(interface)


def installed_cells() -> list[str]:
    units = sorted(UNITS.glob(f"{UNIT_PREFIX}*.service"))
    return [unit.stem.removeprefix(UNIT_PREFIX) for unit in units]


def remove_cell(host: Host, interface: str) -> None:
    """NetworkManager then goes back to whichever of the owner's networks is in range."""
    unit = _unit_path(interface)
    host.run("systemctl", "disable", *(["--now"] if systemd_is_running() else []), unit.name)
    host.remove(unit)
    host.remove(_profile_path(interface))
    if shutil.which("nmcli") and query("nmcli", "general", "status"):
        host.run("nmcli", "connection", "reload")
