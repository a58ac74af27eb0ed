"""News that was held up does not pass a restarted daemon's guard as if it had just been made."""

from signal import SIGUSR2

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from tests.faults.tools import ask, assert_no_bug, counter, key_arguments, running, shown

# Dumps come again and again, and a neighbour that goes unheard is kept for a while.
TALKATIVE = "update_interval = 0.3\nhello_interval = 0.3\nprobe_timeout = 3"


def test_a_dump_that_is_held_during_a_challenge_causes_no_loop(make_lab):
    lab = make_lab(line(4), addressing="/32")
    first, relay, beyond, last = lab.nodes
    arguments = key_arguments(lab)
    running(lab, *arguments, config=TALKATIVE)

    before = shown(first, last.address)["sequence"]
    last.daemon.stop(SIGUSR2)
    last.start(*arguments, config=TALKATIVE)
    wait_for(lambda: shown(first, last.address)["sequence"] > before + 100, "its fresh number")
    relay.daemon.stop(SIGUSR2)
    lab.air.link(first, relay, 0, 1)
    lab.air.link(relay, beyond, 0, 1)
    relay.start(*arguments, config=TALKATIVE)
    wait_for(lambda: counter(relay, "datagrams_received") >= 7, "datagrams to be held")
    lab.air.link(first, relay)

    def offered():
        return any(row["state"] == "up" for row in ask(relay, "neighbors").items)

    wait_for(offered, "the held datagrams to be released")
    heard = counter(relay, "datagrams_received")

    def heard_more():
        hops = [node.next_hops().get(last.address) for node in (first, relay)]
        assert hops != [relay.address, first.address], "a loop"
        return counter(relay, "datagrams_received") > heard + 10

    wait_for(heard_more, "some more datagrams")
    lab.air.link(relay, beyond)
    lab.wait_routed()
    assert_no_bug(lab)
