"""Every change to the host goes through here, so that it can be previewed."""

import contextlib
import fcntl
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.files import replace_file
from dsdvd.setup.layout import LOCK
from dsdvd.text import clean

Word = str | Path
_KERNEL_OPTIONS = Path("/proc/cmdline")


def say(text: str, *, error: bool = False) -> None:
    """Print, even though the terminal may have gone with the owner's connection."""
    printable = "\n".join(map(clean, text.split("\n")))
    with contextlib.suppress(OSError):
        print(printable, file=sys.stderr if error else sys.stdout, flush=True)


def execute(*command: Word, user: str | None = None) -> str:
    """Run a command to its end and return its output."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            cwd="/",
            env=os.environ | {"LC_ALL": "C.UTF-8"},
            user=user,
            group=user,
            extra_groups=[] if user else None,
        )
    except OSError as error:
        raise CommandError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        output = (done.stderr.strip() or done.stdout.strip()).splitlines()[-12:]
        raise CommandError("\n  ".join([f"`{shlex.join(map(str, command))}` failed:", *output]))
    return done.stdout


def query(*command: Word) -> str:
    """The output of a command that changes nothing; empty if it fails."""
    try:
        return execute(*command).strip()
    except CommandError:
        return ""


def ip(*words: str) -> list[dict[str, Any]]:
    return list(json.loads(query("ip", "-json", *words) or "[]"))


def require(**packages: str) -> None:
    """Check for commands, each given with the Debian package that holds it."""
    missing = {name: package for name, package in packages.items() if not shutil.which(name)}
    if missing:
        cure = " ".join(sorted(set(missing.values())))
        raise CommandError(f"cannot find {', '.join(missing)}: run `sudo apt install {cure}`")


def systemd_is_running() -> bool:
    return Path("/run/systemd/system").is_dir()


def forgets_at_boot() -> bool:
    """Whether changes to /etc are kept only in memory, as under raspi-config's overlay."""
    options = r"(^| )(overlayroot=tmpfs|boot=overlay|systemd\.volatile(=(yes|overlay))?(\s|$))"
    return systemd_is_running() and bool(re.search(options, read(_KERNEL_OPTIONS) or ""))


def read(path: Path) -> str | None:
    try:
        return path.read_bytes().decode(errors="surrogateescape")
    except OSError:
        return None


def wait_until(condition: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)
    return True


@contextlib.contextmanager
def changing_host(*, dry_run: bool) -> Iterator["Host"]:
    """One command at a time, which finishes or undoes its job even if it ends the login."""
    os.umask(0o022)
    os.environ["PATH"] = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not dry_run and os.geteuid():
        raise CommandError("this needs root: run it with sudo")
    require(ip="iproute2", ss="iproute2", systemctl="systemd")
    if dry_run:
        yield Host(dry_run=True)
        say("Dry run: nothing was changed.")
        return
    with open(os.open(LOCK, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as lock:
        if not wait_until(lambda: _try_lock(lock.fileno()), 2):
            raise CommandError("another installer or set-up is running: wait for it to finish")
        yield Host(dry_run=False)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class Host:
    def __init__(self, *, dry_run: bool) -> None:
        self.dry_run = dry_run

    def step(self, text: str) -> bool:
        """Whether to make this change. A dry run names it instead."""
        if self.dry_run:
            say(f"would {text}")
        return not self.dry_run

    def run(self, *command: Word, user: str | None = None) -> str:
        text = f"run {shlex.join(map(str, command))}" + (f" as {user}" if user else "")
        return execute(*command, user=user) if self.step(text) else ""

    def write(self, path: Path, content: str, mode: int = 0o644, owner: str | None = None) -> bool:
        """Whether that is a change. It takes one step, since power can fail at any time."""
        if read(path) == content:
            return False
        if self.step(f"write {path}"):
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, content.encode(errors="surrogateescape"), mode=mode, owner=owner)
        return True

    def remove(self, path: Path) -> None:
        """Remove a file or a tree for good."""
        if os.path.lexists(path) and self.step(f"remove {path}"):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
