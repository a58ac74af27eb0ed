"""Link-layer probes against a real kernel."""

import time

import pytest

from dsdvd.lab import wait_for
from dsdvd.linux.frames import ProbeTap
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
