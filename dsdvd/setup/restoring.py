"""`dsdvctl backup` and `restore`. Restoring takes the same care as joining does."""

import argparse
import os
import shutil
import socket
import sys
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.host.private import missing
from dsdvd.members import layout as members
from dsdvd.setup import backup, lockout, node, private, radio, service, settings, sharing, values
from dsdvd.setup.backup import Backup, File
from dsdvd.setup.cell import Cell, radios_in_cells
from dsdvd.setup.host import Host, changing_host, say, systemd_is_running
from dsdvd.setup.layout import CELLS, CONFIG, INVITED, USER
from dsdvd.setup.undo import recover, undone_on_failure
from dsdvd.text import to_label


def save(args: argparse.Namespace) -> int:
    if os.geteuid():
        raise CommandError("this needs root, to read the keys: run it with sudo")
    if CONFIG not in (saved := backup.gather()).files:
        raise CommandError("this node has not been set up, so there is nothing to save")
    if args.file == "-":
        print(saved.text(), end="")
    else:
        backup.write(saved, Path(args.file))
        if "SUDO_UID" in os.environ:  # Or they could not copy it off the node.
            os.chown(args.file, int(os.environ["SUDO_UID"]), -1, follow_symlinks=False)
    owns = any(path.name == members.OWNER_KEY for path in saved.files)
    keys = "the owner's key too" if owns else "any keys that this node has"
    say(
        f"Saved {len(saved.files)} files. Keep it secret, and elsewhere: it holds {keys}.",
        error=True,
    )
    return 0


def restore(args: argparse.Namespace) -> int:
    with changing_host(dry_run=args.dry_run) as host:
        recover(host)
        try:
            saved = backup.parse(_read(args.file))
            routed = settings.interfaces_in(saved.table(CONFIG))
            tables = ((name, table) for name, table in saved.table(CELLS).items() if name in routed)
            cells = {values.interface(name): Cell.parse(dict(table)) for name, table in tables}
        except (ValueError, TypeError) as error:
            raise CommandError(f"{args.file}: {error}") from None
        _restore(host, saved, cells, args)
    return 0


def _read(name: str) -> bytes:
    if name == "-":
        return sys.stdin.buffer.read(backup.MAX_SIZE + 1)
    try:
        with open(name, "rb") as file:
            return file.read(backup.MAX_SIZE + 1)
    except OSError as error:
        raise CommandError(f"cannot read {name}: {error.strerror}") from None


def _restore(host: Host, saved: Backup, cells: dict[str, Cell], args: argparse.Namespace) -> None:
    programs, live, present = service.find_programs(), systemd_is_running(), backup.gather()
    routed, in_cells = settings.interfaces_in(saved.table(CONFIG)), radios_in_cells()
    touched = list(dict.fromkeys([*routed, *in_cells]))
    switching = [
        name
        for name, cell in cells.items()
        if name not in in_cells or not (live and radio.is_joined(name, cell))
    ]
    for name, cell in cells.items():
        lockout.refuse_overlap(cell.address.network, touched)
        if live and name in switching:
            radio.check(name)
    if saved.table(CONFIG).get("private") and (lack := missing()):
        raise CommandError(lack)
    only_link = next((name for name in routed if live and lockout.is_only_link(name)), None)
    lockout.confirm("restoring these settings", touched, agreed=args.yes, dry_run=host.dry_run)
    switching.sort(key=lambda name: name != only_link)

    files = _merged(saved, present)
    if not present.files.items() <= files.items():
        _put_aside(host, present)
    service.install(host, programs)
    paths = {*files, *present.files, *sharing.FILES}
    # The way back covers one radio at a time, so the one that matters most goes with the files.
    with undone_on_failure(host, paths, next(iter(switching), None), programs.folder / "dsdvctl"):
        _write(host, files, paths)
        _keep_name(host, saved)
        service.check_config(host, programs.folder)
        if live:
            host.run("systemctl", "daemon-reload")
        for name in switching[:1]:
            radio.join(host, name, cells[name], programs.cell_script)
        sharing.protect(host)
        service.start(host, again=True)
        sharing.serve(host)
        if only_link:
            node.require_neighbor(host, only_link, args.wait)
    for name in switching[1:]:
        with undone_on_failure(host, (), name, programs.folder / "dsdvctl"):
            radio.join(host, name, cells[name], programs.cell_script)
    for name in set(in_cells) - cells.keys():
        radio.release(host, name)
    if not host.dry_run:
        say(f"This node has the settings of {saved.host_name}, and routes on {', '.join(routed)}.")


def _keep_name(host: Host, saved: Backup) -> None:
    """A node is called by its host name unless the config says otherwise."""
    if "name" in saved.table(CONFIG) or saved.host_name == socket.gethostname():
        return
    if (name := to_label(saved.host_name)) and host.step(f"set name = {name} in {CONFIG}"):
        host.write(CONFIG, settings.edited_config({"name": name}) or "", saved.files[CONFIG].mode)


def _merged(saved: Backup, present: Backup) -> dict[Path, File]:
    """What the node has learnt since must stand: who is expelled, and which addresses are given."""
    files, had = dict(saved.files), present.files
    identity, state = private.folders(saved.table(CONFIG))
    owner = identity / members.OWNER_CERTIFICATE
    if owner in files and owner in had and files[owner].text == had[owner].text:
        learnt = [identity / members.OWNER_KEY, identity / members.SETTINGS]
        learnt += [state / members.SETTINGS, state / members.ROUTING_KEY]
        files |= {path: had[path] for path in learnt if path in had}
    if INVITED in had:
        given = [*files.get(INVITED, had[INVITED]).text.split(), *had[INVITED].text.split()]
        files[INVITED] = replace(
            had[INVITED], text="".join(f"{one}\n" for one in dict.fromkeys(given))
        )
    return files


def _put_aside(host: Host, present: Backup) -> None:
    names = (CONFIG.with_name(f"before-restore-{number}{backup.SUFFIX}") for number in count(1))
    path = next(name for name in names if not name.exists())
    if host.step(f"save the present settings in {path}"):
        backup.write(present, path)
        say(f"The present settings are saved in {path}.")


def _write(host: Host, files: Mapping[Path, File], paths: set[Path]) -> None:
    for path in sorted(paths - files.keys()):
        host.remove(path)
    for path, file in files.items():
        host.write(path, file.text, file.mode)
        if not host.dry_run:
            path.chmod(file.mode)
            shutil.chown(path, USER if file.daemon_owns else 0, USER if file.daemon_group else 0)
