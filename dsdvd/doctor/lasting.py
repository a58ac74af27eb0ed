"""Cures that hold after a reboot, for firewalls and settings that save nothing themselves."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from dsdvd.doctor.findings import as_root
from dsdvd.setup.layout import CONFIG, UNITS

OPENINGS = CONFIG.with_name("openings.sh")
_UNIT = "dsdvd-openings.service"
_SYSCTLS = Path("/etc/sysctl.d/99-zz-dsdvd.conf")  # It sorts after Debian's 99-sysctl.conf.


def is_service() -> bool:
    """Otherwise nothing of ours runs at boot, not even the daemon."""
    folders = (UNITS, Path("/usr/lib/systemd/system"))
    return OPENINGS.parent.is_dir() and any((folder / _UNIT).exists() for folder in folders)


def opening(command: Sequence[str]) -> str:
    if not is_service():
        return as_root([command])
    return _saved(" ".join(map(_double_quoted, command)), OPENINGS, "sh")


def sysctl(setting: str) -> str:
    if not is_service():
        return as_root([["sysctl", "-w", setting]])
    return _saved(setting, _SYSCTLS, "sysctl -p -")


def _saved(line: str, path: Path, reader: str) -> str:
    return f"printf '%s\\n' {shlex.quote(line)} | sudo tee -a {path} | sudo {reader}"


def _double_quoted(word: str) -> str:
    """Single quotes within single quotes are beyond reading."""
    return word if shlex.quote(word) == word else '"' + re.sub(r'(["$`\\])', r"\\\1", word) + '"'
