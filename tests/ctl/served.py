"""A real router and a real control server, with the kernel's part played by hand."""

import asyncio
import json
import random
import sys
import time
from collections import Counter
from pathlib import Path

from dsdvd.daemon.config.model import Config, ConfigError
from dsdvd.daemon.policy.plan import make_plan
from dsdvd.daemon.tasks import SideTasks
from dsdvd.daemon.views import InterfaceView, KernelLookup, KernelView
from dsdvd.linux.interfaces import Assigned, Interface
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import Budget
from dsdvd.protocol.messages import HOP_COST, Packet, Record, Update
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.router import Router
from dsdvd.protocol.settings import PROFILES
from dsdvd.wire.native import NativeCodec

DSDVCTL = Path(sys.executable).with_name("dsdvctl")
OWN = parse_address("10.0.0.1")


class BenchDaemon:
    """Node 10.0.0.1, on the classic profile since that takes routes without a handshake."""

    queue_off = state_error = reload_error = history = tunnel_view = None
    table_unused = False

    def __init__(self):
        self.config = Config(interfaces=("wlan0",), profile="classic", settings=PROFILES["classic"])
        self.started_at = time.monotonic() - 1000
        self.counters = Counter(datagrams_sent=7)
        self.rejected, self.duplicates, self.on_link_hosts, self.kernel = {}, {}, {}, {}
        self.tolerated, self.tasks = {}, SideTasks()
        self.queue = PacketQueue(self.config.settings)
        radio = Interface("wlan0", 2, addresses=[Assigned(OWN, 16)])
        self.plans = {4: make_plan(self.config, 4, [radio], [])}
        self.listeners, self.transmit_queues = [], {}
        self.interface = "wlan0"
        self.router = Router(
            self.config.settings, NativeCodec().measure, now=self.started_at, rng=random.Random(1)
        )
        self.router.set_interface("wlan0", OWN, self.started_at)
        self.router.set_local([OWN], [], self.started_at)
        self.routers = {4: self.router.view}

    def learn(self, neighbor, beyond=()):
        """The neighbour advertises itself, and these addresses at one hop from it."""
        source, now = parse_address(neighbor), time.monotonic()
        records = [Record(parse_address(address), 2, 1, HOP_COST) for address in beyond]
        update = Update([Record(source, 2, 0, 0), *records])
        self.router.receive("wlan0", source, Packet(1, 1, True, [update]), now)
        self.router.advance(now)
        self.router.take_routes()

    def learn_many(self, count):
        self.learn("10.0.0.2", [f"10.0.{1 + n // 250}.{1 + n % 250}" for n in range(count)])

    def emit(self, event):
        for listener in self.listeners:
            listener(event)

    def interface_views(self):
        counters = Counter(datagrams_sent=7)
        return [
            InterfaceView(
                self.interface, "up", 2, 1500, ((OWN, 16),), (4,), 1, True, None, counters, Budget()
            )
        ]

    def budget(self, interface):
        return Budget()

    def mac_of(self, hop):
        return None

    def captures(self):
        return []

    def kernel_view(self, prefix):
        return self.kernel.get(prefix, KernelView("installed"))

    def kernel_lookup(self, address):
        hop = self.router.view.next_hops.get(address)
        return (
            KernelLookup("link", "wlan0", hop.address, OWN, 254) if hop else KernelLookup("queue")
        )

    def unmet(self):
        return self.tasks.failures

    async def reload(self):
        if self.reload_error:
            raise ConfigError(self.reload_error)
        self.counters["reloads"] += 1

    def subscribe(self, listener):
        self.listeners.append(listener)
        return lambda: self.listeners.remove(listener)


async def send(path, request):
    reader, writer = await asyncio.open_unix_connection(path)
    writer.write(request if isinstance(request, bytes) else json.dumps(request).encode() + b"\n")
    return reader, writer


async def exchange(path, request):
    reader, writer = await send(path, request)
    lines = []
    try:
        while not lines or "item" in lines[-1]:
            lines.append(json.loads(await reader.readline()))
    finally:
        writer.close()
    return lines


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)
