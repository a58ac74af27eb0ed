"""Moving a running cell to another channel, for root. The steps are in systemd/dsdvd-cell."""

import re
from collections.abc import Iterable
from dataclasses import replace

from dsdvd.client.control import CommandError
from dsdvd.setup import service
from dsdvd.setup.cell import channel_at, frequency_of, load_cells, save_cells, unit_path
from dsdvd.setup.host import Host, execute, query, systemd_is_running
from dsdvd.setup.radio import SCRIPT


def current(interface: str) -> int | None:
    found = re.search(r"^\tchannel (\d+)", query("iw", "dev", interface, "info"), re.M)
    return int(found[1]) if found else None


def seen(interface: str) -> list[int]:
    """The channels with a cell of our name. The scan takes the radio off the air for seconds."""
    lines = execute(*SCRIPT, "cells", interface).splitlines()
    return sorted({channel_at(int(line.split()[0])) for line in lines})


def tune(interface: str, channel: int, hold: float = 0) -> None:
    """Until the next boot. If the radio cannot, it goes back, and this raises.

    For `hold` seconds, a node that is alone there does not look on other channels.
    """
    execute(*SCRIPT, "tune", interface, str(frequency_of(channel)), str(round(hold)))


def look_also(interface: str, channels: Iterable[int]) -> None:
    """Until the next boot, a node that is alone tries these even if its scan shows nothing."""
    execute(*SCRIPT, "also", interface, *(str(frequency_of(one)) for one in channels))


def keep(host: Host, interface: str, channel: int) -> None:
    """For good. A radio that is on that channel already is not disturbed."""
    cells = load_cells()
    if interface not in cells:
        raise CommandError(f"{interface} is in no cell")
    live = systemd_is_running()
    if live and host.step(f"move {interface} to channel {channel}"):
        tune(interface, channel)
    cell = replace(cells[interface], channel=channel)
    unit = cell.unit(interface, service.find_programs().cell_script)
    changed = host.write(unit_path(interface), unit)
    save_cells(host, cells | {interface: cell})
    if changed and live:
        host.run("systemctl", "daemon-reload")
