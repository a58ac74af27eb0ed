"""Maps that programs write."""

import math

import pytest

from dsdvd.topology.model import Link, TopologyError


def link(source, target, **fields):
    return {"source": source, "target": target, **fields}


def graph(protocol, nodes, links):
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    return {"type": "NetworkGraph", "protocol": protocol, "nodes": nodes, "links": links}


def edge(near, far, cost, *qualities):
    fields = dict(zip(("linkQuality", "neighborLinkQuality"), qualities, strict=False))
    return {"lastHopIP": near, "destinationIP": far, "tcEdgeCost": cost, **fields}


def test_our_own_map_counts_loss_once(load, capsys):
    def measured(a, b, forward, back, base):
        figures = {"loss_forward": forward, "loss_back": back, "base_cost": base}
        return link(a, b, cost=9.5, properties=figures)

    nodes = [{"id": "a", "label": "pi1", "properties": {"gateway": True}}, "b", "c"]
    links = [measured("a", "b", 0.25, 0.5, 2), measured("b", "c", None, 0.5, 1)]
    links.append(measured("c", "a", None, None, 1))
    topology = load(graph("DSDV", nodes, links) | {"router_id": "b", "metric": "hops"})
    assert topology.links == [Link(0, 1, 0.25, 0.5, 2), Link(1, 2, 0.5, 0.5), Link(2, 0)]
    assert (topology.labels, topology.gateways, topology.home) == (["pi1", "", ""], {0}, 1)
    assert "--set metric=hops" in capsys.readouterr().err


def test_meshviewer_with_every_kind_of_odd_row(load, capsys):
    nodes = [
        {"node_id": "a", "hostname": "Roof\n\x1b[2J", "is_online": True, "is_gateway": True},
        {"node_id": "b", "hostname": None, "location": {}},
        {"node_id": "c"},
        {"node_id": "asleep", "is_online": False},
        {"node_id": "a"},
    ]
    links = [
        link("a", "b", source_tq=0.25, target_tq=0.25, type="wifi"),
        link("a", "b", source_tq=1, target_tq=0.75, type="other"),
        link("b", "c", source_tq=0.5, target_tq=0, type="vpn"),
        link("a", "c", source_tq=0, target_tq=255),
        link("a", "asleep"),
        link("a", "a"),
        *[link("a", "gone")] * 50,
    ]
    topology = load({"nodes": nodes, "links": links})
    assert (topology.names, topology.labels) == (["a", "b", "c"], ["Roof [2J", "", ""])
    assert topology.links == [Link(0, 1, 0, 0.25), Link(1, 2, 0.5, 0.5)]
    assert topology.gateways == {0}
    notes = capsys.readouterr().err.splitlines()
    assert len(notes) == 7
    assert notes[0].endswith("offline: 1")
    assert notes[-2].endswith('links[6]: node "gone" is not in "nodes"; left out')
    assert notes[-1].endswith("and 49 more like these")


def test_locations_become_metres(load):
    places = [(60, 10), (60.001, 10), (60, 10.002)]
    nodes = [{"node_id": str(p), "location": {"latitude": p[0], "longitude": p[1]}} for p in places]
    first, *others = load({"nodes": nodes, "links": []}).positions
    assert [math.dist(first, other) for other in others] == pytest.approx([111.2] * 2, abs=0.1)


def test_the_older_freifunk_graph(load, capsys):
    nodes = [{"id": "02:01", "node_id": "a"}, {"id": "02:02"}, {"id": "02:03", "node_id": "a"}]
    links = [link(0, 1, tq=4), link(2, 1, tq=2), link(0, 9, tq=1)]
    topology = load({"version": 1, "batadv": {"nodes": nodes, "links": links}})
    assert (topology.names, topology.links) == (["a", "02:02"], [Link(0, 1, 0.5, 0.5)])
    assert "there is no nodes[9]" in capsys.readouterr().err


@pytest.mark.parametrize("main", [{"ipAddress": "b"}, {"main": {"ipAddress": "b"}}])
@pytest.mark.parametrize("infinite", ["INFINITE", 4194304, math.inf])
def test_jsoninfo_joins_aliases_and_counts_etx_once(load, main, infinite):
    document = {
        "topology": [edge("a", "b", 2730, 0.5, 0.75), edge("b", "d", infinite, 0.1, 0.1)],
        "links": [{"localIP": "c1", "remoteIP": "b2"}, {"localIP": "c2", "remoteIP": "a"}],
        "mid": [main | {"aliases": [{"ipAddress": "b2"}]}],
    }
    topology = load(document)
    assert topology.names == ["a", "b", "c1", "d"]
    assert topology.links == [Link(0, 1, 0.25, 0.5), Link(2, 1), Link(2, 0)]


@pytest.mark.parametrize("cost", [2560, 2.5])
def test_an_etx_without_qualities_is_the_cost(load, cost):
    assert load({"topology": [edge("a", "b", cost)]}).links == [Link(0, 1, cost=2.5)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_txtinfo(load, encoding):
    text = """Table: Links
Local IP\tRemote IP\tHyst.\tLQ\tNLQ\tCost
10.1.0.3\t10.2.0.2\t0.00\t1.000\t0.500\t2.000\t

Table: Neighbors
IP address\tSYM\tMPR\tMPRS\tWill.\t2 Hop Neighbors
10.1.0.2\tYES\tNO\tNO\t3\t1

Table: Topology
Dest. IP\tLast hop IP\tLQ\tNLQ\tCost
10.1.0.2\t10.1.0.1\t0.500\t0.750\t2.667
10.1.0.3\t10.1.0.1\t0.100\t0.000\tINFINITE

Table: MID
IP address\tAliases
10.1.0.2\t10.3.0.2;10.2.0.2
"""
    topology = load(text.replace("\n", "\r\n").encode(encoding))
    assert topology.names == ["10.1.0.1", "10.1.0.2", "10.1.0.3"]
    assert topology.links == [Link(0, 1, 0.25, 0.5), Link(2, 1, 0.5, 0)]


def test_an_olsrv2_collection_leaves_out_networks_and_caps_costs(load):
    nodes = ["a", "b", "c", {"id": "lan", "properties": {"type": "attached"}}]
    links = [link("a", "b", cost=2000), link("b", "c", cost=2e6), link("a", "lan", cost=1)]
    items = [{"type": "NetworkRoutes"}, graph("olsrv2", ["x"], []), graph("olsrv2", nodes, links)]
    topology = load({"type": "NetworkCollection", "collection": items})
    assert (topology.names, [link.cost for link in topology.links]) == (["a", "b", "c"], [1, 255])


def test_olsrd_netjson_leaves_out_broken_links(load):
    links = [link("a", "b", cost=1024), link("b", "c", cost=4194304), link("a", "z", cost=1024)]
    assert load(graph("olsrv1", "abc", links)).links == [Link(0, 1)]


def test_netjson_that_is_a_valid_plain_list_keeps_that_meaning(load):
    qualities = {"link_quality": 0.5, "neighbor_link_quality": 1}
    nodes = [{"id": "a", "label": ["not", "text"]}, "b"]
    topology = load(graph("OLSR", nodes, [link("a", "b", cost=2, properties=qualities)]))
    assert topology.links == [Link(0, 1, cost=2)]


def test_an_export_with_no_usable_node_says_why(load):
    with pytest.raises(TopologyError, match=r"not 0 .*offline: 1"):
        load({"nodes": [{"node_id": "a", "is_online": False}], "links": []})


def test_our_own_map_is_known_without_its_type(load):
    links = [link("a", "b", cost=3, loss_forward=0.5, base_cost=1)]
    assert load({"protocol": "DSDV", "links": links}).links == [Link(0, 1, 0.5, 0.5)]
