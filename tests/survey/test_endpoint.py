"""The questions' core, wired together in memory and in virtual time."""

from collections import Counter
from itertools import pairwise

import pytest

from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import Budget, Priority
from dsdvd.protocol.pacing import NEVER
from dsdvd.questions.endpoint import Datagram, Endpoint, Policy
from dsdvd.questions.gate import COOKIE_TIME
from dsdvd.questions.path import Path
from dsdvd.wire import survey
from dsdvd.wire.keys import Key
from dsdvd.wire.survey import NO_COOKIE, Cookie, Identity, Question, Report

A, B, C = (parse_address(f"10.0.0.{n}") for n in (1, 2, 3))
KEY, OTHER = Key(bytes(range(32))), Key(bytes(32))
DELAY, FAST = 0.003, 1e12


class Node:
    def __init__(self, address, bitrate):
        self.address, self.budget, self.counters = address, Budget(bitrate), Counter()
        self.hops = dict.fromkeys({A, B, C} - {address}, 1)
        self.identity = Identity(f"node{address & 0xFF}", (address,))
        self.restart()

    def restart(self):
        self.endpoint = Endpoint(Policy(), self.path_to, self.report, self.counters)

    def path_to(self, address, now):
        hops = self.hops.get(address)
        return hops and Path(self.address, hops, 1, self.budget)

    def report(self, question, family, now):
        return Report(question.nonce, self.identity, "test")


class Mesh:
    """`fate` is given each datagram, and returns what arrives in its place."""

    def __init__(self, bitrate=1e6):
        self.nodes = {address: Node(address, bitrate) for address in (A, B, C)}
        self.a, self.b, self.c = self.nodes.values()
        self.now, self.sent, self.flying = 1000.0, [], []
        self.fate = lambda datagram: datagram

    def start(self, address=B):
        return self.a.endpoint.ask(address, Question(b"", NO_COOKIE, self.a.identity))

    def ask(self, address=B):
        self.sent.clear()
        ticket = self.start(address)
        return self.run()[ticket]

    def run(self, duration=3600):
        """Until nothing is left to do. Returns A's answers."""
        end = self.now + duration
        for _ in range(100_000):
            while self.flying and self.flying[0][0] <= self.now:
                datagram = self.flying.pop(0)[1]
                self.nodes[datagram.to].endpoint.receive(datagram, self.now)
            for node in self.nodes.values():
                node.endpoint.advance(self.now)
                for datagram in node.endpoint.take_datagrams():
                    self.sent.append((self.now, datagram))
                    if arriving := self.fate(datagram):
                        self.flying.append((self.now + DELAY, arriving))
            deadlines = [node.endpoint.next_deadline() for node in self.nodes.values()]
            if (at := min(deadlines + [at for at, _ in self.flying])) > end:
                return self.a.endpoint.take_answers()
            self.now = at
        raise AssertionError("it spins")

    def kinds(self):
        return [type(read(datagram)) for _, datagram in self.sent]

    def times(self, source=A):
        return [at for at, datagram in self.sent if datagram.source == source]

    def offer(self, datagram):
        """What B sends back at once, if anything."""
        taken = self.b.endpoint.receive(datagram, self.now)
        replies = self.b.endpoint.take_datagrams()
        assert len(replies) == taken
        return read(replies[0]) if taken else None


def read(datagram):
    return survey.decode(datagram.data, datagram.source)


def written(message, source=A, to=B, keys=()):
    return Datagram(survey.encode(message, keys, source, to), source, to, 5000)


def question(number, cookie=NO_COOKIE, **how):
    return written(Question(number.to_bytes(8), cookie), **how)


def test_a_cookie_is_fetched_once_and_both_ends_learn_a_name():
    mesh = Mesh()
    answer = mesh.ask()
    assert mesh.kinds() == [Question, Cookie, Question, Report]
    assert (answer.outcome, answer.report.identity) == ("answered", mesh.b.identity)
    assert answer.round_trip == pytest.approx(2 * DELAY)
    assert mesh.b.endpoint.take_askers() == {A: mesh.a.identity}
    assert (mesh.a.counters["questions_asked"], mesh.b.counters["questions_answered"]) == (2, 1)
    assert mesh.ask().report and mesh.kinds() == [Question, Report]
    assert mesh.a.endpoint.next_deadline() == mesh.b.endpoint.next_deadline() == NEVER


@pytest.mark.parametrize("lost", [{0}, {1}, {2}, {3}, {0, 2, 6}], ids=str)
def test_three_losses_of_any_kind_are_made_good(lost):
    mesh = Mesh()
    mesh.fate = lambda datagram: len(mesh.sent) - 1 not in lost and datagram
    answer = mesh.ask()
    assert answer.report and answer.round_trip == pytest.approx(2 * DELAY)
    assert len(mesh.times()) == 2 + len(lost)


@pytest.mark.parametrize(("hops", "patience"), [(1, 2.88), (20, 4.4), (500, 6.8)])
def test_a_silent_node_is_asked_four_times_and_waited_for_longer_if_far(hops, patience):
    mesh = Mesh()
    mesh.a.hops[B] = hops
    mesh.b.endpoint.policy = Policy(answering=False)
    assert mesh.ask().outcome == "silent" and mesh.kinds() == [Question] * 4
    assert mesh.now - mesh.times()[0] == pytest.approx(patience)


def test_a_node_that_only_ever_sends_cookies_is_given_up():
    mesh = Mesh()
    mesh.fate = lambda datagram: written(Cookie(read(datagram).nonce, b"x" * 8), B, A)
    assert mesh.ask().outcome == "silent" and len(mesh.sent) == 5


@pytest.mark.parametrize("fault", ["nonce", "source", "earlier try"])
def test_a_reply_counts_only_from_the_node_asked_and_with_the_latest_nonce(fault):
    mesh = Mesh()

    def reply(datagram):
        nonce = read(datagram).nonce
        if fault != "source":
            earlier = fault == "earlier try" and len(mesh.sent) > 1
            nonce = read(mesh.sent[-2][1]).nonce if earlier else bytes(8)
        return written(Report(nonce, Identity(), "test"), C if fault == "source" else B, A)

    mesh.fate = reply
    assert mesh.ask().outcome == "silent"


def test_an_old_cookie_or_a_restart_costs_one_more_round_trip():
    mesh = Mesh()
    mesh.ask()
    mesh.now += COOKIE_TIME - 1
    assert mesh.ask().report and len(mesh.sent) == 2
    mesh.now += 2
    assert mesh.ask().report and read(mesh.sent[0][1]).cookie == NO_COOKIE
    mesh.b.restart()
    assert mesh.ask().report and mesh.kinds() == [Question, Cookie, Question, Report]


@pytest.mark.parametrize("phase", [0, 30, 59.9])
def test_a_cookie_lasts_one_to_two_minutes_and_a_recording_never_earns_a_report(phase):
    mesh = Mesh(FAST)
    mesh.now = began = 100 * COOKIE_TIME + phase
    cookie = mesh.offer(question(0)).cookie
    recorded = question(1, cookie)
    assert isinstance(mesh.offer(recorded), Report)
    fresh, replayed = {}, set()
    for age in range(1, 300):
        mesh.now = began + age
        fresh[age] = type(mesh.offer(question(1 + age, cookie)))
        replayed.add(type(mesh.offer(recorded)))
    assert {fresh[age] for age in range(1, 61)} == {Report}
    assert {fresh[age] for age in range(120, 300)} == {Cookie}
    assert replayed == {type(None), Cookie}


def test_a_cookie_is_good_only_from_its_own_address_and_is_no_longer_than_the_question():
    mesh = Mesh()
    first = question(0, source=C)
    cookie = mesh.offer(first)
    assert len(written(cookie, B, C).data) <= len(first.data)
    assert isinstance(mesh.offer(question(1, cookie.cookie)), Cookie)
    assert not mesh.b.endpoint.take_askers()


def test_strangers_and_junk_get_nothing():
    mesh = Mesh()
    assert mesh.offer(question(0)._replace(data=b"DQ\1\0\x93\0\0\0")) is None
    del mesh.b.hops[A]
    assert mesh.offer(question(0)) is None
    assert not mesh.b.budget.spent


@pytest.mark.parametrize(
    ("asker", "asked", "outcome"),
    [
        (Policy([OTHER, KEY], True), Policy([KEY], True), "answered"),
        (Policy(), Policy([KEY], False), "answered"),
        (Policy(), Policy([KEY], True), "silent"),
        (Policy([OTHER], False), Policy([KEY], True), "silent"),
        (Policy([KEY], True), Policy(), "silent"),
    ],
)
def test_under_a_key_questions_and_replies_must_both_be_signed(asker, asked, outcome):
    mesh = Mesh()
    mesh.a.endpoint.policy, mesh.b.endpoint.policy = asker, asked
    assert mesh.ask().outcome == outcome


def test_replies_are_limited_however_fast_the_link():
    mesh = Mesh(FAST)
    burst = sum(bool(mesh.offer(question(n))) for n in range(500))
    mesh.now += 1.001
    assert (burst, sum(bool(mesh.offer(question(n))) for n in range(500))) == (100, 50)


def test_answering_stops_while_routing_still_has_airtime():
    mesh = Mesh(100_000)
    cookie = mesh.offer(question(0)).cookie
    reports = sum(bool(mesh.offer(question(n, cookie))) for n in range(1, 90))
    assert 0 < reports == mesh.b.counters["questions_answered"] < 89
    assert not mesh.b.budget.allows(Priority.SPARE, mesh.now)
    assert mesh.b.budget.allows(Priority.REPAIR, mesh.now)


def test_the_sender_pays_for_at_most_two_relays():
    def spent(hops):
        mesh = Mesh()
        mesh.a.hops[B] = hops
        mesh.ask()
        return mesh.a.budget.spent[Priority.SPARE]

    assert [spent(n) / spent(1) for n in (2, 3, 9)] == pytest.approx([2, 3, 3], rel=0.01)


def test_questions_go_one_at_a_time():
    mesh = Mesh(FAST)
    tickets = {mesh.start(address): address for address in [B, C] * 20}
    answers = mesh.run()
    assert {t: answer.report.identity.addresses[0] for t, answer in answers.items()} == tickets
    assert min(later - at for at, later in pairwise(mesh.times())) == pytest.approx(0.01)


def test_a_question_waits_for_airtime_without_using_up_its_tries():
    mesh = Mesh()
    mesh.a.budget.charge(Priority.NEWS, 200_000, mesh.now)
    ready_at = mesh.a.budget.ready_at(Priority.SPARE)
    assert ready_at > mesh.now + 10
    assert mesh.ask().report and len(mesh.times()) == 2 and mesh.times()[0] == ready_at


def test_a_route_that_goes_while_a_question_waits_is_noticed_within_a_second():
    mesh = Mesh()
    mesh.a.budget.charge(Priority.NEWS, 200_000, mesh.now)
    ticket = mesh.start()
    assert not mesh.run(2.5)
    del mesh.a.hops[B]
    assert mesh.a.endpoint.next_deadline() <= mesh.now + 1
    assert mesh.run()[ticket].outcome == "unreachable" and not mesh.sent


def test_a_cancelled_question_is_not_sent_again_or_answered():
    mesh = Mesh()
    out, queued = mesh.start(), mesh.start(C)
    mesh.run(0)
    mesh.a.endpoint.cancel(out)
    mesh.a.endpoint.cancel(queued)
    assert mesh.a.endpoint.next_deadline() == NEVER
    assert not mesh.run() and mesh.kinds() == [Question, Cookie]
