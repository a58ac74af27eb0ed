"""Fuzz targets. Each takes arbitrary bytes, and raises only if it has found a fault."""

import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from dsdvd.daemon.config.file import load_config, parse_config
from dsdvd.daemon.config.model import ConfigError
from dsdvd.protocol.messages import INFINITY, MAX_HOPS, Update
from dsdvd.text import is_label
from dsdvd.wire import survey
from dsdvd.wire.auth_trailer import EMPTY_DATAGRAM, Trailer, sign
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.keys import KEY_SIZE, MAX_KEYS, parse_keys
from dsdvd.wire.native import NativeCodec
from dsdvd.wire.ns3 import Ns3Codec
from tests.auth.pair import KEY, OTHER_KEY, Party, Sent, converse
from tests.fuzz.hostile import Choices, invent_packet
from tests.protocol.mesh import RADIO, Mesh

ROUTER_SETUPS = [
    ("default", NativeCodec(4)),
    ("default", NativeCodec(6)),
    ("classic", NativeCodec(4)),
    ("classic", Ns3Codec()),
]


def decoders(data):
    """Any datagram is refused, or can be handled by a router."""
    for profile, codec in ROUTER_SETUPS:
        try:
            packet = codec.decode(data).packet
        except MalformedError as error:
            assert str(error).isprintable()
            continue
        for message in packet.messages:
            for record in message.records if isinstance(message, Update) else ():
                assert 0 <= record.hops <= MAX_HOPS and 0 <= record.cost <= INFINITY
        mesh = _mesh("AB", profile, codec)
        if packet.instance:
            packet = packet._replace(instance=mesh.routers["A"].instance)
        mesh.routers["B"].receive(RADIO, mesh.source("A"), packet, mesh.now)
        _settle(mesh, 1)


def questions(data):
    """Any datagram is refused, or says nothing that could pass for more than text."""
    survey.signed_by(data, [KEY], 1, 2)
    try:
        message = survey.decode(data, 1)
    except MalformedError:
        return
    if isinstance(message, survey.Report):
        assert f"{message.identity.name}{message.release}".isprintable()
        assert all(is_label(device.name) for device in message.devices)
        assert "." not in (message.identity.name or "")
        assert len(survey.encode(message, [KEY], 1, 2)) <= survey.MAX_SIZE


def router(data):
    """Well-formed lies from neighbours and strangers cause no crash, spin or storm."""
    choices = Choices(data)
    mesh = _mesh("AB BC", *choices.pick(ROUTER_SETUPS))
    for _ in range(12):
        if choices.exhausted:
            break
        source, packet = invent_packet(choices, mesh)
        for datagram in mesh.codec.encode(packet, 1400):
            mesh.deliver("B", source, None, datagram)
        _settle(mesh, choices.pick([0, 0, 0, 0.01, 0.01, 0.3, 2, 6, 50]))


def _mesh(links, profile, codec):
    mesh = Mesh(links, profile, codec=codec)
    assert mesh.run(60, mesh.routed)
    return mesh


def _settle(mesh, seconds):
    mesh.sent.clear()
    mesh.wakes = 0
    mesh.step("B")
    mesh.run(seconds)
    assert len(mesh.sent) < 200 + 100 * seconds, "a storm"
    assert mesh.wakes < 200 + 200 * seconds, "a timer spins"
    for name, routes in mesh.kernel.items():
        assert mesh.address(name) not in routes


def authentication(data):
    """Whatever is replayed, changed, lost or restarted, no body is invented or taken twice."""
    choices = Choices(data)
    a, b = Party("10.0.0.1"), Party("10.0.0.2")
    assert not b.hear(Sent(data, a.address, None), 0).accepted
    parties = {a.address: a, b.address: b}
    tape, said, now = [a.say(b"0", 0)], {b"0"}, 0
    for step in range(1, 200):
        if choices.exhausted:
            break
        now += choices.pick([0.001, 0.001, 0.01, 0.1, 1, 4, 400])
        sent = tape[-1 - choices.number(len(tape))]
        sender = parties[sent.source]
        receiver = b if sender is a else a
        match choices.number(10):
            case 0 | 1:
                said.add(body := str(step).encode())
                speaker, listener = choices.pick([(a, b), (b, a)])
                tape.append(speaker.say(body, now, to=choices.pick([None, listener])))
            case 2 | 3:
                tape += receiver.replies(sent, now)
            case 4:
                tape += converse(sent, receiver, sender, now)[1:]
                now += 0.01
            case 5:
                tape += receiver.retries(now)
            case 6:
                receiver.restart(now)
            case 7:
                receiver.auth.set_keys(choices.pick([[KEY], [KEY, OTHER_KEY]]), required=True)
            case 8:
                changed = bytearray(sent.datagram)
                changed[choices.number(len(changed))] ^= 1 + choices.number(255)
                receiver.hear(Sent(bytes(changed), sent.source, sent.to), now)
            case 9:  # With no airtime for unicasts, only echoes can prove anything.
                with mock.patch.object(receiver.auth, "_may_send", lambda *_: False):
                    receiver.hear(sent, now)
    for party in (a, b):
        assert len(party.delivered) == len(set(party.delivered)), "a replay got through"
        assert set(party.delivered) <= said

    # A key holder can send any trailer at all.
    trailer = Trailer(data[:6].ljust(6), int.from_bytes(data[6:12]), data[12:40], data[40:60])
    b.hear(Sent(sign(EMPTY_DATAGRAM + data, trailer, [KEY], 1, None), 1, None), now)


def keys(data):
    try:
        parsed = parse_keys(data)
    except ValueError as error:
        _check_complaint(error)
    else:
        assert 1 <= len(parsed) <= MAX_KEYS
        assert all(len(key.secret) == KEY_SIZE for key in parsed)


def config(data):
    path = Path(_scratch().name) / "dsdvd.toml"
    path.write_bytes(data)
    try:
        # The override keeps a fuzzed key_file from opening some other file on this machine.
        load_config(path, {"key_file": str(path)} if _names_a_key_file(data) else {})
    except ConfigError as error:
        _check_complaint(error)


def _names_a_key_file(data):
    try:
        return "key_file" in parse_config(data)
    except ValueError:
        return False


def _check_complaint(error):
    assert str(error).isprintable(), "not one plain line"
    assert len(str(error)) < 600
    assert KEY.secret.hex()[8:40] not in str(error), "a key is quoted"


@cache
def _scratch():
    return tempfile.TemporaryDirectory()
