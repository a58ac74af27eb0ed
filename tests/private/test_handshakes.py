from dsdvd.daemon.private.handshakes import Handshakes, Message
from dsdvd.protocol.pacing import NEVER

LOW, HIGH = 1, 2


def initiation(index, own=LOW):
    return Message(own, LOW + HIGH - own, bytes([1, 0, 0, 0, index]).ljust(148, b"\0"))


def response(index, to, own=LOW):
    return Message(own, LOW + HIGH - own, bytes([2, 0, 0, 0, index, 0, 0, 0, to]).ljust(92, b"\0"))


def run(handshakes, until=NEVER):
    """When each repeat went out. The tap sees those too."""
    times = []
    while (now := handshakes.next_deadline()) < until:
        handshakes.advance(now)
        while handshakes.repeats:
            handshakes.sent(handshakes.repeats.pop(), now)
            times.append(now)
    return times


def test_an_initiation_is_repeated_until_its_own_response_comes():
    handshakes = Handshakes()
    handshakes.sent(initiation(7), 0)
    handshakes.received(response(9, to=6), 0.1)
    assert run(handshakes, 1) == [0.25, 0.6]
    handshakes.received(response(9, to=7), 1)
    assert run(handshakes) == [] and handshakes.has_answered(HIGH) and not handshakes.spoilt


def test_a_silent_peer_is_reported_and_costs_little():
    handshakes, repeats = Handshakes(), 0
    for attempt in range(18):
        handshakes.sent(initiation(attempt), 5 * attempt)
        repeats += len(run(handshakes))
    assert handshakes.unanswered == {HIGH: 18} and handshakes.is_silent(HIGH)
    assert repeats < 2 * 18


def test_a_response_is_repeated_for_its_initiation_but_not_without_end():
    handshakes = Handshakes()
    handshakes.sent(response(9, to=7), 0)
    handshakes.received(initiation(8), 0)
    assert handshakes.repeats == []
    for _ in range(1000):
        handshakes.received(initiation(7), 1)
    assert handshakes.repeats == [response(9, to=7)] * 12


def test_one_end_starts_again_when_two_initiations_cross():
    spoilt = []
    for own in (LOW, HIGH):
        handshakes = Handshakes()
        handshakes.sent(initiation(7, own), 0)
        handshakes.received(initiation(8, own), 0.01)
        handshakes.sent(response(9, 8, own), 0.01)
        handshakes.received(response(10, 7, own), 0.02)
        assert run(handshakes) == []
        spoilt += handshakes.spoilt
    assert spoilt == [HIGH]


def test_ours_is_given_up_if_it_was_lost_and_theirs_was_not():
    handshakes = Handshakes()
    handshakes.sent(initiation(7), 0)
    handshakes.received(initiation(8), 0.1)
    handshakes.sent(response(9, to=8), 0.1)
    assert run(handshakes) == [] and not handshakes.spoilt and not handshakes.unanswered
