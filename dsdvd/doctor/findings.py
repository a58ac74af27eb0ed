"""What a check reports, and how checks consult other programs."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

Level: TypeAlias = Literal["ok", "note", "unknown", "warning", "problem"]
AND = " && "


class CannotJudgeError(Exception):
    """Why a check cannot be made."""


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


def require_tool(name: str, *arguments: str, text: str = "", lenient: bool = False) -> str:
    """What a program prints, given `text`. With `lenient`, its exit status does not matter."""
    program = find_tool(name)
    if program is None:
        raise CannotJudgeError(f"{name} is not installed")
    try:
        result = subprocess.run(
            [program, *arguments],
            input=text.encode(errors="replace"),
            capture_output=True,
            timeout=10,
            env={**os.environ, "LC_ALL": "C"},
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise CannotJudgeError(f"{name} failed: {error}") from None
    if result.returncode and not lenient:
        reason = result.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise CannotJudgeError(f"{name} failed: {reason}")
    return result.stdout.decode(errors="replace")


def run_tool(name: str, *arguments: str) -> str | None:
    """What a program prints, or None if it is missing or fails."""
    try:
        return require_tool(name, *arguments)
    except CannotJudgeError:
        return None


def as_root(commands: Iterable[Sequence[str]]) -> str:
    """One line for the shell, with no command twice."""
    return AND.join(dict.fromkeys(shlex.join(["sudo", *command]) for command in commands))
