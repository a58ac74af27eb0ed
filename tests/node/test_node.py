"""What a node adds to its router: dating, timing probes, and its neighbours' MAC addresses."""

import pytest

from dsdvd.node.outputs import Datagram, NeighborEntry
from dsdvd.node.probes import Probes
from dsdvd.protocol.messages import OLD, Hello, Packet, Request, Update
from dsdvd.wire.auth_peers import Arrival
from tests.protocol.mesh import CODEC, RADIO, Mesh, address, hop, record

MAC, OTHER_MAC = b"\2aaaaa", b"\2bbbbb"


def test_a_datagram_that_could_not_leave_at_once_is_made_older():
    messages = [
        Hello(1, 0, uptime=2),
        Update([record("A", 2, age=1), record("B", 2, 1, age=OLD)]),
        Request(address("C"), 4, 9, age=3),
    ]
    (data,) = CODEC.encode(Packet(1, 1, True, messages), 1000)
    later = Mesh("AB").nodes["A"].redate(Datagram(RADIO, None, data), 0.5, 0.5)
    hello, update, request = CODEC.decode(later.data).packet.messages
    assert (hello.uptime, request.age) == (2.5, 3.5)
    assert [r.age for r in update.records] == [1.5, OLD]


@pytest.mark.parametrize(
    ("sent", "round_trips"),
    [([1], [0.5, None]), ([1, 1.2], [None, 0.5]), ([-5, 1], [0.5]), ([], [None])],
    ids=["one probe", "two at once", "one lost long ago", "none"],
)
def test_a_round_trip_is_told_only_if_one_probe_is_unanswered(sent, round_trips):
    probes = Probes()
    for at in sent:
        probes.sent(hop("B"), at)
    assert [probes.answered(hop("B"), 1.5, now=2) for _ in round_trips] == round_trips


def hear(mesh, mac):
    """A hears B from this MAC address. Returns what its kernel is told."""
    (data,) = CODEC.encode(mesh.sent[-1][3]._replace(instance=mesh.routers["B"].instance), 1000)
    mesh.nodes["A"].receive(Arrival(data, hop("B"), None, mac, mesh.now), mesh.now)
    return mesh.step("A").entries


def test_an_entry_is_written_again_only_after_word_from_its_mac_address():
    mesh = Mesh("AB")
    mesh.run(30)
    mesh.sent = [sent for sent in mesh.sent if sent[1] == "B"]
    node = mesh.nodes["A"]
    assert hear(mesh, MAC) == [NeighborEntry(hop("B"), MAC)]

    def after_traffic():
        mesh.run(11)  # The rig's own datagrams come from no MAC address.
        node.traffic_sent(RADIO, [MAC], mesh.now)
        return mesh.step("A").entries

    assert after_traffic() == []
    node.probe_answered(hop("B"), None, mesh.now, OTHER_MAC)
    assert after_traffic() == []
    node.probe_answered(hop("B"), None, mesh.now, MAC)
    node.traffic_sent(RADIO, [MAC], mesh.now)
    assert mesh.step("A").entries == [NeighborEntry(hop("B"), MAC)]
