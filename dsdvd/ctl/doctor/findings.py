"""What a check reports, and how checks consult other programs."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from typing import Literal, TypeAlias

Level: TypeAlias = Literal["ok", "note", "unknown", "warning", "problem"]


@dataclass(frozen=True)
class Finding:
    """`unknown` is a check that could not be made; its cure says how to make it."""

    level: Level
    check: str
    message: str
    cure: str | None = None
    interface: str | None = None


def find_tool(name: str) -> str | None:
    """Ordinary users do not have the sbin directories on their path."""
    return shutil.which(name, path=os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin")


def run_tool(name: str, *arguments: str) -> str | None:
    """What a program prints, or None if it is missing or fails."""
    program = find_tool(name)
    if program is None:
        return None
    try:
        return subprocess.run(
            [program, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            timeout=10,
            env={**os.environ, "LC_ALL": "C"},
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.SubprocessError):
        return None
