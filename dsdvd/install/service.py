"""Puts a built release into service, and takes dsdvd off the host again."""

import grp
import pwd
import time
from collections.abc import Iterator
from pathlib import Path

from dsdvd.install import layout
from dsdvd.install.cell import installed_cells, remove_cell
from dsdvd.install.host import Host, InstallError, holds, query, say, systemd_is_running
from dsdvd.install.layout import BIN, CURRENT, SERVICE, SHARE, UNITS, USER

PROBATION = 3.0
COMPLETIONS = {
    "bash": "bash-completion/completions",
    "zsh": "zsh/site-functions",
    "fish": "fish/vendor_completions.d",
}


def _has_user() -> bool:
    return any(user.pw_name == USER for user in pwd.getpwall())


def _has_group() -> bool:
    return any(group.gr_name == USER for group in grp.getgrall())


def add_user(host: Host) -> None:
    if not _has_group():
        host.run("groupadd", "--system", USER)
    if not _has_user():
        account = ("--system", "--gid", USER, "--shell", "/usr/sbin/nologin")
        host.run("useradd", *account, "--no-create-home", "--home-dir", layout.STATE, USER)


def _manuals(checkout: Path) -> Iterator[tuple[Path, Path]]:
    for page in sorted(checkout.glob("man/*.[1-8]")):
        yield page, SHARE / "man" / f"man{page.suffix[1:]}" / page.name
    for shell, folder in COMPLETIONS.items():
        for script in sorted(checkout.glob(f"completions/{shell}/*")):
            yield script, SHARE / folder / script.name


class Switch:
    """Moves the service to a new release, and back to the old one if the transaction fails."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._was_installed = (UNITS / SERVICE).exists()
        self._unit_changed = False
        self._switched_at: float | None = None
        self._failed_at: float | None = None
        host.on_failure(self._revive)

    def to(self, checkout: Path, release: Path) -> None:
        host = self._host
        for source, target in _manuals(checkout):
            host.write(target, source.read_text(encoding="utf-8"))
        host.link(CURRENT, release)
        for command in layout.COMMANDS:
            host.link(BIN / command, CURRENT / "bin" / command)
        unit = (checkout / "systemd" / SERVICE).read_text(encoding="utf-8")
        self._unit_changed = not holds(UNITS / SERVICE, unit)
        host.write(UNITS / SERVICE, unit)
        if not self._was_installed:
            host.on_failure(lambda: _disable(host))
        if systemd_is_running():
            self._switched_at = time.time()
        host.run("systemctl", "enable", SERVICE)  # This also makes systemd read the unit again.
        if systemd_is_running():
            self._restart()
        else:
            say("systemd is not running here, so dsdvd will start at the next boot.")

    def _restart(self) -> None:
        try:
            self._host.run("systemctl", "restart", SERVICE)
            if self._host.dry_run:
                return
            started = _main_pid()
            time.sleep(PROBATION)
            if _main_pid() != started:
                raise InstallError("it exited soon after starting")
            self._host.run(BIN / "dsdvctl", "show", "status", "--json")
        except InstallError as error:
            self._failed_at = time.time()
            raise InstallError(f"the new dsdvd did not start: {error}") from None

    def _revive(self) -> None:
        """Neighbours wait only one hold time, so nothing that can come later goes first."""
        if self._switched_at is None:
            return
        try:
            if self._unit_changed:
                self._host.run("systemctl", "daemon-reload")
            if self._was_installed:
                self._host.run("systemctl", "restart", SERVICE)
        finally:
            if self._failed_at is not None:
                span = (f"--since=@{self._switched_at:.3f}", f"--until=@{self._failed_at:.3f}")
                log = query("journalctl", "--unit", SERVICE, *span, "--output=cat")
                say("\n  ".join(["The new release's log:", *log.splitlines()[-20:]]), error=True)


def _main_pid() -> str:
    return query("systemctl", "show", "--value", "--property=MainPID", SERVICE)


def _disable(host: Host) -> None:
    host.run("systemctl", "disable", *(["--now"] if systemd_is_running() else []), SERVICE)


def uninstall(host: Host, checkout: Path, *, purge: bool) -> None:
    if (UNITS / SERVICE).exists():
        _disable(host)
        host.remove(UNITS / SERVICE)
    for interface in installed_cells():
        remove_cell(host, interface)
    if systemd_is_running():
        host.run("systemctl", "daemon-reload")
    for command in layout.COMMANDS:
        if (BIN / command).is_symlink() and (BIN / command).readlink().is_relative_to(CURRENT):
            host.remove(BIN / command)
    for _, target in _manuals(checkout):
        host.remove(target)
    host.remove(layout.HOME)
    host.remove(layout.RUNTIME)
    if purge:
        for path in (layout.CONFIG.parent, layout.STATE, UNITS / f"{SERVICE}.d"):
            host.remove(path)
        if _has_user():
            host.run("userdel", USER)
        if _has_group():
            host.run("groupdel", USER)
