"""Removing the tunnel, when the daemon stops or the node is no longer private."""

from contextlib import suppress
from pathlib import Path

from dsdvd.daemon.config.model import Config
from dsdvd.daemon.kernel.transit import TUNNEL_TABLES
from dsdvd.daemon.loop import Loop
from dsdvd.daemon.private import device
from dsdvd.daemon.private.steering import Steering
from dsdvd.linux.routes import delete_request, dump_routes


def peers_file(config: Config) -> Path:
    return config.socket.with_name(f"{config.socket.name}.peers")


def remove(loop: Loop, config: Config) -> None:
    with suppress(OSError):
        Steering(loop.writer).set_rules((), (), config.kernel_protocol, optional=False)
    for route in list(dump_routes(loop.writer)):
        if route and route.slot.table in TUNNEL_TABLES:
            loop.writer.write([delete_request(route)])
    device.remove(loop.writer)
    with suppress(OSError):
        peers_file(config).unlink()
