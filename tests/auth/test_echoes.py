import random
from collections import Counter

import pytest

from dsdvd.protocol.airtime import Budget, Priority
from dsdvd.protocol.timing import CROWD
from dsdvd.wire.auth_peers import NONCE_TIME
from dsdvd.wire.auth_trailer import ECHO_SIZE, MAX_ECHOES, verify
from dsdvd.wire.keys import MAX_KEYS, Key
from tests.auth.pair import KEY, Party, converse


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
    assert not echoes_in(a.say(b"four", 6)) and not echoes_in(b.say(b"five", 6))


def test_a_room_meets_on_one_broadcast_each_with_few_unicasts():
    parties = [Party(f"10.0.0.{n}", random_bytes=random.Random(n).randbytes) for n in range(1, 61)]
    by_address, sent = {party.address: party for party in parties}, Counter()
    for step in range(400):
        now = 5 + step / 100
        flying = [one for party in parties for one in party.retries(now)]
        flying += [party.say(bytes([step]), now) for party in parties[step : step + 1]]
        for one in flying:
            sent["unicast" if one.to else "broadcast"] += 1
            for listener in [by_address[one.to]] if one.to else parties:
                flying += listener.replies(one, now)
    assert all(len(set(party.delivered)) == 59 for party in parties)
    assert sent["unicast"] < 5310 / 3  # Were each pair to shake hands, there would be 5,310.
    assert sent["broadcast"] < 6 * 60


def test_in_a_crowd_a_stranger_that_never_echoes_is_challenged_in_time_to_lose_nothing():
    a, strangers = Party("10.0.0.1"), [Party(f"10.0.0.{n + 2}") for n in range(CROWD + 1)]
    assert [len(converse(b.say(b"hi", 1), a, b, 1)) - 1 for b in strangers] == [3] * CROWD + [0]
    (echo,) = a.retries(a.auth.next_deadline())
    assert echo.to is None and len(echoes_in(echo)) == 1
    (challenge,) = a.retries(now := a.auth.next_deadline())
    converse(challenge, strangers[-1], a, now)
    assert now < 1.5 and len(a.delivered) == CROWD + 1


def test_a_flood_of_recorded_broadcasts_draws_few_echoes():
    a, b = Party("10.0.0.1"), mute("10.0.0.2")
    b.hear(Party("10.0.0.3").say(b"hi", 1), 1)
    recorded = b.say(b"with an echo", 1)
    sent = [a.replies(recorded, 2 + n / 100) + a.retries(2 + n / 100) for n in range(6000)]
    assert 0 < sum(map(len, sent)) < 60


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
