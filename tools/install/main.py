"""scripts/install: refuse early, build the package, try it, install it, and set the node up."""

import argparse
import functools
import sys
import tempfile
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.daemon.config.model import DEFAULT_STATE_DIR
from dsdvd.setup import earlier, editing, layout, node, plan, radio, service, settings, undo
from dsdvd.setup.host import Host, changing_host, execute, query, say, systemd_is_running
from dsdvd.upgrade import PATIENCE, job, worker
from tools.install import deb, libraries
from tools.install.options import parse_options


def main(checkout: Path) -> int:
    options = parse_options()
    try:
        if options.uninstall:
            with changing_host(dry_run=options.dry_run) as host:
                undo.recover(host)
                _uninstall(host, options)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                _install(checkout, options, Path(scratch))
    except (CommandError, OSError) as error:
        say(f"install: {error}", error=True)
        return 1
    except KeyboardInterrupt:
        say("install: interrupted", error=True)
        return 130
    return 0


def _install(checkout: Path, options: argparse.Namespace, scratch: Path) -> None:
    if not options.dry_run:
        job.await_earlier()
    with changing_host(dry_run=options.dry_run) as host:
        undo.recover(host)
        change, made = _prepare(host, checkout, options, scratch)
        if made is None:
            _set_up(host, change)
            return
        if not (is_upgrade := layout.CONFIG.exists() and service.is_enabled()):
            say("Installing the package.")
            execute("dpkg", "--install", made)
    if is_upgrade:  # It takes the lock itself.
        worker.upgrade(made, PATIENCE, unpackaged=True)
    with changing_host(dry_run=False) as host:
        _set_up(host, change)


def _prepare(
    host: Host, checkout: Path, options: argparse.Namespace, scratch: Path
) -> tuple[node.Change, Path | None]:
    """And the package, unless this is a dry run."""
    _check_source(options)
    config = settings.read_config()
    options.no_key = not (config or options.new_key or options.key_file)

    @functools.cache
    def package() -> Path:
        metrics = options.metrics or "metrics" in config
        return Path(options.deb or _build(checkout, options.wheels, scratch, metrics)).resolve()

    try:
        wanted = plan.for_setup(options)
    except editing.NoEditorError:  # The system's Python lacks it, so the package lends its own.
        execute("dpkg-deb", "--extract", package(), scratch / "lent")
        sys.path.append(str(scratch / "lent" / deb.HOME))
        wanted = plan.for_setup(options)
    if wanted.cell:
        radio.check(wanted.interface)
    change = node.prepare(host, wanted, service.PACKAGED, agreed=options.yes, upgrading=True)
    return change, package() if host.step("install the package dsdvd") else None


def _set_up(host: Host, change: node.Change) -> None:
    wanted = change.plan
    with node.applied(host, change):
        pass
    if not host.dry_run:
        say(f"dsdvd is installed for {', '.join(wanted.interfaces)}.")
        if not systemd_is_running():
            say("systemd is not running here, so dsdvd will start at the next boot.")
    for remark in wanted.remarks:
        say(remark)


def _check_source(options: argparse.Namespace) -> None:
    if options.deb and query("dpkg-deb", "--field", options.deb.resolve(), "Package") != "dsdvd":
        raise CommandError(f"{options.deb} is not a package of dsdvd")
    if options.wheels and (found := len(list(options.wheels.glob("dsdvd-*.whl")))) != 1:
        raise CommandError(
            f"{options.wheels} must hold exactly one dsdvd wheel, and has {found}: "
            "fill an empty directory with `pip wheel --wheel-dir DIR .`"
        )


def _build(checkout: Path, folder: Path | None, scratch: Path, metrics: bool) -> Path:
    """Libraries that cannot be had otherwise are those that the node has already."""
    say("Building the package.")
    installed = libraries.installed()
    try:
        wheels = sorted(folder.glob("*.whl")) if folder else libraries.download(checkout, scratch)
    except CommandError:
        if not libraries.find("pyroute2", installed):
            raise
        say("The libraries cannot be fetched, so the installed ones are kept.")
        wheels = []
    places = [*wheels, *installed]
    optional = [] if metrics else [libraries.METRICS]
    if libraries.find("pyroute2", installed) and not libraries.find(libraries.EDITOR, places):
        optional.append(libraries.EDITOR)  # Release 1.1.0 had none, and must still be upgradable.
        say(f"Warning: there is no {libraries.EDITOR}, so set-up cannot change config keys.")
    return deb.build(checkout, places, scratch, optional, small=False)


def _uninstall(host: Host, options: argparse.Namespace) -> None:
    node.leave(host, agreed=options.yes)
    if query("dpkg-query", "--show", "dsdvd"):
        host.run("dpkg", "--purge" if options.purge else "--remove", "dsdvd")
    earlier.remove(host)
    if options.purge:  # Debian leaves drop-ins and users; and there may have been no package.
        drop_ins = layout.UNITS / f"{layout.SERVICE}.d"
        for path in (layout.CONFIG.parent, DEFAULT_STATE_DIR, drop_ins):
            host.remove(path)
        for database, remove in (("passwd", "userdel"), ("group", "groupdel")):
            if query("getent", database, layout.USER):
                host.run(remove, layout.USER)
    if systemd_is_running():
        host.run("systemctl", "daemon-reload")
    if not host.dry_run:
        kept = layout.CONFIG.exists()
        say("dsdvd is removed." + (f" {layout.CONFIG.parent} is kept." if kept else ""))
