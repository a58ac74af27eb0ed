"""The metrics endpoint, read with Prometheus's own parsers."""

import asyncio

import pytest
from prometheus_client.openmetrics import parser as openmetrics
from prometheus_client.parser import text_string_to_metric_families

from dsdvd.daemon.control.metrics import MetricsServer
from dsdvd.daemon.views import TransmitQueue

GET = b"GET /metrics HTTP/1.1\r\nHost: node\r\n"


@pytest.fixture
async def metrics(daemon):
    daemon.learn("10.0.0.2", ["10.0.0.3"])
    server = MetricsServer(daemon, "127.0.0.1", 0)
    await server.start()
    yield server
    server.close()


async def fetch(server, request):
    reader, writer = await asyncio.open_connection(*server.address)
    writer.write(request)
    head, _, body = (await reader.read()).decode().partition("\r\n\r\n")
    writer.close()
    return int(head.split()[1]), body


@pytest.mark.parametrize(
    ("accept", "parse"),
    [
        (b"*/*", text_string_to_metric_families),
        (b"application/openmetrics-text;version=1.0.0", openmetrics.text_string_to_metric_families),
    ],
)
async def test_a_scrape_gives_the_daemons_figures(metrics, daemon, accept, parse):
    daemon.interface = 'odd"\\name'
    daemon.transmit_queues[daemon.interface] = TransmitQueue("limiting", 0.04, 1.8e6)
    status, body = await fetch(metrics, GET + b"Accept: " + accept + b"\r\n\r\n")
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in parse(body)
        for sample in family.samples
    }
    assert status == 200
    assert samples["dsdvd_routes", "installed"] == 2
    assert samples["dsdvd_neighbor_up", "wlan0", "10.0.0.2"] == 1
    assert samples["dsdvd_datagrams_sent_total",] == 7
    assert samples["dsdvd_interface_datagrams_sent_total", daemon.interface] == 7
    assert samples["dsdvd_airtime_budget_ratio", daemon.interface] == 0.05
    assert samples["dsdvd_airtime_seconds_total", daemon.interface, "news"] == 0
    assert samples["dsdvd_shaping_delay_seconds", daemon.interface] == 0.04
    assert samples["dsdvd_shaping_rate_bits_per_second", daemon.interface] == 1.8e6
    assert samples["process_resident_memory_bytes",] > 0


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", 404),
        (b"POST /metrics HTTP/1.1\r\n\r\n", 405),
        (b"\xff\x00\r\n\r\n", 400),
        (GET + b"x" * 9000, 400),
    ],
    ids=range(4),
)
async def test_other_requests_are_refused(metrics, request_, status):
    assert (await fetch(metrics, request_))[0] == status


async def test_idle_clients_are_limited_and_then_dropped(metrics):
    metrics.max_clients, metrics.request_time = 1, 1.0
    reader, writer = await asyncio.open_connection(*metrics.address)
    assert (await fetch(metrics, b""))[0] == 503
    assert await reader.read() == b""
    writer.close()
    assert await fetch(metrics, b"HEAD /metrics HTTP/1.1\r\n\r\n") == (200, "")
