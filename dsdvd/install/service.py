"""Puts a built release into service, and takes dsdvd off the host again."""

import grp
import pwd
import time
from collections.abc import Iterator
from pathlib import Path

from dsdvd.install import layout
from dsdvd.install.cell import installed_cells, remove_cell
from dsdvd.install.host import Host, InstallError, query, say, systemd_is_running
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
        self._disturbed = False
        host.on_failure(self._revive)

    def to(self, checkout: Path, release: Path) -> None:
        host = self._host
        for source, target in _manuals(checkout):
            host.write(target, source.read_text(encoding="utf-8"))
        host.link(CURRENT, release)
        for command in layout.COMMANDS:
            host.link(BIN / command, CURRENT / "bin" / command)
        host.write(UNITS / SERVICE, (checkout / "systemd" / SERVICE).read_text(encoding="utf-8"))
        if not self._was_installed:
            host.on_failure(lambda: _disable(host))
        self._disturbed = systemd_is_running()
        host.run("systemctl", "enable", SERVICE)  # This also makes systemd read the unit again.
        if systemd_is_running():
            _restart(host)
        else:
            say("systemd is not running here, so dsdvd will start at the next boot.")

    def _revive(self) -> None:
        if self._disturbed:
            self._host.run("systemctl", "daemon-reload")
            if self._was_installed:
                self._host.run("systemctl", "restart", SERVICE)


def _restart(host: Host) -> None:
    def main_pid() -> str:
        return query("systemctl", "show", "--value", "--property=MainPID", SERVICE)

    try:
        host.run("systemctl", "restart", SERVICE)
        if host.dry_run:
            return
        started = main_pid()
        time.sleep(PROBATION)
        host.run(BIN / "dsdvctl", "show", "status", "--json")
        if main_pid() != started:
            raise InstallError("it exited soon after starting")
    except InstallError as error:
        log = query("journalctl", "--unit", SERVICE, "--lines=12", "--output=cat")
        raise InstallError(f"the new dsdvd did not start: {error}\n{log}") from None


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
