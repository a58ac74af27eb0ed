"""A figure that rests on few samples says so, wherever it is shown, and no other does."""

import argparse
import asyncio
import re
from dataclasses import replace
from types import SimpleNamespace

import pytest

from dsdvd.client import documents
from dsdvd.client.control import Client, Reply
from dsdvd.client.names import Names
from dsdvd.ctl import trace
from dsdvd.ctl.map.graph import network_graph
from dsdvd.ctl.screen import Screen, Snapshot
from dsdvd.ctl.text import FEW_SAMPLES
from dsdvd.daemon.control import replies
from dsdvd.daemon.control.metrics import MetricsServer
from dsdvd.doctor import peers
from tests.daemon.control.test_metrics import GET, fetch

either = pytest.mark.parametrize("few", [True, False])


@pytest.fixture
def measure(daemon, monkeypatch):
    """Gives the daemon one neighbour, with the figures that the test wants."""
    daemon.learn("10.0.0.2")
    (view,) = daemon.router.view.neighbors(0)

    def measure(few, **changes):
        figures = {"rx_quality": 0.4, "tx_quality": 0.9, "samples": 7, "few_samples": few}
        measured = replace(view, **figures | changes)
        monkeypatch.setattr(daemon.router.view, "neighbors", lambda now: [measured])

    return measure


@either
async def test_show_neighbors_and_top(ctl, path, measure, few):
    measure(few)
    figures = r" ~40% +~90% " if few else r" 40% +90% "
    text = await ctl("show", "neighbors")
    assert re.search(figures, text) and (FEW_SAMPLES in text) == few
    status, neighbors = [
        await asyncio.to_thread(documents.fetch, Client(str(path)), subject, Names())
        for subject in ("status", "neighbors")
    ]
    frame = "\n".join(map(str, Screen(Names()).draw(Snapshot(status, neighbors, []), [], 80, 24)))
    assert re.search(figures, frame) and ("few samples" in frame) == few


async def test_a_link_that_shows_no_figure_has_no_mark(ctl, daemon, measure):
    measure(True, state="down")
    assert "~" not in await ctl("show", "neighbors")
    measure(True, rx_quality=None, tx_quality=None)
    assert "~" not in await ctl("show", "neighbors")
    (item,) = replies.neighbors(daemon, 0).items
    assert item["samples"] is item["few_samples"] is None


@either
async def test_the_metrics(daemon, measure, few):
    measure(few)
    server = MetricsServer(daemon, "127.0.0.1", 0)
    await server.start()
    _, body = await fetch(server, GET + b"\r\n")
    server.close()
    found = dict(re.findall(r"^dsdvd_neighbor_(\w*samples){.*} (.*)", body, re.MULTILINE))
    assert found == {"samples": "7.0", "few_samples": str(float(few))}


@either
@pytest.mark.parametrize(
    ("verdict", "link"),
    [("poor", {}), ("edge of range", {"routes": 0}), ("does not hear", {"state": "one-way"})],
)
def test_the_doctor(daemon, measure, few, verdict, link):
    measure(few, **{"routes": 1, "since": 0, "heard_at": 100} | link)
    items, result = replies.neighbors(daemon, 100)
    finding, *_ = peers.check("wlan0", {"neighbors": items, **result}, "classic")
    assert verdict in finding.message and ("few samples" in finding.message) == few


def link(neighbor, share, few):
    figures = {"rx_quality": share, "tx_quality": share, "cost": 1.0, "base_cost": 1.0}
    return {"neighbor": neighbor, **figures, **({} if few is None else {"few_samples": few})}


def node(address, links=(), lookups=()):
    unknown = dict.fromkeys(("name", "release", "gateway", "offers", "hops", "round_trip"))
    said = {"outcome": "answered", "links": links, "lookups": lookups, "cut_short": False}
    return {"address": address, "addresses": [address], **unknown, **said}


@pytest.mark.parametrize(
    ("near", "far", "whole"),
    [
        (True, False, True),
        (False, True, True),
        (None, True, True),
        (False, False, False),
        (False, None, None),
        (None, None, None),
    ],
)
def test_the_map_takes_either_ends_doubt(near, far, whole):
    nodes = [node("a", [link("b", 1, near)]), node("b", [link("a", 1, far)])]
    (drawn,) = network_graph(nodes, [], [], {"release": "", "metric": ""}, 0)["links"]
    assert drawn["properties"]["few_samples"] is whole


@pytest.mark.parametrize("few", [True, False, None])
def test_a_trace_is_unsure_of_its_weakest_link_while_any_is_little_measured(
    monkeypatch, capsys, few
):
    a, b, c = "10.0.0.1", "10.0.0.2", "10.0.0.3"

    def via(*figures):
        return {"state": "via", "link": link(*figures)}

    lookups = {
        a: [via(b, 1.0, few), {}],
        b: [via(c, 0.7, False), via(a, 1.0, False)],
        c: [{}, via(b, 0.7, False)],
    }
    monkeypatch.setattr(
        trace.asking,
        "ask",
        lambda *_, addresses, toward: [node(addresses[0], lookups=lookups[addresses[0]])],
    )
    monkeypatch.setattr(Names, "learn", lambda *_: None)
    reply = Reply([], {"own_addresses": [a], "direct_interface": None})
    client = SimpleNamespace(ask=lambda *_, **__: reply)
    assert trace.run(client, Names(), argparse.Namespace(node=c, json=False)) == 0
    text = capsys.readouterr().out
    assert re.findall("weakest.*", text) == ["weakest so far" if few else "weakest", "weakest"]
    assert re.findall(r"~\d+%", text) == (["~100%"] * 2 if few else [])
    assert (FEW_SAMPLES in text) == bool(few)
