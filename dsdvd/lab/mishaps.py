"""Things that go wrong with a node. Each generator breaks something, yields, and then mends it."""

import shutil
from collections.abc import Callable, Iterator
from signal import SIGUSR2
from typing import TypeAlias

from dsdvd.lab.mesh import Lab
from dsdvd.lab.node import Node

Start: TypeAlias = Callable[[Node], object]
Mishap: TypeAlias = Callable[[Lab, Node, Start], Iterator[None]]

PROTOCOL = 169


def kill(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    node.daemon.kill()
    yield
    start(node)


def restart(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    node.daemon.stop(SIGUSR2)
    start(node)
    yield


def reboot(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    """Loses the routes and the state file."""
    node.daemon.kill()
    shutil.rmtree(node.daemon.state_directory, ignore_errors=True)
    node.ip("link set wlan0 down", f"route flush proto {PROTOCOL}")
    yield
    node.ip("link set wlan0 up")
    start(node)


def flap(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    node.ip("link set wlan0 down")
    yield
    node.ip("link set wlan0 up")


def recreate(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    lab.air.detach(node)
    yield
    lab.air.attach(node, "wlan0", f"{node.address}/24")


def flush(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    # This fails if the daemon restores the routes faster than `ip` can see the table empty.
    node.run("ip", "route", "flush", "proto", PROTOCOL, check=False)
    yield


def alias(lab: Lab, node: Node, start: Start) -> Iterator[None]:
    """A destination that comes and goes, and whose routes must not stay."""
    address = f"10.0.0.{128 + node.index}/24 dev wlan0"
    node.ip(f"address add {address}")
    yield
    node.ip(f"address delete {address}")


def cut(lab: Lab, a: Node, b: Node) -> Iterator[None]:
    lab.air.cut(a, b)
    yield
    lab.air.link(a, b)


ENDING_THE_DAEMON: list[Mishap] = [kill, restart, reboot]
SPARING_THE_DAEMON: list[Mishap] = [flap, recreate, flush, alias]
