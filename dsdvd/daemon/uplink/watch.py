"""Runs the checks for as long as the config makes something of an uplink, and logs the result."""

import asyncio

from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.logs import log
from dsdvd.daemon.policy.uplink import Cause
from dsdvd.daemon.uplink.check import UplinkCheck
from dsdvd.daemon.uplink.loops import LoopCheck
from dsdvd.daemon.uplink.names import Names
from dsdvd.linux.sockets import FAMILIES


async def watch(daemon: Daemon) -> None:
    """Until cancelled."""
    async with asyncio.TaskGroup() as tasks:
        names = Names(tasks)
        for family in FAMILIES:
            tasks.create_task(UplinkCheck(daemon, family, names, tasks).run())
            tasks.create_task(LoopCheck(daemon, family).run())
            tasks.create_task(_log_changes(daemon, family))


async def _log_changes(daemon: Daemon, family: int) -> None:
    flaw, warning = None, None
    while True:
        plan = daemon.plans.get(family)
        if plan and daemon.config.has_uplink and plan.uplink.cause != Cause.PENDING:
            uplink = plan.uplink
            facts = {"interface": uplink.interface, "family": f"IPv{family}"}
            if uplink.flaw and uplink.flaw != flaw:
                log.warning(f"uplink_{uplink.state}", **facts, cause=uplink.flaw.reason)
            elif flaw and not uplink.flaw:
                log.info("uplink_works", **facts)
            if uplink.warning and not warning:
                log.warning("uplink_doubtful", **facts, cause=uplink.warning)
            flaw, warning = uplink.flaw, uplink.warning
        await daemon.next_change()
