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
RADIO_NAMES = Path("/var/lib/dsdvd-radio")
SYS_NET = Path("/sys/class/net")

RADIO_SCRIPTS = ("cell", "watch", "names")
# Where set-up from a wheel puts what the package would have brought.
WHEEL_SCRIPTS = Path("/usr/local/libexec/dsdvd")
UDEV_RULES = Path("/etc/udev/rules.d/90-dsdvd.rules")

# A wheel carries the systemd folder inside the package; a checkout has it beside.
_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED = (_PACKAGE if (_PACKAGE / "systemd").is_dir() else _PACKAGE.parent) / "systemd"
