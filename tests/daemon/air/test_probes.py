"""Probes and datagrams that bypass the neighbour table, against a real kernel."""

import time
from socket import if_nametoindex

import pytest

from dsdvd.lab import wait_for
from dsdvd.linux.frames import ProbeTap
from dsdvd.linux.sockets import GROUP, LinkSocket
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import PROBE_SIZE, USUAL_MTU
from dsdvd.topology.generate import line


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("size", [100, USUAL_MTU])
def test_a_padded_probe_is_answered_and_the_answer_is_dated_by_its_arrival(make_lab, family, size):
    lab = make_lab(line(2), family=f"ipv{family}")
    own, target = (parse_address(n.link_locals[0] if family == 6 else n.address) for n in lab.nodes)
    mac = bytes.fromhex(lab.air.radios[lab.nodes[1]].mac.replace(":", ""))
    tap = lab.nodes[0].call(lambda: ProbeTap("wlan0", own, 26269))
    with tap.socket:
        question = tap.question(target, size - PROBE_SIZE[family])
        assert size - 8 < len(question) <= size

        def answer():
            sent_at = time.monotonic()
            lab.nodes[0].call(lambda: tap.send(question, mac))
            time.sleep(0.3)  # The process is held up.
            frames = [frame for frame in tap.read() if frame.answer_of == target]
            return frames and 0 < frames[-1].arrived_at - sent_at < 0.15

        wait_for(answer, "an answer that came long before it was read")


@pytest.mark.parametrize("family", [4, 6])
def test_a_datagram_sent_to_a_mac_address_arrives_and_is_dated_by_that(make_lab, family):
    lab = make_lab(line(2), family=f"ipv{family}")
    sender, receiver = lab.nodes
    own, target = (parse_address(n.link_locals[0] if family == 6 else n.address) for n in lab.nodes)
    mac = bytes.fromhex(lab.air.radios[receiver].mac.replace(":", ""))
    tap = sender.call(lambda: ProbeTap("wlan0", own, 26269))
    link = receiver.call(lambda: LinkSocket("wlan0", if_nametoindex("wlan0"), target, GROUP, 26269))
    with tap.socket, link.socket:

        def arrival():
            sent_at = time.monotonic()
            sender.call(lambda: tap.send_datagram(b"odd", target, mac))
            time.sleep(0.3)  # The process is held up.
            datagram = link.receive()
            return datagram and 0 < datagram.arrived_at - sent_at < 0.15 and datagram

        assert wait_for(arrival, "a datagram that came long before it was read")[:3] == (
            b"odd",
            own,
            target,
        )
