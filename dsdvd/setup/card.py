"""Joining by a file on the SD card's boot partition, which Windows and macOS can write to."""

import contextlib
import os
import socket
from collections.abc import Callable
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.files import wipe_file
from dsdvd.setup.host import Host, forgets_at_boot, query, say, systemd_is_running, wait_until
from dsdvd.setup.invitation import MAX_SIZE
from dsdvd.setup.layout import CONFIG
from dsdvd.setup.radio import radio_names

_FOLDERS = (Path("/boot/firmware"), Path("/boot"))
_NAME = "[Dd][Ss][Dd][Vv][Dd]?[Ii][Nn][Vv]*"  # dsdvd-invite.txt, and what editors make of that.
_OUTCOME = "dsdvd-outcome.txt"
_KEPT = CONFIG.with_name("invitation")
_SETTLING_TIME = 60


def join_by_card(host: Host, join: Callable[[bytes], str]) -> int:
    """`join` returns the outcome. The secret goes last, so a power cut means another try."""
    files = [path for folder in _FOLDERS for path in sorted(folder.glob(_NAME)) if path.is_file()]
    if not files:
        say("There is no invitation on the boot partition.")
        return 0
    if systemd_is_running():  # Only then is it known whether there is a network to go back to.
        wait_until(radio_names, _SETTLING_TIME)
        query("nm-online", "--wait-for-startup", "--quiet", f"--timeout={_SETTLING_TIME}")
        if query("systemctl", "is-active", "systemd-networkd") == "active":
            query("/usr/lib/systemd/systemd-networkd-wait-online", f"--timeout={_SETTLING_TIME}")
    # The newest counts, if an editor has left copies.
    with max(files, key=lambda path: path.stat().st_mtime).open("rb") as file:
        data = file.read(MAX_SIZE + 1)
    try:
        outcome, status = join(data), 0
        host.remove(_KEPT)
    except (CommandError, OSError) as error:
        host.write(_KEPT, data.decode(errors="surrogateescape"), 0o600)
        outcome = (
            f"This node has not joined: {error}.\n"
            f"To try again, save an invitation here again, or run: sudo dsdvctl join {_KEPT}"
        )
        status = 1
    say(outcome, error=bool(status))
    if forgets_at_boot():
        fate = "stays here, since this node keeps /etc in memory and must join at every boot"
        with contextlib.suppress(OSError):  # The partition is then often read-only.
            _report(host, files[0], outcome, fate)
        return status
    for path in files:
        if host.step(f"overwrite and remove {path}"):
            wipe_file(path, 16 * MAX_SIZE)
    _report(host, files[0], outcome, "was removed from this partition")
    return status


def _report(host: Host, beside: Path, outcome: str, fate: str) -> None:
    report = f"{socket.gethostname()}: {outcome}\nThe invitation {fate}.\n"
    host.write(beside.with_name(_OUTCOME), report.replace("\n", "\r\n"))
    os.sync()
