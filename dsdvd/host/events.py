"""Sleeping until something happens that may have undone our work."""

import errno
import select
import shutil
import signal
import socket
import time
from contextlib import suppress
from enum import Enum, auto

from dsdvd.host import conntrack, docker
from dsdvd.linux import bpf
from dsdvd.linux.process import RELOAD_SOCKET

_LINKS_AND_ADDRESSES, _ROUTES, _NFTABLES = 0x111, 0x440, 0x40
_MESH_ROUTE = [bpf.Field(21, bytes([169]))]  # By the daemon's usual protocol number.
_OUR_NAMES = (b"dsdvd", docker.CHAIN.encode(), docker.DOCKERS.encode())
_BURST = 0.05


class Event(Enum):
    CONFIG = auto()
    NETWORK = auto()
    RULES = auto()
    STALE = auto()
    STOP = auto()
    RESTART = auto()


_SIGNALS: dict[int, Event] = {
    signal.SIGHUP: Event.CONFIG,
    signal.SIGINT: Event.STOP,
    signal.SIGTERM: Event.STOP,
    signal.SIGUSR2: Event.RESTART,
}


class Events:
    def __init__(self) -> None:
        self._signals, self._alarm = socket.socketpair()
        self._alarm.setblocking(False)
        signal.set_wakeup_fd(self._alarm.fileno())
        for number in _SIGNALS:
            signal.signal(number, lambda *_: None)
        routes = _subscribe(socket.NETLINK_ROUTE, _ROUTES)
        bpf.attach(routes, [_MESH_ROUTE], keep=False)
        self._sources = {
            _listen_for_reloads(): Event.CONFIG,
            _subscribe(socket.NETLINK_ROUTE, _LINKS_AND_ADDRESSES): Event.NETWORK,
            routes: Event.NETWORK,
        }
        with suppress(OSError):  # A kernel without netfilter has no rules to lose.
            self._sources[_subscribe(conntrack.NETLINK_NETFILTER, _NFTABLES)] = Event.RULES

    def watch_stale(self) -> None:
        if Event.STALE not in self._sources.values():
            self._sources[conntrack.subscribe()] = Event.STALE

    def wait(self, seconds: float) -> set[Event]:
        everything = [self._signals, *self._sources]
        if select.select(everything, [], [], seconds)[0]:
            time.sleep(_BURST)
        events = {_SIGNALS[number] for number in _drain(self._signals) or b""}
        for source, event in self._sources.items():
            data = _drain(source)
            ours = event is not Event.RULES or any(name in (data or b"") for name in _OUR_NAMES)
            if data is None or (data and ours):
                events.add(event)
        return events


def _subscribe(protocol: int, groups: int) -> socket.socket:
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    link.bind((0, groups))
    return link


def _listen_for_reloads() -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    RELOAD_SOCKET.parent.mkdir(exist_ok=True)
    RELOAD_SOCKET.unlink(missing_ok=True)
    listener.bind(str(RELOAD_SOCKET))
    RELOAD_SOCKET.chmod(0o620)
    with suppress(LookupError):
        shutil.chown(RELOAD_SOCKET, group="dsdvd")
    return listener


def _drain(source: socket.socket) -> bytes | None:
    """None if the kernel had to drop some, or there is no end to it."""
    parts = []
    for _ in range(1000):
        try:
            parts.append(source.recv(0xFFFF, socket.MSG_DONTWAIT))
        except BlockingIOError:
            return b"".join(parts)
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            break
    return None
