"""Who gets an answer, and how much of one, from a real daemon."""

import secrets

import pytest

from dsdvd.lab import wait_for
from dsdvd.protocol.addresses import parse_address
from dsdvd.topology.generate import line
from dsdvd.wire import survey
from dsdvd.wire.keys import Key
from dsdvd.wire.survey import Cookie, Identity, Question, Report
from tests.faults.tools import ask, assert_no_bug, counter, interface, running
from tests.gateway.networks import add_uplink, reload

KEY, OTHER = Key(bytes(range(32))), Key(bytes(32))


class Asker:
    """Asks by hand, from a lab host."""

    def __init__(self, host, node, keys=(), source=None):
        self.source, self.node, self.keys = source or host.address, node, keys
        self.socket = host.socket()
        self.socket.bind((self.source, 0))
        self.socket.settimeout(20)

    def encode(self, *fields):
        question = Question(secrets.token_bytes(8), *fields)
        ends = parse_address(self.source), parse_address(self.node.address)
        return survey.encode(question, self.keys, *ends)

    def send(self, datagram):
        self.socket.sendto(datagram, (self.node.address, survey.PORT))

    def exchange(self, datagram):
        self.send(datagram)
        reply = self.socket.recv(2000)
        return survey.decode(reply, parse_address(self.node.address)), len(reply)

    def cookie(self):
        return self.exchange(self.encode())[0].cookie

    def assert_ignored(self, datagram):
        before = counter(self.node, "questions_refused")
        self.send(datagram)
        wait_for(lambda: counter(self.node, "questions_refused") > before, "the refusal")
        self.socket.setblocking(False)
        with pytest.raises(BlockingIOError):
            self.socket.recv(2000)
        self.socket.settimeout(20)


def keyed(lab, *keys):
    path = lab.directory / "mesh.key"
    path.write_text("".join(key.secret.hex() + "\n" for key in keys))
    return f'key_file = "{path}"\n'


def test_under_a_key_only_a_fresh_signed_question_is_answered(make_lab):
    lab = make_lab(line(3))
    a, _, c = lab.nodes
    config = keyed(lab, KEY, Key(bytes([7] * 32)))
    running(lab, config=config)
    for keys in ((), [OTHER]):
        stranger = Asker(a, c, keys)
        stranger.assert_ignored(stranger.encode())
    asker = Asker(a, c, [KEY])
    first = asker.encode()
    cookie, size = asker.exchange(first)
    assert isinstance(cookie, Cookie) and size <= len(first)

    question = asker.encode(cookie.cookie, Identity(), True)
    report, _ = asker.exchange(question)
    assert report.identity.name == c.name and len(report.links) == 1
    asker.assert_ignored(question)
    Asker(lab.nodes[1], c, [KEY]).assert_ignored(question)

    c.daemon.stop()
    c.start(config=config)
    lab.wait_routed()
    reply, size = asker.exchange(question)
    assert isinstance(reply, Cookie) and size <= len(question)


def test_without_a_key_nothing_is_amplified_and_only_the_mesh_is_answered(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    provider = add_uplink(lab, c)
    provider.ip(f"route add {c.address} via 198.18.0.2", f"address add {a.address}/32 dev lo")
    b.ip("address add 192.168.9.9/32 dev lo")
    c.ip(f"route add 192.168.9.9 via {b.address}")
    running(lab)
    for outsider in (
        Asker(provider, c),
        Asker(provider, c, source=a.address),
        Asker(b, c, source="192.168.9.9"),
    ):
        outsider.assert_ignored(outsider.encode())

    asker, other = Asker(a, c), Asker(b, c)
    borrowed = asker.encode(other.cookie(), Identity(), True)
    reply, size = asker.exchange(borrowed)
    assert isinstance(reply, Cookie) and size <= len(borrowed)
    for junk in (b"", b"DQ\1\xff", b"DQ\1\0\x93\0\0\0", b"DQ\2" + asker.encode()[3:], bytes(1400)):
        asker.assert_ignored(junk)
    assert_no_bug(lab)


def test_a_stream_of_questions_gets_only_spare_airtime(make_lab):
    lab = running(make_lab(line(2)))
    a, b = lab.nodes
    asker = Asker(a, b)
    cookie = asker.cookie()

    def flood():
        for _ in range(100):
            asker.send(asker.encode(cookie, Identity(), True))
        return counter(b, "questions_refused") > 1000

    wait_for(flood, "refusals")
    airtime, uptime = interface(b)["airtime"], ask(b, "status").result["uptime"]
    assert 0 < airtime["seconds"]["spare"] < airtime["budget"] * (uptime + 5)
    assert airtime["exhausted_ago"] is None and lab.routed()


def test_a_name_that_is_no_dns_label_is_never_used(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.start(config="answer_questions = false")
    b.start(config=f'resolver_dir = "{b.directory}/dns"')
    lab.wait_routed()
    asker, own = Asker(a, b), parse_address(a.address)
    hosts = b.directory / "dns/hosts/mesh"
    # It also lays claim to an address outside the mesh, and to the other node's.
    claimed = (own, parse_address("8.8.8.8"), parse_address(b.address))
    bad = ["www.example.com", "a b", "x\n10.0.0.9 bank", "x\n", "-x", "É", "a" * 64]
    steps = [step for name in bad for step in (("good", "10.0.0.1 good.mesh\n"), (name, ""))]
    for given, expected in steps:
        report, _ = asker.exchange(asker.encode(asker.cookie(), Identity(given, claimed)))
        assert isinstance(report, Report)
        text = expected + "10.0.0.2 1.mesh\n"
        wait_for(lambda: hosts.read_text() == text, "the names")  # noqa: B023


def test_answering_can_be_turned_off_and_an_unasked_mesh_sends_no_question(make_lab):
    lab = running(make_lab(line(2)), config="")
    a, b = lab.nodes
    a.daemon.show("routes")
    assert counter(a, "questions_asked") == counter(b, "questions_asked") == 0
    reload(b, "answer_questions = false")
    wait_for(lambda: "26270" not in b.run("ss", "-Hlun").stdout, "the port to close")
    assert [node["outcome"] for node in a.daemon.show("nodes")["nodes"]] == ["answered", "silent"]
    assert [node["name"] for node in b.daemon.show("nodes")["nodes"]] == ["1", "0"]
    assert [node["name"] for node in a.daemon.show("nodes", "--wait", "0")["nodes"]] == ["0", None]
