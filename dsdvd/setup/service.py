"""The systemd service: from the Debian package if that is installed, and otherwise from here."""

import sysconfig
from dataclasses import dataclass
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.setup import earlier
from dsdvd.setup.cell import HEADER
from dsdvd.setup.host import Host, query, systemd_is_running
from dsdvd.setup.layout import (
    BOOT_SERVICE,
    BUNDLED,
    CONFIG,
    RADIO_SCRIPTS,
    SERVICE,
    UDEV_RULES,
    UNITS,
    USER,
    WHEEL_SCRIPTS,
)

_PACKAGED_UNIT = Path("/usr/lib/systemd/system", SERVICE)
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # By the unit's sandbox.


@dataclass(frozen=True)
class Programs:
    folder: Path
    cell_script: Path


PACKAGED = Programs(Path("/usr/bin"), Path("/usr/libexec/dsdvd/cell"))


def find_programs() -> Programs:
    if _PACKAGED_UNIT.exists():
        return PACKAGED
    folder = Path(sysconfig.get_path("scripts"))
    plain = str(folder).translate(str.maketrans("", "", "/._+-")).isalnum()
    if not (folder / "dsdvd").exists() or not plain or any(map(folder.is_relative_to, _HIDDEN)):
        raise CommandError(
            f"the service cannot run dsdvd from {folder}: install the Debian package, "
            "or install the wheel in a venv such as /opt/dsdvd-venv"
        )
    return Programs(folder, WHEEL_SCRIPTS / "cell")


def install(host: Host, programs: Programs) -> bool:
    """What the package would have done. Returns whether the daemon's unit has changed."""
    if programs is PACKAGED:
        return False
    host.run("systemd-sysusers", BUNDLED / "dsdvd.sysusers")
    for name in RADIO_SCRIPTS:
        host.write(WHEEL_SCRIPTS / name, (BUNDLED / f"dsdvd-{name}").read_text(), 0o755)
    host.write(UDEV_RULES, HEADER + (BUNDLED / "dsdvd.rules").read_text())
    earlier.remove_sharing_script(host)
    scripts = f"={PACKAGED.cell_script.parent}/", f"={WHEEL_SCRIPTS}/"
    changed = {
        unit.name: host.write(
            UNITS / unit.name, HEADER + unit_for(unit, programs.folder).replace(*scripts)
        )
        for unit in sorted([*BUNDLED.glob("*.service"), *BUNDLED.glob("*.socket")])
    }
    host.run("systemctl", "enable", BOOT_SERVICE)
    return changed[SERVICE]


def unit_for(unit: Path, folder: Path) -> str:
    return unit.read_text().replace(f"={PACKAGED.folder}/dsdv", f"={folder}/dsdv")


def check_config(host: Host, folder: Path) -> None:
    host.run(folder / "dsdvd", "--check", "--config", CONFIG, user=USER)


def is_enabled(unit: str = SERVICE) -> bool:
    return query("systemctl", "is-enabled", unit) == "enabled"


def is_active() -> bool:
    return systemd_is_running() and query("systemctl", "is-active", SERVICE) == "active"


def start(host: Host, *, again: bool) -> None:
    """A restart drops no traffic."""
    host.run("systemctl", "enable", SERVICE)
    if systemd_is_running():
        host.run("systemctl", "restart" if again else "start", SERVICE)


def stop(host: Host) -> None:
    if _PACKAGED_UNIT.exists() or (UNITS / SERVICE).exists():
        host.run("systemctl", "disable", *(["--now"] if systemd_is_running() else []), SERVICE)
