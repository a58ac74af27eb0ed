"""The way back from a set-up that fails, is killed, or loses power half-way.

What it is about to change is noted on disk first. Whoever finds that note undoes the set-up: the
command itself, a watcher that outlives it, or the next boot.
"""

import contextlib
import json
import os
import re
import signal
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.setup import radio, service, sharing
from dsdvd.setup.cell import HEADER, profile_path, unit_path
from dsdvd.setup.host import Host, query, read, say, systemd_is_running, wait_until
from dsdvd.setup.layout import LOCK, UNDO

_RETURN_TIME = 60


@contextlib.contextmanager
def undone_on_failure(
    host: Host, paths: Iterable[Path], interface: str | None, dsdvctl: Path
) -> Iterator[None]:
    """`interface` is the radio that is about to be switched, if any."""
    if host.dry_run:
        yield
        return
    host.write(UNDO, json.dumps(_note(paths, interface)), 0o600)
    os.sync()
    try:
        if interface and systemd_is_running():
            watch = ["-pTimeoutStartSec=infinity", f"-pExecCondition=flock {LOCK} test -e {UNDO}"]
            host.run(
                "systemd-run", "--collect", "--no-block", *watch, dsdvctl, "setup", "--recover"
            )
        yield
    except BaseException:
        say("That did not work. Undoing it.")
        recover(host)
        raise
    os.sync()
    UNDO.unlink()
    os.sync()


def _note(paths: Iterable[Path], interface: str | None) -> dict[str, Any]:
    note: dict[str, Any] = {"interface": interface, "enabled": service.is_enabled()}
    if interface:
        paths = [*paths, unit_path(interface), profile_path(interface)]
        # The new country may forbid the channel of the owner's network.
        country = re.search(r"^global\ncountry (\w\w):", query("iw", "reg", "get"), re.M)
        note["country"] = country and country[1]
        active = query("nmcli", "--get-values", "DEVICE,UUID", "connection", "show", "--active")
        note["connection"] = dict(re.findall(r"(.*):(.*)", active)).get(interface)
    note["files"] = {str(path): saved(path) for path in paths}
    return note


def saved(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    status = path.stat()
    owner = [status.st_uid, status.st_gid]
    return {"text": read(path), "mode": status.st_mode & 0o777, "owner": owner}


def recover(host: Host) -> bool:
    """Whether there was anything to undo. One step's failure does not stop the others."""
    if host.dry_run or not UNDO.exists():
        return False
    # A second Ctrl-C must not leave the node on neither network.
    handlers = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM)}
    for step in _steps(host, json.loads(UNDO.read_text())):
        try:
            step()
        except (CommandError, OSError) as error:
            say(f"While undoing: {error}", error=True)
    os.sync()
    UNDO.unlink()
    for number, handler in handlers.items():
        signal.signal(number, handler)
    return True


def _steps(host: Host, note: dict[str, Any]) -> Iterator[Callable[[], object]]:
    interface, live = note["interface"], systemd_is_running()
    unit = interface and note["files"][str(unit_path(interface))]
    if not note["enabled"]:
        yield partial(service.stop, host)
        yield partial(sharing.stop, host)
    if interface and live and note["country"]:
        yield partial(host.run, "iw", "reg", "set", note["country"])
    if interface and not (unit and unit["text"].startswith(HEADER)):
        yield partial(radio.release, host, interface)
    for path, was in note["files"].items():
        yield partial(restore, host, Path(path), was)
    if unit:
        yield partial(host.run, "systemctl", "enable", unit_path(interface).name)
    if unit and live:
        yield partial(host.run, "systemctl", "restart", unit_path(interface).name)
    if interface and note["connection"]:
        yield partial(_reconnect, host, interface, note["connection"])
    if note["enabled"]:
        yield partial(service.start, host, again=True)
    if note["enabled"] and any(str(path) in note["files"] for path in sharing.FILES):
        yield partial(sharing.protect, host)
        yield partial(sharing.serve, host)


def restore(host: Host, path: Path, saved: dict[str, Any] | None) -> None:
    if saved is None:
        host.remove(path)
    elif host.write(path, saved["text"], saved["mode"]):
        os.chown(path, *saved["owner"])


def _reconnect(host: Host, interface: str, connection: str) -> None:
    """NetworkManager would choose for itself, or wait for someone to."""
    host.run("systemctl", "start", "NetworkManager")  # It ends if it loses D-Bus meanwhile.
    host.run("nmcli", "connection", "reload")
    wait_until(lambda: "connect" in radio.manager_field(interface, "STATE"), _RETURN_TIME)
    host.run("nmcli", "--wait", str(_RETURN_TIME), "connection", "up", "uuid", connection)
