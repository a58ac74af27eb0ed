"""Where things go. systemd/dsdvd.service names the same places."""

from pathlib import Path

USER = "dsdvd"
SERVICE = "dsdvd.service"
COMMANDS = ("dsdvd", "dsdvctl")

HOME = Path("/opt/dsdvd")
RELEASES = HOME / "releases"
CURRENT = HOME / "current"
BIN = Path("/usr/local/bin")
SHARE = Path("/usr/local/share")
UNITS = Path("/etc/systemd/system")
CONFIG = Path("/etc/dsdvd/dsdvd.toml")
KEY = CONFIG.with_name("mesh.key")
STATE = Path("/var/lib/dsdvd")
RUNTIME = Path("/run/dsdvd")
LOCK = Path("/run/dsdvd-install.lock")
