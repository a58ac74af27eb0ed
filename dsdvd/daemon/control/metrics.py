"""Prometheus metrics. Imported only when `[metrics] listen` is set.

prometheus-client renders them. Its own HTTP server is not used: that polls twice a second, starts
a thread for every client, and would read the routers from outside their event loop.
"""

import asyncio
import re
import socket
import time
from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dsdvd.daemon.control import replies
from dsdvd.daemon.control.server import BoundedServer
from dsdvd.daemon.views import DaemonView

_NEIGHBOR_GAUGES = (
    ("rx_quality", "rx_quality_ratio", "Share of the neighbour's broadcasts that arrive here"),
    ("tx_quality", "tx_quality_ratio", "Share of our broadcasts that reach the neighbour"),
    ("samples", "samples", "Broadcasts on which the share that arrives here rests"),
    ("few_samples", "few_samples", "Whether the shares and the cost rest on too few to trust"),
    ("cost", "cost", "Cost of the link, in clean hops"),
    ("round_trip", "round_trip_seconds", "The latest round-trip time"),
)
_AIRTIME_GAUGES = (
    ("budget", "budget_ratio", "Share of the time that control traffic may take"),
    ("used", "used_ratio", "Share of the time that it has taken lately"),
    ("exhausted_ago", "exhausted_ago_seconds", "Time since the budget last ran out"),
)
_SHAPING_GAUGES = (
    ("delay", "delay_seconds", "How long frames wait in the radio's queue, while it is loaded"),
    ("rate", "rate_bits_per_second", "The limit on what is sent, while there is one"),
)


def _gauge(
    name: str, text: str, samples: Iterable[tuple[Mapping[str, str], float | None]]
) -> Metric:
    metric = GaugeMetricFamily(f"dsdvd_{name}", text)
    for labels, value in samples:
        if value is not None:
            metric.add_sample(metric.name, dict(labels), float(value))
    return metric


def _counters(
    prefix: str, label: str | None, sources: Mapping[str, Mapping[str, int]]
) -> Iterator[Metric]:
    for key in sorted({key for counters in sources.values() for key in counters}):
        name = re.sub(r"[^a-z0-9_]", "_", f"dsdvd_{prefix}{key}")
        metric = CounterMetricFamily(name, f"Count of {key}", labels=[label] if label else [])
        for source, counters in sources.items():
            metric.add_metric([source] if label else [], counters.get(key, 0))
        yield metric


class _DaemonCollector(Collector):
    def __init__(self, daemon: DaemonView) -> None:
        self._daemon = daemon
        self._routes: Mapping[str, int] = {}

    async def prepare(self) -> None:
        """Does what is too long for one turn."""
        self._routes = await replies.count_routes(self._daemon)

    def collect(self) -> Iterator[Metric]:
        now = time.monotonic()
        status = replies.status(self._daemon, self._routes, now)
        about = {key: status[key] for key in ("release", "profile", "wire", "auth")}
        yield _gauge("info", "The release and its main settings", [(about, 1)])
        for name, text, value in (
            ("uptime_seconds", "Time since the daemon started", status["uptime"]),
            ("queue_enabled", "Whether packets wait for routes", status["queue"]["enabled"]),
            ("queue_packets", "Packets that wait for a route", status["queue"]["packets"]),
            ("queue_bytes", "Size of those packets", status["queue"]["bytes"]),
            ("rejected_senders", "Senders recently rejected", status["rejected_senders"]),
            ("tolerated_senders", "Senders let in without our key", status["tolerated_senders"]),
            ("failing_parts", "Parts beside routing that are failing", len(status["failing"])),
            ("duplicate_addresses", "Addresses that two nodes claim", len(status["duplicates"])),
        ):
            yield _gauge(name, text, [({}, value)])
        for name, text in (
            ("routes", "Routes, by their state in the kernel"),
            ("neighbors", "Neighbours, by the state of the link"),
        ):
            yield _gauge(name, text, (({"state": key}, n) for key, n in status[name].items()))

        links = [
            ({"neighbor": item["address"], "interface": item["interface"]}, item)
            for item in replies.neighbors(self._daemon, now).items
        ]
        up = ((labels, item["state"] == "up") for labels, item in links)
        yield _gauge("neighbor_up", "Whether the link works both ways", up)
        for key, name, text in _NEIGHBOR_GAUGES:
            yield _gauge(f"neighbor_{name}", text, ((labels, item[key]) for labels, item in links))

        views = self._daemon.interface_views()
        running = (({"interface": view.name}, view.state == "up") for view in views)
        yield _gauge("interface_up", "Whether the interface is routing", running)
        yield from self._interfaces(now)
        yield from self._nodes()
        yield from _counters("", None, {"": status["counters"]})
        yield from _counters("interface_", "interface", {one.name: one.counters for one in views})
        by_family = {f"ipv{router['family']}": router["counters"] for router in status["routers"]}
        yield from _counters("router_", "family", by_family)

    def _nodes(self) -> Iterator[Metric]:
        if history := self._daemon.history:
            nodes = [
                ({"node": n["address"], "name": n["given_name"] or ""}, n) for n in history.nodes()
            ]
            up = ((labels, "since" not in node) for labels, node in nodes)
            yield _gauge("node_up", "Whether a node that has been known is still reached", up)
            lost = ((labels, node.get("lost_ago")) for labels, node in nodes)
            yield _gauge("node_missing_seconds", "Time since a missing node was lost", lost)

    def _interfaces(self, now: float) -> Iterator[Metric]:
        items = list(replies.interfaces(self._daemon, now).items)
        for key, name, text in _SHAPING_GAUGES:
            samples = (({"interface": one["name"]}, one["shaping"][key]) for one in items)
            yield _gauge(f"shaping_{name}", text, samples)
        uses = {one["name"]: one["airtime"] for one in items}
        for key, name, text in _AIRTIME_GAUGES:
            samples = (({"interface": interface}, use[key]) for interface, use in uses.items())
            yield _gauge(f"airtime_{name}", text, samples)
        spent = CounterMetricFamily(
            "dsdvd_airtime_seconds", "Estimated airtime spent", labels=["interface", "priority"]
        )
        for interface, use in uses.items():
            for priority, seconds in use["seconds"].items():
                spent.add_metric([interface, priority], seconds)
        yield spent


def _response(status: str, body: bytes = b"", kind: str = "text/plain") -> bytes:
    head = f"HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\n"
    return f"{head}Allow: GET, HEAD\r\nConnection: close\r\n\r\n".encode() + body


class MetricsServer(BoundedServer):
    max_clients = 8
    max_request = 8192
    busy_reply = _response("503 Service Unavailable")
    rest = 0.1  # Between scrapes, so that a stream of them leaves the CPU to routing.

    def __init__(self, daemon: DaemonView, host: str, port: int) -> None:
        super().__init__()
        self.address = host, port
        self._registry = CollectorRegistry(auto_describe=False)
        self._collector = _DaemonCollector(daemon)
        self._registry.register(self._collector)
        ProcessCollector(registry=self._registry)
        self._turn = asyncio.Lock()
        self._free_at = 0.0

    async def start(self) -> None:
        """Raises OSError if the address cannot be bound."""
        family = socket.AF_INET6 if ":" in self.address[0] else socket.AF_INET
        listener = socket.create_server(self.address, family=family)
        self.address = listener.getsockname()[:2]
        await self._listen(listener)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(self.request_time):
                head = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
            method, target, _ = head.partition("\r\n")[0].split(" ")
        except (asyncio.LimitOverrunError, EOFError, ValueError):
            await self._send(writer, _response("400 Bad Request"))
            return
        if method not in ("GET", "HEAD"):
            reply = _response("405 Method Not Allowed")
        elif target.partition("?")[0] != "/metrics":
            reply = _response("404 Not Found", b"The metrics are at /metrics\n")
        else:
            accept = re.search(r"^accept:(.*)\r", head, re.IGNORECASE | re.MULTILINE)
            reply = await self._scrape(accept[1].strip() if accept else "")
        if method == "HEAD":
            reply = reply[: reply.index(b"\r\n\r\n") + 4]
        await self._send(writer, reply)

    async def _scrape(self, accept: str) -> bytes:
        try:
            encode, kind = choose_encoder(accept)
        except (ValueError, TypeError):
            return _response("406 Not Acceptable")
        if not kind.isprintable():  # It may quote the client's header.
            return _response("406 Not Acceptable")
        async with self._turn:
            await asyncio.sleep(max(0.0, self._free_at - time.monotonic()))
            await self._collector.prepare()
            body = encode(self._registry)
            self._free_at = time.monotonic() + self.rest
        return _response("200 OK", body, kind)
