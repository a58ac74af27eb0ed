"""The new daemon runs the node before it is installed, from an unpacked copy.

Its unit is in /run. So the old release is untouched, and is back in a second if the new one fails.
"""

import sys
from pathlib import Path

from dsdvd.setup import service
from dsdvd.setup.host import Host, execute
from dsdvd.setup.layout import CONFIG, SERVICE, USER
from dsdvd.upgrade.package import bounded

_UNIT = Path("/run/systemd/system.control", SERVICE)  # This outranks a unit in /etc.


def check_config(tree: Path) -> None:
    bounded(tree / "usr/bin/dsdvd", "--check", "--config", CONFIG, user=USER)


def start(host: Host, tree: Path) -> None:
    # Compiled first, since neighbours wait only one hold time for a daemon.
    path = [str(tree / "usr/share/dsdvd"), str(tree / "usr/share/dsdvd/fallback")]
    code = f"import sys; sys.path += {path}; import dsdvd.daemon.service"
    bounded(sys.executable, "-IS", "-c", code)
    host.write(_UNIT, service.unit_for(tree / "usr/lib/systemd/system" / SERVICE, tree / "usr/bin"))
    execute("systemctl", "daemon-reload")
    execute("systemctl", "restart", SERVICE)


def end(host: Host) -> None:
    """The daemon goes on until it is next restarted."""
    if _UNIT.exists():
        host.remove(_UNIT)
        execute("systemctl", "daemon-reload")
