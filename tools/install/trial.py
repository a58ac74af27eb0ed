"""The way back from a failed upgrade: the new release runs the node before it is installed.

It runs from an unpacked copy, under a unit in /run. So the old release is untouched until the new
has worked, and even a power cut brings the old one back.
"""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.setup import service
from dsdvd.setup.host import Host, execute, query, say
from dsdvd.setup.layout import CONFIG, SERVICE
from dsdvd.setup.node import ask_daemon
from tools.install.deb import HOME

_TREE = Path("/var/lib/dsdvd-trial")
_UNIT = Path("/run/systemd/system.control", SERVICE)  # This outranks a unit in /etc.
_PROBATION = 3.0


@contextlib.contextmanager
def tried_first(host: Host, package: Path) -> Iterator[None]:
    """The block installs the package."""
    if not CONFIG.exists() or not service.is_enabled():
        yield
        return
    host.remove(_TREE)
    try:
        execute("dpkg-deb", "--extract", package, _TREE)
        service.check_config(host, _TREE / "usr/bin")
        if service.is_active():
            _run_from_copy(host)
        try:
            yield
        except BaseException:
            query("systemctl", "try-restart", SERVICE)
            raise
    finally:
        host.remove(_TREE)


def _run_from_copy(host: Host) -> None:
    say("Trying the new release.")
    # Compiled first, since neighbours wait only one hold time for a daemon.
    path = [str(_TREE / HOME), str(_TREE / HOME / "fallback")]
    execute(
        sys.executable, "-IS", "-c", f"import sys; sys.path += {path}; import dsdvd.daemon.service"
    )
    unit = service.unit_for(_TREE / "usr/lib/systemd/system" / SERVICE, _TREE / "usr/bin")
    began = time.time()
    try:
        with _unit_in_force(host, unit):
            execute("systemctl", "restart", SERVICE)
            started = _main_pid()
            time.sleep(_PROBATION)
            if _main_pid() != started:
                raise CommandError("it exited soon after starting")
            ask_daemon("status")
    except BaseException as error:
        span = (f"--since=@{began:.3f}", f"--until=@{time.time():.3f}")
        query("systemctl", "restart", SERVICE)
        if not isinstance(error, CommandError):
            raise
        log = query("journalctl", "--unit", SERVICE, *span, "--output=cat")
        say("\n  ".join(["The new release's log:", *log.splitlines()[-20:]]), error=True)
        raise CommandError(
            f"the new dsdvd did not start, so the old one is back: {error}"
        ) from None


@contextlib.contextmanager
def _unit_in_force(host: Host, unit: str) -> Iterator[None]:
    try:
        host.write(_UNIT, unit)
        execute("systemctl", "daemon-reload")
        yield
    finally:
        host.remove(_UNIT)
        execute("systemctl", "daemon-reload")


def _main_pid() -> str:
    return query("systemctl", "show", "--value", "--property=MainPID", SERVICE)
