"""Taking a radio for a cell, and giving it back. The steps are in systemd/dsdvd-cell."""

import re
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.setup.cell import Cell, unit_path
from dsdvd.setup.host import Host, query, read, require, say, systemd_is_running, wait_until
from dsdvd.setup.layout import BUNDLED, SYS_NET
from dsdvd.setup.lockout import addresses_of

SCRIPT = ("sh", BUNDLED / "dsdvd-cell")
_JOIN_TIME = 90


def radio_names() -> list[str]:
    return sorted(path.parent.name for path in SYS_NET.glob("*/phy80211"))


def holders(interface: str) -> list[str]:
    """Those of "p2p" and "supplicant" that hold it."""
    return query(*SCRIPT, "holders", interface).split()


def as_iw_prints(ssid: str) -> str:
    """iw escapes backslashes, spaces at either end, and all but printable ASCII."""
    raw = ssid.encode(errors="surrogateescape")
    return "".join(
        chr(byte)
        if (32 < byte < 127 and byte != 92) or (byte == 32 and 0 < at < len(raw) - 1)
        else f"\\x{byte:02x}"
        for at, byte in enumerate(raw)
    )


def manager_field(interface: str, field: str) -> str:
    return query("nmcli", "--get-values", f"GENERAL.{field}", "device", "show", interface)


def check(interface: str) -> None:
    """Refuse now what would fail half-way."""
    if interface not in (radios := radio_names()):
        problem = "is not a Wi-Fi interface" if (SYS_NET / interface).exists() else "does not exist"
        raise CommandError(f"{interface} {problem} (radios: {', '.join(radios) or 'none'})")
    require(iw="iw")
    phy = (SYS_NET / interface / "phy80211" / "name").read_text().strip()
    if "* IBSS" not in query("iw", "phy", phy, "info"):
        raise CommandError(f"{interface}'s driver has no ad-hoc mode: use another adapter")
    state = manager_field(interface, "STATE")
    if (state and "unmanaged" not in state) or "supplicant" not in holders(interface):
        return
    netplans = "netplan-wpa-" + interface.replace("-", r"\x2d")
    if query("systemctl", "is-active", netplans) != "active":
        raise CommandError(
            "a wpa_supplicant that neither NetworkManager nor netplan started controls "
            f"{interface}, and would undo the cell. Log in by Ethernet or the console, since "
            "Wi-Fi will stop, and turn it and any DHCP client off for that interface"
        )


def note_names(host: Host) -> None:
    """So that each radio has the same name, and so the same role, after every boot."""
    if systemd_is_running() and radio_names():
        host.run("sh", BUNDLED / "dsdvd-names", "note")


def is_joined(interface: str, cell: Cell) -> bool:
    """By carrier, since the Pi's driver reports a channel even when it has joined nothing."""
    info = query("iw", "dev", interface, "info")
    ssid = re.search(r"^\tssid (.*)", info, re.M)
    return (
        read(SYS_NET / interface / "carrier") == "1\n"
        and "type IBSS" in info
        and f"({cell.frequency} MHz)" in info
        and (not ssid or ssid[1] == as_iw_prints(cell.ssid))
        and str(cell.address.ip) in addresses_of(interface)
    )


def join(host: Host, interface: str, cell: Cell, script: Path) -> None:
    unit = unit_path(interface)
    host.write(unit, cell.unit(interface, script))
    host.run("systemctl", "enable", unit.name)  # This also makes systemd read the unit again.
    if not systemd_is_running():
        return
    if not host.dry_run:
        say(f"Putting {interface} in the cell {cell.ssid}, on channel {cell.channel}.")
    try:
        host.run("systemctl", "restart", unit.name)
        if host.dry_run or wait_until(lambda: is_joined(interface, cell), _JOIN_TIME):
            return
        cause = f"it had no carrier after {_JOIN_TIME} s"
    except CommandError:
        log = query(
            "journalctl", "--boot", "--output=cat", "--lines=1", f"_SYSTEMD_UNIT={unit.name}"
        )
        cause = log or "its unit failed"
    raise CommandError(
        f"{interface} did not join the cell ({cause}). Is it switched on, and may it start one on "
        f"channel {cell.channel} in {cell.country}? See `iw list` and `journalctl -u {unit.stem}`"
    )


def release(host: Host, interface: str) -> None:
    """NetworkManager or netplan then goes back to whichever of the owner's networks is in range."""
    host.run(*SCRIPT, "release", interface)
