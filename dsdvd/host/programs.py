"""Running the host's own tools, and reading its files."""

import os
import shutil
import subprocess
from pathlib import Path

_TIMEOUT = 50


class HostError(Exception):
    """One line that gives the cause."""


def find(name: str) -> str | None:
    return shutil.which(name, path=os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin")


def run(name: str, *arguments: str | Path, text: str = "") -> str:
    """What the program prints, given `text`."""
    if (program := find(name)) is None:
        raise HostError(f"{name} is not installed")
    try:
        done = subprocess.run(
            [program, *arguments],
            input=text,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT,
            env=os.environ | {"LC_ALL": "C"},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise HostError(f"{name} failed: {error}") from None
    if done.returncode:
        reason = (done.stderr or done.stdout).strip().partition("\n")[0]
        raise HostError(f"{name} failed: {reason}")
    return done.stdout


def attempt(name: str, *arguments: str | Path) -> str | None:
    """None if the program is missing or fails."""
    try:
        return run(name, *arguments)
    except HostError:
        return None


def read(path: Path) -> str:
    """Empty if it cannot be read."""
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError:
        return ""
