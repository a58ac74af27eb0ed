"""Whether a node works as well as it did before an upgrade."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from dsdvd.client.control import CommandError
from dsdvd.daemon.config.file import load_config
from dsdvd.daemon.config.model import ConfigError
from dsdvd.protocol.settings import Settings
from dsdvd.setup import service
from dsdvd.setup.host import query, wait_until
from dsdvd.setup.layout import CONFIG, SERVICE
from dsdvd.setup.node import ask_daemon

STEADY = 3.0
_MEETING_TIME = 15.0
_MOST_PINGED = 8


@dataclass(frozen=True)
class Before:
    neighbors: frozenset[tuple[str, str]]  # Interface and address.
    answering: tuple[str, ...]  # Pings show what routing cannot: the firewall, and any tunnel.
    troubled: frozenset[str]  # Units.


def before() -> Before | None:
    """None if the daemon does not work now, so that there is nothing to keep."""
    if not service.is_active():
        return None
    try:
        wait_until(_neighbors, _MEETING_TIME)  # With none, there would be little to judge by.
        neighbors = _neighbors()
    except CommandError:
        return None
    pinged = sorted(_routable(neighbors))[:_MOST_PINGED]
    return Before(neighbors, tuple(filter(_answers, pinged)), _troubled())


def has_an_interface() -> bool:
    with contextlib.suppress(CommandError):
        return any(item["state"] == "up" for item in ask_daemon("interfaces"))
    return False


def main_pid() -> str:
    return query("systemctl", "show", "--value", "--property=MainPID", SERVICE)


def neighbors_memory() -> float:
    """For this long, neighbours may go on saying that they hear a daemon that sends nothing."""
    try:
        timers = load_config(CONFIG).settings
    except ConfigError:  # It may have keys of another release.
        timers = Settings()
    return timers.hold_time + timers.hello_interval


def prove(was: Before, steady: float, patience: float) -> None:
    """The daemon must last for `steady` seconds, and be as it was within `patience` more."""
    process, began = Path("/proc", main_pid() or "0"), time.monotonic()
    while process.exists():
        if (waited := time.monotonic() - began) >= steady:
            try:
                complaint = next(_complaints(was), None)
            except CommandError as error:
                complaint = str(error)
            if complaint is None:
                return
            if waited >= steady + patience:
                raise CommandError(f"after {waited:.0f} s, {complaint}")
        time.sleep(0.5)
    raise CommandError("its daemon exited")


def _complaints(was: Before) -> Iterator[str]:
    """A weak link may come and go, so a route by way of another neighbour serves too."""
    now = _neighbors()
    if missing := _routable(was.neighbors - now):
        missing -= {
            item["destination"] for item in ask_daemon("routes") if item["state"] != "broken"
        }
    if missing:
        yield f"it has not met {', '.join(sorted(missing))} again"
    for interface, version in _cells(was.neighbors) - _cells(now):
        yield f"it has no IPv{version} neighbour on {interface}"
    for unit in _troubled() - was.troubled:
        yield f"{unit} does not start"
    for address in was.answering:
        if not _answers(address):
            yield f"{address} no longer answers pings"


def _neighbors() -> frozenset[tuple[str, str]]:
    up = (item for item in ask_daemon("neighbors") if item["state"] == "up")
    return frozenset((item["interface"], item["address"]) for item in up)


def _routable(neighbors: frozenset[tuple[str, str]]) -> set[str]:
    return {address for _, address in neighbors if not ip_address(address).is_link_local}


def _cells(neighbors: frozenset[tuple[str, str]]) -> set[tuple[str, int]]:
    return {(interface, ip_address(address).version) for interface, address in neighbors}


def _answers(address: str) -> bool:
    return bool(query("ping", "-n", "-c1", "-w5", address))


def _troubled() -> frozenset[str]:
    """A unit that keeps failing is mostly waiting to be started again."""
    which = ("--state=failed,activating", "dsdvd*.service")
    listed = query("systemctl", "list-units", "--plain", "--no-legend", *which)
    return frozenset(line.split()[0] for line in listed.splitlines())
