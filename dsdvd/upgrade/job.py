"""Handing an upgrade to a unit of its own, which outlives the login and comes back at boot.

That unit runs the *kit*: this code, zipped, which needs only Python. It belongs to neither package,
so a broken one cannot spoil the way back, and it serves on nodes whose release has no `upgrade`.
"""

import io
import json
import os
import shutil
import subprocess
import zipfile
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.files import replace_file
from dsdvd.setup.host import Host, changing_host, execute, read, say, systemd_is_running
from dsdvd.setup.layout import UNITS
from dsdvd.upgrade import package, progress
from dsdvd.upgrade.progress import Progress

PYTHON = ("/usr/bin/python3", "-IS")
HOME = Path("/var/lib/dsdvd-upgrade")
KIT, NEW, NOTE = HOME / "kit.zip", HOME / "new.deb", HOME / "note.json"
# Whoever finds the note and not this file comes after a crash or a power cut.
UNBEGUN = progress.FILE.with_name("unbegun")
_UNIT = UNITS / "dsdvd-upgrade.service"
_WANTED = UNITS / "multi-user.target.wants" / _UNIT.name
_UNIT_TEXT = f"""# Written by `dsdvctl upgrade`. It removes itself.
[Unit]
Description=Upgrade dsdvd, or take it back
ConditionPathExists={KIT}
StartLimitIntervalSec=0

[Service]
Type=exec
ExecStart={" ".join(PYTHON)} {KIT} work
Restart=on-failure
RestartSec=15s

[Install]
WantedBy=multi-user.target
"""
_NOT_IN_KIT = {f"dsdvd/{name}" for name in ("ctl", "doctor", "lab", "sim", "topology")}
_COPIES = 5  # Unpacked, repacked, and dpkg's own, with their bytecode.


def kit() -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__main__.py", "from dsdvd.upgrade.worker import main\n\nmain()\n")
        for name, source in _sources(resources.files("dsdvd"), "dsdvd"):
            archive.writestr(name, source)
    return data.getvalue()


def _sources(folder: Traversable, within: str) -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        if (name := f"{within}/{entry.name}").endswith(".py"):
            yield name, entry.read_bytes()
        elif entry.is_dir() and name not in _NOT_IN_KIT:
            yield from _sources(entry, name)


def start(deb: Path, patience: float, confirm: str = "", *, unpackaged: bool = False) -> None:
    """With `confirm`, the upgrade is kept only once that file has been made."""
    package.version(deb)
    with changing_host(dry_run=False) as host:
        if NOTE.exists():
            raise CommandError(
                "an earlier upgrade has not ended: see `journalctl -u dsdvd-upgrade`"
            )
        if not (unpackaged or package.installed_version()):
            raise CommandError(
                "dsdvd was not installed from a package here, so there is none to go back to: "
                "this once, use `sudo apt install`"
            )
        if (free := shutil.disk_usage(HOME.parent).free) < (needed := _COPIES * package.size(deb)):
            raise CommandError(f"it needs {needed >> 20} MiB of disk, and {free >> 20} are free")
        HOME.mkdir(exist_ok=True)
        replace_file(NEW, deb.read_bytes())
        replace_file(KIT, kit())
        host.write(_UNIT, _UNIT_TEXT)
        _WANTED.parent.mkdir(exist_ok=True)
        if not _WANTED.is_symlink():
            _WANTED.symlink_to(_UNIT)
        Progress().save()
        UNBEGUN.touch()
        host.write(NOTE, json.dumps({"patience": patience, "confirm": confirm}), 0o600)
    _launch("restart")


def _launch(verb: str) -> None:
    if systemd_is_running():
        execute("systemctl", "daemon-reload")
        execute("systemctl", verb, _UNIT.name)
    else:
        quiet = subprocess.DEVNULL
        command = ["setsid", "--fork", *PYTHON, str(KIT), "work"]
        subprocess.run(command, stdin=quiet, stdout=quiet, stderr=quiet, cwd="/", check=True)


def follow(indent: str = "") -> str:
    return progress.follow(lambda: Progress.parse(read(progress.FILE)), 0.2, indent)


def await_earlier(indent: str = "") -> None:
    """For an owner who has logged in again."""
    if NOTE.exists() and not os.geteuid():
        say(f"{indent}An earlier upgrade is under way.")
        _launch("start")
        if failure := follow(indent):
            raise CommandError(failure)


def remove(host: Host) -> None:
    for path in (_WANTED, _UNIT, HOME):
        host.remove(path)
