import pytest

from dsdvd.protocol.airtime import Budget, Priority
from dsdvd.wire.auth_peers import NONCE_TIME
from dsdvd.wire.auth_trailer import ECHO_SIZE, MAX_ECHOES, verify
from dsdvd.wire.keys import MAX_KEYS, Key
from tests.auth.pair import KEY, Party, converse

WAIT = 8


def mute(address, keys=(KEY,)):
    """It has no airtime for unicasts, so it depends on echoes."""
    return Party(address, keys, may_send=lambda *_: False)


def echoes_in(sent):
    return verify(sent.datagram, [KEY], sent.source, sent.to).echoes


def test_three_broadcasts_introduce_two_nodes_and_lose_nothing():
    a, b = mute("10.0.0.1"), mute("10.0.0.2")
    b.hear(a.say(b"one", 5), 5)
    a.hear(b.say(b"two", 5.3), 5.3)
    assert (a.delivered, b.delivered) == ([b"two"], [])
    b.hear(a.say(b"three", 5.6), 5.6)
    assert b.delivered == [b"one", b"three"]
    a.hear(b.say(b"four", 6), 6)
    assert not echoes_in(a.say(b"five", 7)) and not echoes_in(b.say(b"six", 7))


def test_a_room_meets_with_few_unicasts():
    parties = [Party(f"10.0.0.{n}") for n in range(1, 61)]
    unicasts, now = 0, 5
    for party in parties:
        party.auth.echo_wait = WAIT
    for speaker in 6 * parties:
        now += 0.01
        sent = speaker.say(bytes([speaker.address & 255]), now)
        for listener in parties:
            if listener is not speaker:
                unicasts += len(converse(sent, listener, speaker, now)) - 1
    assert all(len(set(party.delivered)) == 59 for party in parties)
    assert not any(party.retries(now + WAIT) for party in parties)
    assert unicasts <= 3 * 12 * 60  # Of 5,310, were each pair to shake hands.


def test_a_stranger_that_never_echoes_is_challenged_after_the_wait():
    a, strangers = Party("10.0.0.1"), [Party(f"10.0.0.{n}") for n in range(2, 15)]
    a.auth.echo_wait = WAIT
    assert [len(converse(b.say(b"hi", 1), a, b, 1)) - 1 for b in strangers] == [3] * 12 + [0]
    now = a.auth.next_deadline()
    assert now == pytest.approx(1 + WAIT, abs=0.01)
    a.hear(strangers[-1].say(b"at last", now), now)
    (challenge,) = a.retries(now)
    converse(challenge, strangers[-1], a, now)
    assert a.delivered[-1] == b"at last"


def test_a_late_echo_proves_nothing():
    a, b = mute("10.0.0.1"), mute("10.0.0.2")
    b.hear(a.say(b"hi", 5), 5)
    a.hear(b.say(b"withheld", 5.1), 5.1 + NONCE_TIME)
    assert a.delivered == []


@pytest.mark.parametrize("restarted", ["sender", "receiver"])
def test_a_fresh_echo_cannot_be_replayed_across_a_restart(restarted):
    a, b = mute("10.0.0.1"), mute("10.0.0.2")
    b.hear(a.say(b"hi", 5), 5)
    a.hear(recorded := b.say(b"old", 5.1), 5.1)
    (b if restarted == "sender" else a).restart(5.2)
    b.hear(a.say(b"hi", 5.3), 5.3)
    a.hear(b.say(b"new", 5.4), 5.4)
    assert not a.hear(recorded, 5.5).accepted
    assert a.delivered.count(b"old") == 1


def test_echoes_keep_to_the_room_that_there_is_and_the_rest_wait():
    a = mute("10.0.0.1", [KEY, *(Key(bytes([n]) * 32) for n in range(1, MAX_KEYS))])
    for number in range(2, 4 + MAX_ECHOES):
        a.hear(Party(f"10.0.0.{number}").say(b"hi", 1), 1)
    rooms = [0, ECHO_SIZE, ECHO_SIZE + 1, 1000, 1000, 1000]
    assert [len(echoes_in(a.say(b"", 1, room=n))) for n in rooms] == [0, 0, 1, MAX_ECHOES, 1, 0]


def test_echoes_are_charged_as_the_bytes_that_they_add():
    whole, parts = Budget(), Budget()
    whole.charge(Priority.NEWS, 125, 0)
    parts.charge(Priority.NEWS, 100, 0)
    parts.charge_extra(Priority.NEWS, 25, 0)
    assert parts.ready_at(Priority.NEWS) == pytest.approx(whole.ready_at(Priority.NEWS))
