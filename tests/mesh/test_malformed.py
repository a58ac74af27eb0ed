"""A datagram that makes no sense is counted and dropped."""

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from dsdvd.wire.native import NativeCodec

JUNK = [b"D", b"not a routing message", b"DV\x01\x00\xc1", b"DV\x01\x00\x95\x01", b"DV\x01\xff\x00"]


def test_malformed_datagrams_are_counted_and_change_nothing(make_lab):
    lab = make_lab(line(3))
    a, b, stranger = lab.nodes
    lab.start(nodes=[a, b])
    lab.wait_routed([a, b])

    def malformed():
        return b.daemon.show("interfaces")["interfaces"][0]["counters"].get("malformed", 0)

    assert malformed() == 0
    with stranger.socket() as sender:
        for datagram in JUNK:
            sender.sendto(datagram, (b.address, NativeCodec(4).port))
    wait_for(lambda: malformed() == len(JUNK), "each to be counted")
    assert [row["address"] for row in b.daemon.show("neighbors")["neighbors"]] == [a.address]
    assert a.ping(b, timeout=10)
    assert "Traceback" not in b.daemon.log()
