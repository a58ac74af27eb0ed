"""A radio's ad-hoc cell: its settings, the file that keeps them, and the unit that joins it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import IPv4Interface
from pathlib import Path
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.daemon.config.toml import read_toml
from dsdvd.host.layout import PROFILES
from dsdvd.setup import editing, values
from dsdvd.setup.host import Host, read
from dsdvd.setup.layout import CELLS, UNITS

HEADER = "# Written by `dsdvctl setup`. To change it, run that again.\n"
_UNIT_PREFIX = "dsdvd-cell-"


@dataclass(frozen=True)
class Cell:
    address: IPv4Interface
    country: str
    ssid: str
    channel: int
    bssid: str | None = None  # The Pi's own radio ignores one, so none is fixed unless asked for.

    @classmethod
    def parse(cls, fields: Mapping[str, Any]) -> "Cell":
        """Raises ValueError. Other fields are skipped, since a later release may add some."""
        text = {name: str(value) for name, value in fields.items()}
        if missing := {"address", "country", "ssid", "channel"} - text.keys():
            raise ValueError(f"{min(missing)} is missing")
        return cls(
            values.address(text["address"]),
            values.country(text["country"]),
            values.ssid(text["ssid"]),
            values.channel(text["channel"]),
            values.bssid(text["bssid"]) if text.get("bssid") else None,
        )

    def fields(self) -> dict[str, str | int]:
        fields = {**vars(self), "address": str(self.address)}
        return {name: value for name, value in fields.items() if value}

    @property
    def frequency(self) -> int:
        return frequency_of(self.channel)

    def unit(self, interface: str, script: Path) -> str:
        device = "sys-subsystem-net-devices-" + interface.replace("-", r"\x2d") + ".device"
        cell = f"{self.country} {self.frequency} {_unit_word(self.ssid)} {self.bssid or ''}"
        return f"""{HEADER}\
[Unit]
Description=Ad-hoc Wi-Fi cell on {interface}
BindsTo={device}
After={device} systemd-rfkill.service
Before=network.target NetworkManager.service
StartLimitIntervalSec=0

[Service]
Type=oneshot
RemainAfterExit=yes
Restart=on-failure
RestartSec=5s
TimeoutStartSec=3min
ExecStart={script} join {interface} {self.address} {cell.strip()}
ExecStopPost=-{script} stop {interface}

[Install]
WantedBy={device}
"""


def frequency_of(channel: int) -> int:
    return (2407 if channel < 14 else 5000) + 5 * channel


def channel_at(frequency: int) -> int:
    return (frequency - (2407 if frequency < 5000 else 5000)) // 5


def unit_path(interface: str) -> Path:
    return UNITS / f"{_UNIT_PREFIX}{interface}.service"


def profile_path(interface: str) -> Path:
    """Of release 1.0.0, which had NetworkManager join the cell where it managed the radio."""
    return PROFILES / f"dsdvd-{interface}.nmconnection"


def radios_in_cells() -> list[str]:
    units = sorted(UNITS.glob(f"{_UNIT_PREFIX}*.service"))
    return [unit.stem.removeprefix(_UNIT_PREFIX) for unit in units]


def load_cells() -> dict[str, Cell]:
    """By interface. They outlast `dsdvctl leave`, so that `setup` can come back to them."""
    try:
        tables = read_toml(CELLS) if CELLS.exists() else {}
        cells = {values.interface(name): Cell.parse(dict(table)) for name, table in tables.items()}
    except (ValueError, TypeError) as error:
        raise CommandError(f"{CELLS}: {error}: mend or remove it, then run this again") from None
    for name in radios_in_cells():
        if name not in cells and (cell := _first_release_cell(name)):
            cells[name] = cell
    return cells


def save_cells(host: Host, cells: Mapping[str, Cell]) -> None:
    text = HEADER
    for name, cell in cells.items():
        text += f'\n["{name}"]\n'
        text += "".join(editing.line(key, value) for key, value in cell.fields().items())
    host.write(CELLS, text)


def _unit_word(text: str) -> str:
    """Quote text so that systemd passes it on as one argument, unexpanded."""
    literal = text.replace("%", "%%").replace("$", "$$").encode()
    return "".join(chr(b) if b < 128 and chr(b).isalnum() else f"\\x{b:02x}" for b in literal)


def _first_release_cell(interface: str) -> Cell | None:
    """Release 1.0.0 kept a cell only in its unit and profile. None if those have been edited."""
    unit = read(unit_path(interface)) or ""
    profile = dict(re.findall(r"^(\w+)=(.*)", read(profile_path(interface)) or "", re.M))
    fields: dict[str, Any] = dict(re.findall(r"iw (reg) set (\w+)", unit))
    try:
        if found := re.search(r"ibss join (\S+) (\d+) fixed-freq (\S+).*add (\S+)", unit, re.S):
            word, frequency, fields["bssid"], fields["address"] = found.groups()
            ssid = word.encode().decode("unicode_escape").encode("latin-1").decode()
            fields["ssid"] = ssid.replace("%%", "%").replace("$$", "$")
            fields["channel"] = channel_at(int(frequency))
        else:
            fields |= profile | {"address": profile["address1"]}
            # NetworkManager saves a plain SSID as text, where the installer wrote its bytes.
            if re.fullmatch(r"(\d+;)+", fields["ssid"]):
                fields["ssid"] = bytes(map(int, fields["ssid"].split(";")[:-1])).decode()
        return Cell.parse(fields | {"country": fields["reg"]})
    except (KeyError, ValueError):
        return None
