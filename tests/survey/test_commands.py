"""Names, `trace` and `map`, among real daemons."""

import json
import signal

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from dsdvd.topology.model import Link, Topology
from tests import released
from tests.faults.tools import ask, counter, running
from tests.gateway.networks import INTERNET, add_uplink, reload, start_each
from tests.survey.test_questions import KEY, keyed

NO_HOSTS = ("--hosts", "/dev/null")


def chain(*names):
    return Topology(names, [Link(n, n + 1) for n in range(len(names) - 1)])


def text(node, *arguments, status=0):
    result = node.daemon.ctl(*NO_HOSTS, *arguments, check=False)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def trace(node, target):
    return json.loads(node.daemon.ctl(*NO_HOSTS, "trace", target, "--json", check=False).stdout)


def hops(path):
    return [hop["name"] or hop["address"] for hop in path["hops"]]


def test_nodes_go_by_their_host_names_and_the_hosts_file_wins(make_lab):
    lab = make_lab(chain("House.example.org", "my_barn", "mast"), family="dual")
    house, barn, mast = lab.nodes
    start_each({house: "", barn: "", mast: 'name = "Roof"'})
    lab.wait_routed(version=4)
    lab.wait_routed(version=6)
    assert "10.0.0.3     roof" in text(house, "show", "routes")
    nodes = json.loads(text(house, "show", "nodes", "--json"))["nodes"]
    assert [(n["name"], n["hops"], n["addresses"]) for n in nodes] == [
        (name, n, [f"10.0.0.{n + 1}", f"fd00::{n + 1}"])
        for n, name in enumerate(["house", "my-barn", "roof"])
    ]
    for name in ("roof", "ROOF.mesh"):
        assert "Destination  10.0.0.3 (roof)" in text(barn, "show", "route", name)
    assert "did you mean roof?" in text(house, "trace", "rooof", status=1)
    assert hops(trace(house, "fd00::3")["there"]) == ["my-barn", "roof"]

    hosts = lab.directory / "hosts"
    hosts.write_text("127.0.1.1 house\n10.0.0.2 barn.example.org barn roof\n")
    for name, shown in [
        ("roof", "10.0.0.2 (barn.example.org)"),
        ("roof.mesh", "10.0.0.3 (roof.mesh)"),
        ("house", "10.0.0.1 (house)"),
    ]:
        assert f"Destination  {shown}" in text(house, "--hosts", hosts, "show", "route", name)


def test_two_nodes_with_one_name_are_told_apart_until_one_is_renamed(make_lab):
    lab = make_lab(chain("house", "raspberrypi", "raspberrypi"))
    house, _, twin = lab.nodes
    config = 'resolver_dir = "dns"\n'
    running(lab, config=config)
    hosts = house.directory / "dns/hosts/mesh"

    def wait_names(*names):
        wanted = "".join(f"10.0.0.{n} {name}.mesh\n" for n, name in enumerate(names, 1))
        wait_for(lambda: hosts.read_text() == wanted, f"the names {names}")

    wait_names("house", "raspberrypi-2", "raspberrypi-3")
    assert "have the same name, raspberrypi" in text(house, "show", "nodes")
    assert "say raspberrypi-2 or raspberrypi-3" in text(house, "trace", "raspberrypi", status=1)
    assert house.daemon.events("name_clash")
    reload(twin, config + 'name = "shed"')
    wait_names("house", "raspberrypi", "shed")

    saved = house.daemon.state_directory / "names.json"
    wait_for(lambda: saved.exists() and "shed" in saved.read_text(), "the names to be saved")
    house.daemon.stop(signal.SIGUSR2)
    house.start(config=config)
    assert len(ask(house, "names").items) == 3 and counter(house, "questions_asked") == 0


def test_a_trace_shows_both_ways_the_weakest_link_and_where_a_path_ends(make_lab):
    lab = make_lab(chain("a", "b", "c", "d"))
    a, b, c, d = lab.nodes
    lab.air.link(b, c, 0.3, 0.0)
    add_uplink(lab, d)
    accept = keyed(lab, KEY) + "accept_default = true\n"
    start_each({a: accept, b: accept, c: accept, d: accept + "announce_default = true"})
    lab.wait_routed()

    def marked():
        found = trace(a, "d")
        ways = [found[way]["hops"] for way in ("there", "back") if found[way]]
        weakest = [hop for way in ways for hop in way if hop["weakest"]]
        if [hop["name"] for hop in weakest] != ["c", "b"]:
            return None
        return weakest[0]["tx_quality"] < 0.95 < weakest[0]["rx_quality"] and found

    found = wait_for(marked, "the lossy link to be marked")
    assert (hops(found["there"]), hops(found["back"])) == (["b", "c", "d"], ["c", "b", "a"])
    assert found["there"]["hops"][1]["round_trip"] > 0
    assert "It leaves the mesh at 10.0.0.4 (d)" in text(a, "trace", INTERNET)
    assert "lost at 10.0.0.1 (a), which has no route" in text(a, "trace", "10.0.0.99", status=1)

    c.daemon.signal(signal.SIGSTOP)
    c.set_sysctls({"net.ipv4.conf.wlan0.forwarding": 0})
    assert "lost at 10.0.0.3 (c), which does not answer" in text(a, "trace", "d", status=1)


def test_a_node_of_the_first_release_relays_questions_and_shows_as_silent(make_lab):
    lab = make_lab(chain("a", "b", "c", "d", "e"))
    a, b, old, older, e = lab.nodes
    config = keyed(lab, KEY)
    lab.start(nodes=[a, b, e], config=config)
    lab.start(nodes=[old, older], config=config, executable=released.executable())
    lab.wait_routed()
    found = trace(a, "e")
    assert (found["there"]["end"], hops(found["there"])) == ("unseen", ["b", old.address])
    assert hops(found["back"]) == [older.address]
    graph = json.loads(text(b, "map", "--json"))
    silent = [node["id"] for node in graph["nodes"] if not node["properties"]["answered"]]
    assert silent == [old.address, older.address] and len(graph["links"]) == 4
    assert not old.daemon.show("neighbors")["rejected"]
    assert old.daemon.show("status")["neighbors"]["up"] == 2

    # The new dsdvctl against the old daemon, as between an upgrade and its restart.
    socket = ("--socket", old.daemon.socket_path)
    assert "10.0.0.1" in text(a, *socket, "show", "route", "10.0.0.1")
    assert "Neighbours" in text(a, *socket, "show", "status")
    assert "is older than this command" in text(a, *socket, "map", status=1)


def test_the_map_is_the_real_mesh_and_the_simulator_reads_it(make_lab):
    links = [Link(0, 1), Link(1, 2, 0.4, 0.0), Link(0, 2), Link(2, 3), Link(3, 4)]
    lab = make_lab(Topology(["house", "barn", "mast", "gate", "shed"], links))
    house, _, _, gate, _ = lab.nodes
    start_each({node: "announce_default = true" * (node is gate) for node in lab.nodes})
    lab.wait_routed()

    def measured():
        graph = json.loads(text(house, "map", "--json"))
        by_ends = {(link["source"], link["target"]): link["properties"] for link in graph["links"]}
        lossy = by_ends.get(("10.0.0.2", "10.0.0.3"))
        return lossy and lossy["loss_forward"] > 0.15 > lossy["loss_back"] and (graph, by_ends)

    graph, by_ends = wait_for(measured, "the loss to be measured")
    assert graph["type"] == "NetworkGraph" and graph["router_id"] == house.address
    assert set(by_ends) == {(f"10.0.0.{link.a + 1}", f"10.0.0.{link.b + 1}") for link in links}
    for marks, labels in (("critical", ["mast", "gate"]), ("gateway", ["gate"])):
        assert [node["label"] for node in graph["nodes"] if node["properties"][marks]] == labels
    assert "shed" in text(house, "map").rpartition("split")[2]

    for name in ("map.html", "map.json"):
        assert "5 nodes, 5 links" in text(house, "map", "--output", lab.directory / name)
    assert '"shed"' in (lab.directory / "map.html").read_text()
    assert ".html or .json" in text(house, "map", "--output", "map.png", status=1)
    text(house, "sim", "--topology", lab.directory / "map.json")


def test_a_node_alone_maps_itself(make_lab):
    node = make_lab(line(2)).nodes[0]
    node.start()
    assert node.address in text(node, "map")
