"""Every change to the host goes through here, so that it can be previewed and undone."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Word = str | Path


class InstallError(Exception):
    """Stops the installer. The message gives the cause and, where there is one, the cure."""


def say(text: str, *, error: bool = False) -> None:
    """Print, even though the terminal may have gone with the owner's connection."""
    printable = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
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
        raise InstallError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        output = (done.stderr.strip() or done.stdout.strip()).splitlines()[-12:]
        raise InstallError("\n  ".join([f"`{shlex.join(map(str, command))}` failed:", *output]))
    return done.stdout


def query(*command: Word) -> str:
    """The output of a command that changes nothing; empty if it fails."""
    try:
        return execute(*command).strip()
    except InstallError:
        return ""


def ip(*words: str) -> list[dict[str, Any]]:
    return list(json.loads(query("ip", "-json", *words) or "[]"))


def require(**packages: str) -> None:
    """Check for commands, each given with the Debian package that holds it."""
    missing = {name: package for name, package in packages.items() if not shutil.which(name)}
    if missing:
        cure = " ".join(sorted(set(missing.values())))
        raise InstallError(f"cannot find {', '.join(missing)}: run `sudo apt install {cure}`")


def systemd_is_running() -> bool:
    return Path("/run/systemd/system").is_dir()


def holds(path: Path, content: str) -> bool:
    try:
        return path.read_bytes() == content.encode(errors="surrogateescape")
    except OSError:
        return False


class Host:
    def __init__(self, *, dry_run: bool) -> None:
        self.dry_run = dry_run
        self._undo: list[Callable[[], object]] = []

    def step(self, text: str) -> bool:
        """Announce a change, and tell whether to make it."""
        say(f"would {text}" if self.dry_run else text)
        return not self.dry_run

    def run(self, *command: Word, user: str | None = None) -> str:
        text = f"run {shlex.join(map(str, command))}" + (f" as {user}" if user else "")
        return execute(*command, user=user) if self.step(text) else ""

    def on_failure(self, action: Callable[[], object]) -> None:
        self._undo.append(action)

    def run_on_failure(self, *command: Word) -> None:
        self.on_failure(lambda: self.run(*command))

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """If the block fails or is interrupted, undo its changes, last first."""
        self._undo = []
        try:
            yield
        except BaseException:
            if not self.dry_run:
                self._roll_back()
            raise

    def _roll_back(self) -> None:
        # A second Ctrl-C must not leave the node with neither version.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        say("That did not work. Undoing it.")
        for action in self._undo[::-1]:
            try:
                action()
            except (InstallError, OSError) as error:
                say(f"install: while undoing: {error}", error=True)

    def write(self, path: Path, content: str, mode: int = 0o644, owner: str | None = None) -> None:
        if holds(path, content) or not self.step(f"write {path}"):
            return
        with self._replacing(path) as draft:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content.encode(errors="surrogateescape"))
                file.flush()
                os.fsync(file.fileno())
            if owner:
                shutil.chown(draft, owner)

    def link(self, path: Path, target: Path) -> None:
        if path.is_symlink() and path.readlink() == target:
            return
        if self.step(f"link {path} to {target}"):
            with self._replacing(path) as draft:
                draft.symlink_to(target)

    def remove(self, path: Path) -> None:
        """Remove a file or a tree for good."""
        if os.path.lexists(path) and self.step(f"remove {path}"):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[Path]:
        """Yield a draft that then takes the path's place in one step: power can fail any time."""
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.new")
        draft.unlink(missing_ok=True)
        restore = self._restorer(path)
        try:
            yield draft
            self.on_failure(restore)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _restorer(self, path: Path) -> Callable[[], None]:
        if path.is_symlink():
            target = path.readlink()
            return lambda: self.link(path, target)
        if not path.exists():
            return lambda: self.remove(path)
        content, status = path.read_bytes().decode(errors="surrogateescape"), path.stat()

        def restore() -> None:
            self.write(path, content, status.st_mode & 0o777)
            os.chown(path, status.st_uid, status.st_gid)

        return restore
