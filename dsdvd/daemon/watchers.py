"""Starts the checks that only gateways and tunnels need, so that no other node loads them."""

from functools import partial
from importlib import import_module

from dsdvd.daemon.config.model import TUNNEL_TABLES
from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.tasks import in_thread


def remove_tunnel(daemon: Daemon) -> None:
    """A private node keeps its own even through a stop, as it is the only way in by radio."""
    left = any(route.slot.table in TUNNEL_TABLES for route in daemon.loop.kernel.elsewhere)
    if daemon.config.private is not True and (left or daemon.config.private):
        from dsdvd.daemon.private.traces import remove

        remove()


async def watch_uplink(daemon: Daemon) -> None:
    try:
        while not daemon.config.has_uplink:
            await daemon.next_reload()
        await in_thread(partial(import_module, "dsdvd.daemon.uplink.watch"))
        from dsdvd.daemon.uplink.watch import watch

        await watch(daemon)
    finally:
        for family in daemon.trials:  # An offer must not wait for a check that has failed.
            daemon.set_trial(family, pending=False)
