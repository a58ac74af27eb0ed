"""Fuzz targets for what a private mesh reads: settings, invitations, and a member's messages."""

import asyncio
import base64
import socket
import tempfile
import zlib
from collections import Counter
from functools import cache
from ipaddress import IPv4Interface
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import msgpack

from dsdvd.daemon.members.channel import Channel
from dsdvd.daemon.members.membership import Membership
from dsdvd.members import openssl
from dsdvd.members.identity import Credentials
from dsdvd.members.owner import Owner, found_mesh
from dsdvd.members.settings import Settings
from dsdvd.members.signed import Signed
from dsdvd.setup import invitation
from dsdvd.setup.cell import Cell
from dsdvd.wire.keys import Key


@cache
def _mesh():
    scratch = tempfile.TemporaryDirectory()
    folder = Path(scratch.name)
    for name, text in found_mesh([1], "house").items():
        (folder / name).write_text(text)
    owner = Owner(folder, folder / "state")
    guest = owner.issue([2], "barn")
    owner.expel(["4" * 16])
    owner.set("channel", {"to": [6, None]})
    line, own = (folder / "settings").read_bytes(), Credentials.read(folder)
    return SimpleNamespace(scratch=scratch, folder=folder, own=own, guest=guest, line=line)


def settings_seeds():
    return [_mesh().line]


def settings(data):
    """Even what the owner has signed is refused, or can be merged and written back."""
    with mock.patch.object(openssl, "is_signed", return_value=True):
        try:
            found = Signed(b"").adding(data).settings
        except ValueError as error:
            assert str(error).isprintable()
            return
    assert Settings.parse(found.text()).digest == found.merged(found).digest
    assert bool(found.routing_key) == bool(found.expelled)


def invitation_seeds():
    cell = Cell(IPv4Interface("10.0.0.2/16"), "GB", "a", 1)
    admission = invitation.Admission(_mesh().guest, _mesh().line, moving=True)
    lines = [
        invitation.Invitation(one, [Key(bytes(32))], [], admission).line() for one in (cell, None)
    ]
    bodies = [line.split("-")[1].upper() for line in lines]
    return [base64.b32decode(body + "=" * (-len(body) % 8)) for body in bodies]


def invitations(data):
    """Past its checksum, one is refused without being quoted, or holds a working identity."""
    line = f"dsdvd3-{base64.b32encode(data).decode().rstrip('=')}-{zlib.crc32(data):08x}"
    try:
        found = invitation.parse(line.encode())
    except ValueError as error:
        assert base64.b64encode(_mesh().guest.key).decode()[30:50] not in str(error)
    else:
        assert found.admission.credentials.check().addresses == (2,)


def request_seeds():
    bodies = [{}, {"number": 9, "has": b"x"}, {"signed": b"x y"}, {"number": [], "signed": 1}]
    asks = [{"ask": "settings", "body": body, "has": bytes(8)} for body in bodies]
    return [*map(msgpack.packb, [*asks, {"ask": [1]}, []])]


def requests(data):
    """Whatever comes, inside TLS or in its place, changes nothing and is answered or dropped."""
    asyncio.run(_request(data))


async def _request(data):
    mesh = _mesh()
    config = SimpleNamespace(identity_dir=mesh.folder, state_dir=mesh.folder, private=True)
    members = Membership(SimpleNamespace(config=config, counters=Counter()), None)
    with mock.patch.object(openssl, "is_signed", lambda _, text, __: text[20:] in mesh.line):
        await members._load()
        before = members.settings
        for inside in (True, False):
            near, far = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            with near, far, mock.patch("dsdvd.daemon.members.requests.log") as log:
                serving = asyncio.create_task(members._requests.serve(far, 2, None))
                if inside:
                    channel = Channel(near, mesh.guest.context(server=False), lambda size: None)
                    await channel.shake_hands()
                    channel._tls.write(len(data).to_bytes(4) + data)
                    await channel._flush()
                else:
                    near.send(data)
                near.shutdown(socket.SHUT_WR)
                await serving
                assert not log.error.called
    assert members.settings == before
