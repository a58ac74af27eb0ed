import random
import statistics
import tracemalloc
from dataclasses import replace

import pytest

from dsdvd.protocol.addresses import format_address
from dsdvd.wire import auth
from dsdvd.wire.auth_peers import REORDER_DATAGRAMS, REORDER_TIME
from dsdvd.wire.auth_trailer import EMPTY_DATAGRAM
from dsdvd.wire.keys import MAX_KEYS, Key
from tests.auth.pair import KEY, OTHER_KEY, Party, Sent, converse


@pytest.fixture(params=["10.0.0.", "fe80::"])
def strangers(request):
    return Party(f"{request.param}1"), Party(f"{request.param}2")


@pytest.fixture
def friends(strangers):
    a, b = strangers
    converse(a.say(b"hello", 1), b, a, 1)
    b.delivered.clear()
    return a, b


def test_first_contact_takes_three_unicasts_and_loses_nothing(strangers):
    a, b = strangers
    assert len(converse(a.say(b"first", 1), b, a, 1)) == 1 + 3
    assert b.delivered == [b"first"]
    assert a.hear(b.say(b"back", 2), 2).replies == []
    assert a.delivered == [b"back"]
    assert a.auth.next_deadline() == b.auth.next_deadline() == float("inf")


def test_nothing_is_delivered_until_the_challenge_is_answered(strangers):
    a, b = strangers
    (challenge,) = b.replies(a.say(b"one", 1), 1)
    assert b.replies(a.say(b"two", 1.01), 1.01) == []
    assert b.delivered == []
    converse(challenge, a, b, 1.02)
    assert b.delivered == [b"one", b"two"]


def test_every_changed_bit_and_every_truncation_is_rejected(friends):
    a, b = friends
    sent = a.say(b"routes", 2)
    size, number = len(sent.datagram), int.from_bytes(sent.datagram)
    flipped = [(number ^ 1 << bit).to_bytes(size) for bit in range(8 * size)]
    for datagram in flipped + [sent.datagram[:end] for end in range(size)]:
        opened = b.hear(replace(sent, datagram=datagram), 2)
        assert opened.rejected and not opened.accepted and not opened.replies
    assert b.hear(sent, 2).accepted


def test_the_mac_covers_both_addresses(friends):
    a, b = friends
    broadcast, unicast = a.say(b"all", 2), a.say(b"you", 2, to=b)
    for moved in (
        replace(broadcast, source=a.address + 8),
        replace(broadcast, to=b.address),
        replace(unicast, to=None),
        replace(unicast, to=b.address + 8),
    ):
        assert b.hear(moved, 2).rejected == "wrong-key"


@pytest.mark.parametrize(("keys", "reason"), [((), "unsigned"), ((OTHER_KEY,), "wrong-key")])
def test_a_stranger_is_refused_with_the_reason(keys, reason):
    sent = Party("10.0.0.1", keys).say(b"routes", 1)
    assert Party("10.0.0.2").hear(sent, 1) == ([], [], reason, None)
    lenient = Party("10.0.0.2", required=False)
    assert lenient.hear(sent, 1)[1:] == ([], None, reason)
    assert lenient.delivered == [b"routes"]


def test_a_later_format_is_named_as_such():
    assert Party("10.0.0.2").hear(Sent(b"DV\x02\x00", 1, None), 1).rejected == "version"


def test_a_datagram_is_taken_once_in_any_order(friends):
    a, b = friends
    sent = [a.say(bytes([n]), 2, to=b if n % 3 else None) for n in range(200)] * 2
    random.Random(1).shuffle(sent)
    rejected = [b.hear(one, 2.5).rejected for one in sent]
    assert sorted(b.delivered) == [bytes([n]) for n in range(200)]
    assert rejected.count("replay") == 200


@pytest.mark.parametrize(("count", "delay"), [(1, REORDER_TIME + 1), (REORDER_DATAGRAMS, 0)])
def test_a_datagram_overtaken_long_ago_is_refused(friends, count, delay):
    a, b = friends
    withheld = a.say(b"old news", 2)
    for _ in range(count):
        b.hear(a.say(b"newer", 2, to=b), 2)
    assert b.hear(withheld, 2 + delay).rejected == "replay"


@pytest.mark.parametrize("pause", [0.05, 1, 60, 2 * auth.SESSION_TIME])
@pytest.mark.parametrize("restarted", ["sender", "receiver", "both", "neither"])
@pytest.mark.parametrize("live_first", [False, True])
def test_a_whole_recording_is_useless_after_a_restart(strangers, restarted, pause, live_first):
    a, b = strangers
    tape = converse(a.say(b"old", 9), b, a, 9) + converse(a.say(b"old too", 10, to=b), b, a, 10)
    assert b.delivered == [b"old", b"old too"]
    b.delivered.clear()
    now = 10 + pause
    for party in {"sender": [a], "receiver": [b], "both": [a, b], "neither": []}[restarted]:
        party.restart(now)
    for step in ["live", "tape", "live"] if live_first else ["tape", "live", "tape", "live"]:
        for sent in tape if step == "tape" else [a.say(b"new", now + 0.02)]:
            now += 0.02
            # The real sender is in range, and answers the challenges that the tape provokes.
            converse(sent, *((b, a) if sent.source == a.address else (a, b)), now)
    assert b.delivered == [b"new", b"new"]


def test_an_interface_that_returns_needs_a_new_proof_and_takes_nothing_twice(friends):
    a, b = friends
    b.hear(taken := a.say(b"once", 2), 2)
    b.auth.remove_interface("wlan0", 2.1)
    assert not b.hear(a.say(b"held", 2.2), 2.2).accepted
    b.hear(taken, 2.2)
    converse(*b.retries(2.5), a, b, 2.5)
    assert b.delivered == [b"once", b"held"]


def test_what_a_receiver_missed_of_an_earlier_run_is_refused(friends):
    a, b = friends
    goodbye = a.say(b"goodbye", 2)
    a.restart(2.2)
    converse(a.say(b"back", 2.2), b, a, 2.2)
    converse(goodbye, b, a, 2.3)
    assert b.delivered == [b"back"]


def test_a_late_response_proves_nothing(strangers):
    a, b = strangers
    (challenge,) = b.replies(a.say(b"stale by then", 1), 1)
    (response,) = a.replies(challenge, 1)
    b.hear(response, 10)
    assert b.delivered == []
    b.hear(a.say(b"still a stranger", 10), 10)
    assert b.delivered == []


def test_two_nodes_with_one_address_do_not_reopen_each_others_window(friends):
    a, b = friends
    twin = Party(format_address(a.address))
    first = a.say(b"a", 2)
    converse(first, b, a, 2)
    converse(twin.say(b"twin", 2.1), b, twin, 2.1)
    converse(first, b, a, 2.2)
    assert b.delivered == [b"a", b"twin"]


def test_our_own_datagram_on_another_radio_is_ignored(friends):
    a, _ = friends
    assert a.hear(a.say(b"echo", 2), 2, interface="wlan1") == ([], [], None, None)


def test_turning_on_rotating_and_turning_off_node_by_node_lose_nothing():
    a, b = Party("10.0.0.1", ()), Party("10.0.0.2", ())
    now = 0
    for keys, required in [
        ([KEY], False),
        ([KEY], True),
        ([KEY, OTHER_KEY], True),
        ([OTHER_KEY], True),
        ([OTHER_KEY], False),
        ([], False),
    ]:
        for changed in (a, b):
            changed.auth.set_keys(keys, required=required)
            for sender, receiver in ((a, b), (b, a)):
                now += 1
                receiver.delivered.clear()
                for reply in receiver.replies(sender.say(b"news", now), now):
                    assert receiver.delivered == [b"news"], "held, though only for a round trip"
                    converse(reply, sender, receiver, now)
                assert receiver.delivered == [b"news"]


def test_a_withdrawn_key_stops_working_at_once(friends):
    a, b = friends
    b.auth.set_keys([OTHER_KEY], required=True)
    assert b.hear(a.say(b"routes", 2), 2).rejected == "wrong-key"


def test_what_was_held_under_a_withdrawn_key_is_not_released():
    a, b = Party("10.0.0.1"), Party("10.0.0.2", [KEY, OTHER_KEY])
    (challenge,) = b.replies(a.say(b"under the old key", 1), 1)
    for party in (a, b):
        party.auth.set_keys([OTHER_KEY], required=True)
    converse(challenge, a, b, 1)
    converse(a.say(b"under the new key", 1.1), b, a, 1.1)
    assert b.delivered == [b"under the new key"]


def test_what_optional_mode_let_through_unproven_cannot_be_replayed():
    a, b = Party("10.0.0.1"), Party("10.0.0.2", required=False)
    sent = a.say(b"once", 1)
    converse(sent, b, a, 1)
    b.auth.set_keys([KEY], required=True)
    assert b.hear(sent, 1.1).rejected == "replay"
    assert b.delivered == [b"once"]


def test_stripping_the_trailer_does_not_downgrade(friends):
    a, b = friends
    stripped = Sent(EMPTY_DATAGRAM + b"routes", a.address, None)
    b.auth.set_keys([KEY], required=False)
    assert b.hear(stripped, 2).tolerated == "unsigned"
    b.auth.set_keys([KEY], required=True)
    assert b.hear(stripped, 2).rejected == "unsigned"
    assert b.hear(a.say(b"routes", 2), 2).accepted


def test_overhead_covers_the_largest_trailer():
    keys = [Key(bytes([n]) * 32) for n in range(MAX_KEYS)]
    party = Party("10.0.0.1", keys)
    assert len(party.say(b"", 1).datagram) == len(EMPTY_DATAGRAM) + party.auth.overhead
    assert Party("10.0.0.1", ()).auth.overhead == 0


def test_one_broadcast_is_enough_on_a_link_that_loses_four_in_five():
    rng = random.Random(1)

    def lost():
        return rng.random() < 0.8**4

    def time_to_deliver():
        a, b = Party("10.0.0.1"), Party("10.0.0.2")
        now = 10
        converse(a.say(b"hello", now), b, a, now, lost)
        while not b.delivered and now < 20:
            now = min(a.auth.next_deadline(), b.auth.next_deadline(), 20)
            for sender, receiver in ((a, b), (b, a)):
                for retry in sender.retries(now):
                    if not lost():
                        converse(retry, receiver, sender, now, lost)
        return now - 10

    times = sorted(time_to_deliver() for _ in range(500))
    assert statistics.median(times) < 0.25
    assert times[485] < 1


@pytest.mark.parametrize(("known", "slow", "most"), [(0, 12, 12), (36, 1, 2)])
def test_in_a_crowd_a_slow_sender_is_not_challenged_again_and_again(known, slow, most):
    a, others = Party("10.0.0.1"), [Party(f"10.0.1.{n}") for n in range(known + slow)]
    for other in others[:known]:
        converse(other.say(b"hi", 1, to=a), a, other, 1)
    challenges = [(other, *a.replies(other.say(b"slow", 2, to=a), 2)) for other in others[known:]]
    assert sum(len(a.retries(2 + step / 100)) for step in range(100)) <= most
    for other, challenge in challenges:
        converse(challenge, other, a, 3)
    assert a.delivered.count(b"slow") == slow


def test_a_flood_of_replays_draws_few_replies_and_does_not_keep_the_sender_out(strangers):
    a, b = strangers
    tape = []
    for now in range(1, 6):
        b.restart(now)
        tape += converse(b.say(b"old", now), a, b, now)
    tape = [sent for sent in tape if sent.source == b.address]
    b.restart(10)
    a.delivered.clear()
    replies = 0
    for step in range(10_000):
        now = 10 + step / 1000
        replies += len(a.replies(tape[step % len(tape)], now)) + len(a.retries(now))
    assert replies < 60
    converse(a.say(b"hello", 20), b, a, 20)
    converse(b.say(b"new", 20.01), a, b, 20.01)
    for step in range(2, 50):
        for sender, receiver in ((a, b), (b, a)):
            for retry in sender.retries(now := 20 + step / 100):
                converse(retry, receiver, sender, now)
    assert b.delivered[-1] == b"hello"
    assert a.delivered == [b"new"]


def test_a_flood_from_many_addresses_leaves_memory_bounded_and_neighbours_working():
    a, b, crowd = Party("10.0.0.1"), Party("10.0.0.2"), Party("10.1.0.0")
    converse(a.say(b"hello", 1), b, a, 1)
    replies = 0
    tracemalloc.start()
    for step in range(5000):
        crowd.address += 1
        replies += len(b.replies(crowd.say(bytes(1400), 2), 2 + step / 5000))
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert size < 3_000_000
    assert replies < 650
    a.restart(3)
    converse(a.say(b"restarted", 3), b, a, 3)
    assert b.delivered == [b"hello", b"restarted"]


def test_at_the_session_limit_the_newcomer_waits_for_a_silent_one_to_expire(monkeypatch):
    monkeypatch.setattr(auth, "MAX_SESSIONS", 1)
    a, b, late = Party("10.0.0.1"), Party("10.0.0.2"), Party("10.0.0.3")
    converse(a.say(b"a", 1), b, a, 1)
    (challenge,) = b.replies(late.say(b"refused", 2), 2)
    (response,) = late.replies(challenge, 2)
    assert b.hear(response, 2).rejected == "limit"
    b.hear(a.say(b"a again", 3), 3)
    converse(late.say(b"admitted", 1000), b, late, 1000)
    assert b.delivered == [b"a", b"a again", b"admitted"]


def test_a_sender_that_is_not_needed_is_challenged_only_once_it_is_heard_steadily():
    a, b = Party("10.0.0.1", is_needed=lambda *_: False), Party("10.0.0.2")
    assert not [reply for now in (1, 20, 40, 45) for reply in a.replies(b.say(b"hi", now), now)]
    converse(b.say(b"steady", 50), a, b, 50)
    assert a.delivered == [b"steady"]


def test_challenges_and_responses_wait_for_airtime():
    allowed, charged = [False], []

    def may_send(peer, size, tries, now):
        charged.append(size)
        return allowed[0]

    a, b = Party("10.0.0.1", may_send=may_send), Party("10.0.0.2")
    assert a.replies(b.say(b"hi", 1), 1) == []
    allowed[0] = True
    (challenge,) = a.retries(a.auth.next_deadline())
    assert charged[-1] == len(challenge.datagram)
    converse(challenge, b, a, 1.2)
    assert a.delivered == [b"hi"]
