"""Changes to kernel routes, as the kernels announce them."""

import errno
import select
import socket
from collections.abc import Iterable
from contextlib import AbstractContextManager

from pyroute2.netlink.rtnl import RTMGRP_IPV4_ROUTE

from dsdvd.lab.node import Node


class RouteWatch(AbstractContextManager["RouteWatch"]):
    """Counts IPv4 route changes from now on, however brief, at no cost while there are none."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._count = 0
        self._sockets = [node.call(_subscribe) for node in nodes]
        self._poller = select.poll()
        for handle in self._sockets:
            self._poller.register(handle, select.POLLIN)

    def __exit__(self, *_: object) -> None:
        for handle in self._sockets:
            handle.close()

    def wait(self, timeout: float) -> None:
        """Return when there is a change that `changes` has not counted, or after `timeout`."""
        self._poller.poll(timeout * 1000)

    def changes(self) -> int:
        """The total so far; a lower bound if hundreds came to one node between calls."""
        for handle in self._sockets:
            while True:
                try:
                    handle.recv(1)
                except BlockingIOError:
                    break
                except OSError as error:
                    if error.errno != errno.ENOBUFS:
                        raise
                self._count += 1
        return self._count


def _subscribe() -> socket.socket:
    handle = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    handle.setblocking(False)
    handle.bind((0, RTMGRP_IPV4_ROUTE))
    return handle
