"""The order of an installation: refuse early, build aside, switch over, and the radio last."""

import argparse
import contextlib
import fcntl
import os
import signal
from pathlib import Path

from dsdvd.install import layout, lockout, service
from dsdvd.install.cell import Cell, default_bssid, installed_cells
from dsdvd.install.host import Host, InstallError, require, say
from dsdvd.install.options import parse_options
from dsdvd.install.release import build_release, find_source, remove_other_releases
from dsdvd.install.settings import Settings, interfaces_in, read_config


def main(checkout: Path) -> int:
    options = parse_options()
    os.umask(0o022)
    os.environ["PATH"] = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    # Taking over the radio can end the login, and the job must still be finished or undone.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.ExitStack() as held:
            if not options.dry_run:
                _become_the_installer(held)
            require(ip="iproute2", ss="iproute2", systemctl="systemd", useradd="passwd")
            action = _uninstall if options.uninstall else _install
            action(Host(dry_run=options.dry_run), checkout, options)
    except (InstallError, OSError) as error:
        say(f"install: {error}", error=True)
        return 1
    except KeyboardInterrupt:
        say("install: interrupted", error=True)
        return 130
    if options.dry_run:
        say("Dry run: nothing was changed.")
    return 0


def _become_the_installer(held: contextlib.ExitStack) -> None:
    if os.geteuid():
        raise InstallError("this needs root: run it with sudo, or try --dry-run")
    lock = os.open(layout.LOCK, os.O_CREAT | os.O_WRONLY, 0o600)
    held.callback(os.close, lock)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InstallError("another installer is running: wait for it to finish") from None


def _wanted_cell(options: argparse.Namespace) -> Cell | None:
    if not options.address:
        return None
    ssid = options.ssid or "dsdvd"
    bssid = options.bssid or default_bssid(ssid)
    return Cell(
        options.interface, options.address, options.country, ssid, options.channel or 1, bssid
    )


def _install(host: Host, checkout: Path, options: argparse.Namespace) -> None:
    source = find_source(checkout, options.wheels)
    settings = Settings.plan(options)
    cell = _wanted_cell(options)
    for mesh in filter(None, [options.mesh_prefix, cell.address.network if cell else None]):
        lockout.refuse_overlap(mesh, settings.interfaces)
    if cell:
        cell.check()
        if cell.is_in_place():
            say(f"keep the cell on {cell.interface}")
            cell = None

    def confirm(action: str, interfaces: list[str]) -> None:
        lockout.confirm(action, interfaces, agreed=options.yes, dry_run=options.dry_run)

    if cell:
        confirm(f"switching {cell.interface} to the ad-hoc cell", [cell.interface])
    elif not layout.CURRENT.exists():
        confirm(f"routing on {', '.join(settings.interfaces)}", settings.interfaces)
    if settings.adds_key and layout.CURRENT.exists():
        confirm("requiring a key that the neighbours may lack", settings.interfaces)

    with host.transaction():
        metrics = options.metrics or "metrics" in (settings.existing or {})
        release = build_release(host, source, options.wheels, metrics=metrics)
        service.add_user(host)
        # Undone last first: by the time the old version restarts, its config must be back.
        switch = service.Switch(host)
        settings.write(host)
        host.run(release / "bin/dsdvd", "--check", "--config", layout.CONFIG, user=layout.USER)
        switch.to(checkout, release)
        if cell:
            cell.set_up(host)
    remove_other_releases(host, release)
    if not host.dry_run:
        _say_what_is_next(settings, options)


def _say_what_is_next(settings: Settings, options: argparse.Namespace) -> None:
    say(f"\ndsdvd is installed for {', '.join(settings.interfaces)}.")
    say("  Look around:          sudo dsdvctl show neighbors; sudo dsdvctl doctor")
    say(f"  Do so without sudo:   sudo usermod -aG {layout.USER} $USER, then log in again")
    if options.new_key and settings.adds_key:
        say(f"  Add a node:           copy {layout.KEY} to it, and install with --key-file")


def _uninstall(host: Host, checkout: Path, options: argparse.Namespace) -> None:
    interfaces = installed_cells()
    if (layout.UNITS / layout.SERVICE).exists():
        try:
            interfaces += interfaces_in(read_config() or {})
        except InstallError:
            # The daemon may still be running from an earlier, sound config, on any interface.
            interfaces = [path.name for path in Path("/sys/class/net").iterdir()]
    lockout.confirm("leaving the mesh", interfaces, agreed=options.yes, dry_run=options.dry_run)
    service.uninstall(host, checkout, purge=options.purge)
    if not host.dry_run:
        kept = not options.purge and layout.CONFIG.exists()
        say("dsdvd is removed." + (f" {layout.CONFIG.parent} is kept." if kept else ""))
