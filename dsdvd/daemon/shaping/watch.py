"""All of shaping that an idle node loads: it waits for traffic, and never wakes without it."""

import asyncio
from contextlib import ExitStack, closing

from dsdvd.daemon.daemon import Daemon
from dsdvd.daemon.shaping import root
from dsdvd.daemon.views import TransmitQueue
from dsdvd.linux.frames import TrafficTap
from dsdvd.linux.netlink import Netlink
from dsdvd.protocol.airtime import is_load
from dsdvd.wire import survey
from dsdvd.wire.native import NativeCodec

_SAMPLE = 0.2
_RECHECK = 5.0  # Whether an owner's qdisc is still there, while traffic flows.


async def keep_queues_short(daemon: Daemon) -> None:
    """Runs until cancelled."""
    watchers: dict[tuple[str, int, tuple[int, ...]], asyncio.Task[None]] = {}
    try:
        with closing(Netlink()) as netlink:
            for index, keeper in root.keepers(netlink).items():
                if keeper == "dsdvd":  # Of a daemon that was killed together with its guard.
                    root.remove(netlink, index)
        async with asyncio.TaskGroup() as group:
            while True:
                wanted = {
                    (view.name, view.index, view.families)
                    for view in daemon.interface_views()
                    if view.index and view.families and daemon.config.options(view.name).shaping
                }
                for key in watchers.keys() - wanted:
                    watchers.pop(key).cancel()
                for key in wanted - watchers.keys():
                    watchers[key] = group.create_task(_watch(daemon, *key))
                await daemon.next_change()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def _watch(daemon: Daemon, name: str, index: int, families: tuple[int, ...]) -> None:
    def show(queue: TransmitQueue) -> None:
        daemon.transmit_queues[name] = queue

    with ExitStack() as stack:
        stack.callback(daemon.transmit_queues.pop, name, None)
        if (state := _state(index)).state == "driver":
            show(state)
            await asyncio.Future()
        taps = [TrafficTap(name, family, (NativeCodec.port, survey.PORT)) for family in families]
        for tap in taps:
            stack.enter_context(tap.socket)
        while True:
            show(state)
            await _until_loaded(taps)
            if (state := _state(index)).state == "idle":
                from dsdvd.daemon.shaping.shaper import Shaper

                await Shaper(name, index, daemon.routers, show).run()
                state = _state(index)
            else:
                show(state)
                await asyncio.sleep(_RECHECK)


def _state(index: int) -> TransmitQueue:
    with closing(Netlink()) as netlink:
        keeper = root.keepers(netlink).get(index)
    return TransmitQueue(keeper if keeper in ("owner", "driver") else "idle")


async def _until_loaded(taps: list[TrafficTap]) -> None:
    loop, sent = asyncio.get_running_loop(), asyncio.Event()
    while True:
        for tap in taps:
            tap.read()
            loop.add_reader(tap.socket, sent.set)
        try:
            sent.clear()
            await sent.wait()
        finally:
            for tap in taps:
                loop.remove_reader(tap.socket)
        await asyncio.sleep(_SAMPLE)
        if any(is_load(*tap.read()[1:], _SAMPLE) for tap in taps):
            return
