"""Where things go. The files in systemd/ and debian/ name the same places."""

from pathlib import Path

from dsdvd.daemon.config.model import SYSTEM_CONFIG

USER = "dsdvd"
SERVICE, BOOT_SERVICE = "dsdvd.service", "dsdvd-setup.service"

CONFIG = SYSTEM_CONFIG
KEY = CONFIG.with_name("mesh.key")
CELLS = CONFIG.with_name("cells.toml")
INVITED = CONFIG.with_name("invited")
UNDO = CONFIG.with_name("undo.json")
UNITS = Path("/etc/systemd/system")
RESOLVER_DIR = Path("/run/dsdvd/dns")
LOCK = Path("/run/dsdvd-install.lock")
SYS_NET = Path("/sys/class/net")

# A wheel carries the systemd folder inside the package; a checkout has it beside.
_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED = (_PACKAGE if (_PACKAGE / "systemd").is_dir() else _PACKAGE.parent) / "systemd"
