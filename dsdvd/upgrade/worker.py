"""The upgrade itself, as the kit runs it: try, install, prove, and otherwise go back.

While the note exists, the upgrade has not been kept. Whoever finds it goes back.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.host.layout import CHOICES, SHARING_CONF
from dsdvd.setup import service, undo
from dsdvd.setup.cell import radios_in_cells, unit_path
from dsdvd.setup.host import Host, execute, query, read, say, systemd_is_running, wait_until
from dsdvd.setup.layout import CELLS, CONFIG, INVITED, KEY, LOCK, SERVICE
from dsdvd.upgrade import PATIENCE, health, job, package, progress, trial
from dsdvd.upgrade.job import HOME, NEW, NOTE
from dsdvd.upgrade.progress import Progress

_TREE, _OLD = HOME / "tree", HOME / "old.deb"
# A release first joins the cell at the next boot, so the one that last booted is kept until then.
_BOOTED, _BOOT_NOTE = HOME / "booted.deb", HOME / "boot.json"
_BOOT_TIME = 600.0
_MOST_TRIES = 120  # At going back, which is half an hour for apt to let go of dpkg.


def upgrade(deb: Path, patience: float, indent: str = "", *, unpackaged: bool = False) -> None:
    job.start(deb, patience, unpackaged=unpackaged)
    try:
        failure = job.follow(indent)
    except KeyboardInterrupt:
        say("The upgrade goes on, and goes back by itself if it fails.", error=True)
        raise
    if failure:
        raise CommandError(failure)


def main() -> None:
    os.umask(0o022)
    os.environ["PATH"] = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    try:
        match sys.argv[1:]:
            case ["start", deb, patience, confirm]:
                job.start(Path(deb), float(patience), confirm)
            case ["work"]:
                _work(Host(dry_run=False))
    except (CommandError, OSError) as error:
        sys.exit(str(error))


@contextlib.contextmanager
def _locked() -> Iterator[None]:
    with open(os.open(LOCK, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _work(host: Host) -> None:
    if not NOTE.exists() and not progress.FILE.exists():
        _check_first_boot(host)
    with _locked():
        if NOTE.exists():
            _conclude(host, json.loads(NOTE.read_text()))
        elif not _BOOT_NOTE.exists():
            job.remove(host)


def _conclude(host: Host, note: dict[str, Any]) -> None:
    report = Progress.parse(read(progress.FILE)) or Progress()
    report.ended, report.confirm = False, ""
    failure = note.get("failure", "it was cut short")
    if job.UNBEGUN.exists():
        job.UNBEGUN.unlink()
        try:
            _attempt(host, note, report)
            failure = ""
        except Exception as error:  # Whatever a broken release makes of our questions.
            failure = str(error) or repr(error)
            with contextlib.suppress(OSError):  # The disk may be full.
                _save(host, note, failure=failure)
    if failure:
        try:
            failure = f"the upgrade failed, {_go_back(host, note, report)}: {failure}"
        except (CommandError, OSError) as error:
            if (tries := note.get("tries", 0)) < _MOST_TRIES:
                report.end(f"the upgrade failed, and going back will be tried again: {error}")
                _save(host, note, tries=tries + 1)
                raise
            host.remove(NOTE)  # Or it would undo the owner's own repairs for ever.
            report.end(f"the upgrade failed, and so did going back to {_OLD}: {error}")
            return
    for path in (NOTE, NEW, _OLD, _TREE):
        host.remove(path)
    if not _BOOT_NOTE.exists():
        job.remove(host)
    os.sync()
    report.end(failure)


def _save(host: Host, note: dict[str, Any], **fields: Any) -> None:
    note |= fields
    host.write(NOTE, json.dumps(note), 0o600)


def _attempt(host: Host, note: dict[str, Any], report: Progress) -> None:
    new, old, was = package.version(NEW), package.installed_version(), health.before()
    was_up, enabled = bool(was) and health.has_an_interface(), service.is_enabled()
    unbooted = json.loads(read(_BOOT_NOTE) or "{}").get("state") == _state()
    execute("dpkg-deb", "--extract", NEW, _TREE)
    if CONFIG.exists() and (enabled or was):
        trial.check_config(_TREE)
    if old:
        report.tell(f"Keeping {old} to go back to.")
        package.repack(_OLD)
    os.sync()
    known = {"old": old, "fingerprint": package.installed_fingerprint(), "files": _files()}
    _save(host, note, **known, enabled=enabled, running=bool(was))
    if was:
        report.tell(f"Trying {new}.")
        with _log_on_failure(report):
            trial.start(host, _TREE)
            health.prove(was, health.STEADY, note["patience"])
        trial.end(host)

    report.tell(f"Installing {new}.")
    pid = was and health.main_pid()
    package.install(NEW)
    package.bounded(service.PACKAGED.folder / "dsdvctl", "--version")
    if was:
        steady = health.neighbors_memory() if was.neighbors else health.STEADY
        report.tell(f"Watching it for {steady:.0f} s.")
        with _log_on_failure(report):
            if health.main_pid() == pid:  # The host's policy may forbid packages to restart it.
                execute("systemctl", "restart", SERVICE)
            health.prove(was, steady, note["patience"])
    if enabled and not service.is_enabled():
        raise CommandError("it would not start at the next boot")
    if note["confirm"]:
        report.confirm = note["confirm"]
        report.tell("Waiting for a new login.")
        if not wait_until(Path(note["confirm"]).exists, max(note["patience"], PATIENCE)):
            raise CommandError("no new login reached it")
    os.sync()
    if old and was_up:
        _keep_until_boot(host, note, unbooted=unbooted)


@contextlib.contextmanager
def _log_on_failure(report: Progress) -> Iterator[None]:
    since = f"--since=@{time.time():.3f}"
    try:
        yield
    except CommandError:
        if log := query("journalctl", "--unit", SERVICE, since, "--output=cat", "--lines=20"):
            report.tell("\n  ".join(["The new release's log:", *log.splitlines()]))
        raise


def _go_back(host: Host, note: dict[str, Any], report: Progress) -> str:
    """Says where that leaves the node. It can be cut short, and done again."""
    if "fingerprint" not in note:
        return "and nothing was changed"
    report.confirm = ""
    report.tell("Going back.")
    for path in (NEW, _TREE):  # Room may be what was lacking.
        host.remove(path)
    trial.end(host)
    _restore_files(host, note)
    replaced, pid = package.installed_fingerprint() != note["fingerprint"], health.main_pid()
    if replaced and not note["old"]:
        return "and there is no earlier package to go back to"
    if replaced:
        package.install_over_broken(_OLD)
    meddled = _restore_files(host, note)  # dpkg has run the broken package's scripts again.
    if note["enabled"] and not service.is_enabled():
        execute("systemctl", "enable", SERVICE)
    if note["running"] and systemd_is_running():
        if meddled or not replaced or health.main_pid() in (pid, "0"):
            query("systemctl", "restart", SERVICE)  # If that fails, systemd goes on trying.
        if note.get("rejoin"):
            query("systemctl", "restart", *(unit_path(name).name for name in radios_in_cells()))
    return f"so {note['old'] or 'the old release'} is back"


def _restore_files(host: Host, note: dict[str, Any]) -> bool:
    changed = [name for name, was in note["files"].items() if undo.saved(Path(name)) != was]
    for name in changed:
        undo.restore(host, Path(name), note["files"][name])
    if changed and systemd_is_running():
        execute("systemctl", "daemon-reload")
    return bool(changed)


def _files() -> dict[str, Any]:
    """Those that a package's scripts might rewrite for the new release."""
    paths = (CONFIG, KEY, CELLS, CHOICES, SHARING_CONF, *map(unit_path, radios_in_cells()))
    return {str(path): undo.saved(path) for path in paths}


def _state() -> str:
    """Changes if the owner installs or sets up anything, after which going back is not safe."""
    names = sorted(path.name for path in CONFIG.parent.glob("*") if path != INVITED)
    facts = [package.installed_fingerprint(), service.is_enabled(), names, _files()]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _keep_until_boot(host: Host, note: dict[str, Any], *, unbooted: bool) -> None:
    """`unbooted` says that the old release has not been through a boot either."""
    if unbooted:
        note = json.loads(_BOOT_NOTE.read_text())
    else:
        host.remove(_BOOTED)
        os.link(_OLD, _BOOTED)
    host.write(_BOOT_NOTE, json.dumps(note | {"state": _state(), "boot_time": _BOOT_TIME}), 0o600)


def _check_first_boot(host: Host) -> None:
    """Leaves a note to go back by, if the release cannot bring any interface up."""
    if not _BOOT_NOTE.exists():
        return
    note = json.loads(_BOOT_NOTE.read_text())
    works = note["state"] != _state() or wait_until(health.has_an_interface, note["boot_time"])
    with _locked():
        if not works and note["state"] == _state() and not NOTE.exists():
            host.remove(_OLD)
            os.link(_BOOTED, _OLD)
            _save(host, note, failure="it brought no interface up at its first boot", rejoin=True)
        if not progress.FILE.exists():  # Or a new upgrade has begun meanwhile.
            host.remove(_BOOT_NOTE)
