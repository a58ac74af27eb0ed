"""The dissector on what real daemons and a real ns-3 node put on the air."""

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from dsdvd.wire.keys import generate_key
from tests.auth.tape import Tape
from tests.ns3.peer import Ns3Node
from tests.wireshark.tshark import dissect


def values(packets, field):
    return {value for packet in packets for value in packet.get(field, ())}


def test_a_keyed_dual_stack_mesh(make_lab, tmp_path):
    lab = make_lab(line(3), family="dual")
    first, middle, last = lab.nodes
    key = lab.directory / "mesh.key"
    key.write_text(generate_key())
    with Tape(middle) as tape:
        lab.start("--key-file", key, nodes=[first, middle])
        last.start("--key-file", key, "--announce", "192.168.7.0/24")
        lab.wait_routed()
        lab.wait_routed(version=6)
        wait_for(lambda: first.route("192.168.7.0/24"), "the network")
        first.daemon.stop()
        wait_for(lambda: first.address not in last.next_hops(), "the news of the stop")
        packets = dissect(tape.frames(), tmp_path)

    assert all("dsdvd.auth.mac" in packet for packet in packets)
    assert not values(packets, "dsdvd.malformed")
    assert values(packets, "dsdvd.type") >= {"0", "1", "6"}
    assert values(packets, "dsdvd.destination") == {"192.168.7.0", *(n.address for n in lab.nodes)}
    assert values(packets, "dsdvd.destination6") == {node.address6 for node in lab.nodes}
    assert values(packets, "dsdvd.origin") == {last.address}
    responses = values(packets, "dsdvd.auth.response")
    assert responses and responses <= values(packets, "dsdvd.auth.challenge")


def test_questions_and_an_unusual_mtu(make_lab, tmp_path):
    lab = make_lab(line(2))
    a, b = lab.nodes
    b.ip("link set wlan0 mtu 1400")
    with Tape(a) as tape:
        lab.start()
        lab.wait_routed()
        a.daemon.show("nodes")
        packets = dissect(tape.frames(), tmp_path)
    assert values(packets, "dsdvd.mtu") == {"1400"}
    assert values(packets, "dsdvd_survey.type") == {"0", "1", "2"}
    assert values(packets, "dsdvd_survey.name") == {a.name, b.name}
    assert values(packets, "dsdvd_survey.links") == {"1"}


def test_ns3_and_dsdvd_list_themselves_alike(make_lab, tmp_path):
    lab = make_lab(line(2))
    ours, theirs = lab.nodes
    with Tape(ours) as tape:
        ours.start("--wire", "ns3", config="update_interval = 1")
        peer = Ns3Node(lab, theirs, PeriodicUpdateInterval="1s")
        wait_for(lambda: peer.table() and ours.next_hops(), "both tables")
        packets = dissect(tape.frames(), tmp_path)

    assert values(packets, "ip.src") == {ours.address, theirs.address}
    assert values(packets, "ip.dst") == {"10.0.0.255"}
    for packet in packets:
        hops = dict(zip(packet["dsdv_ns3.destination"], packet["dsdv_ns3.hops"], strict=True))
        assert hops.pop(packet["ip.src"][0]) == "1"
        assert set(hops.values()) <= {"2"}
