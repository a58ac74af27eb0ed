"""Removing the tunnel from a node that is no longer private."""

from contextlib import closing, suppress

from dsdvd.daemon.config.model import TUNNEL_TABLES
from dsdvd.daemon.private import device
from dsdvd.daemon.private.steering import Steering
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import delete_request, dump_routes


def remove() -> None:
    with suppress(OSError), closing(Netlink()) as netlink:
        device.remove(netlink)
        for route in list(dump_routes(netlink)):
            if route and route.slot.table in TUNNEL_TABLES:
                netlink.write([delete_request(route)])
        Steering(netlink).set_rules((), (), 0, optional=False)
