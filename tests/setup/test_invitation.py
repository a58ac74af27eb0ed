"""Invitations as they arrive, and the addresses in them."""

import base64
import json
import subprocess
import sys
import textwrap
import zlib
from ipaddress import IPv4Address, IPv4Interface, IPv4Network

import pytest

from dsdvd.client.control import CommandError
from dsdvd.setup.cell import Cell
from dsdvd.setup.invitation import Invitation, looks_like_one, parse
from dsdvd.setup.inviting import unused_address
from dsdvd.wire.keys import Key
from tests import released

CELL = Cell(IPv4Interface("10.77.0.2/16"), "GB", 'café "1"', 6, "02:00:00:00:00:01")
INVITATION = Invitation(CELL, [Key(bytes(range(32))), Key(bytes(32))], ["10.77.0.0/16"])
LINE = INVITATION.line()
RTF = "{\\rtf1\\ansi\\cocoartf2761\n{\\fonttbl\\f0\\fswiss Helvetica;}\n\\f0\\fs24 \\cf0 %s\\\n}"


def encoded(fields):
    data = json.dumps(fields).encode()
    return f"dsdvd1-{base64.b32encode(data).decode().rstrip('=')}-{zlib.crc32(data):08x}".encode()


@pytest.mark.parametrize(
    "file",
    [
        LINE.encode(),
        f"{LINE}\r\n".encode("utf-8-sig"),
        f"{LINE}\r\n".encode("utf-16"),
        LINE.encode("utf-16-le"),
        (RTF % LINE).encode(),
        LINE.upper().encode(),
        textwrap.indent(textwrap.fill(LINE, 70), "> ").encode(),
        f"Für die Scheune: “{LINE}” again\n{LINE}".encode("cp1252"),
    ],
)
def test_it_survives_editors_and_mail(file):
    assert parse(file) == INVITATION


def test_the_first_format_stays_readable_with_fields_from_later_releases():
    fields = {"address": "10.77.0.2/16", "country": "GB", "ssid": "a", "channel": 1, "new": [1]}
    assert parse(encoded(fields | {"keys": ["00" * 32]})) == Invitation(
        Cell(CELL.address, "GB", "a", 1), [Key(bytes(32))], []
    )


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        (b"", "no invitation"),
        (LINE[:-3].encode(), "cut short"),
        (LINE[:90].encode(), "cut short"),
        ((LINE[:50] + LINE[58:]).encode(), "mistyped"),
        (LINE.replace("dsdvd1", "dsdvd4").encode(), "later release"),
        (f"{LINE}\n{Invitation(CELL).line()}".encode(), "2 invitations"),
        (LINE.encode() * 1000, "larger than 64 KiB"),
        (encoded(["no", "object"]), "cannot be used"),
        (encoded(CELL.fields() | {"ssid": "a\nExecStart=x"}), "printable"),
        (encoded(CELL.fields() | {"address": "127.0.0.1/8"}), "cannot be a node's"),
        (encoded(CELL.fields() | {"keys": ["abc" * 21]}), "63 digits"),
        (encoded({"country": "GB"}), "address is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_one_is_refused_and_not_quoted(file, reason):
    with pytest.raises(ValueError, match=reason) as refusal:
        parse(file)
    assert LINE[10:30] not in str(refusal.value) and "abcabc" not in str(refusal.value)


@pytest.mark.parametrize("keys", [[], [Key(bytes(32))]])
def test_one_with_no_cell_reads_back_and_has_the_last_release_ask_for_an_upgrade(keys):
    made = Invitation(None, keys, [])
    assert parse(made.line().encode()) == made and looks_like_one(made.line())
    code = (
        "import sys; from dsdvd.ctl.setup.invitation import parse; parse(sys.stdin.buffer.read())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=made.line().encode(),
        cwd=released.executable("1.1.0").parents[1],
        capture_output=True,
    )
    assert b"upgrade dsdvd on this node" in done.stderr


def given_by(own, mesh, count, used=()):
    given = []
    for _ in range(count):
        given.append(str(unused_address(IPv4Address(own), IPv4Network(mesh), {*used, *given})))
    return given


def test_nodes_that_cannot_ask_each_other_give_different_addresses():
    first = given_by("10.77.0.1", "10.77.0.0/16", 126)
    assert first[:2] == ["10.77.0.2", "10.77.0.3"]
    given = [address for node in first for address in given_by(node, "10.77.0.0/16", 3)]
    assert len({"10.77.0.1", *first, *given}) == 1 + 126 * 4


def test_a_small_range_is_used_up_before_it_is_called_full():
    given = given_by("10.0.0.9", "10.0.0.0/28", 12, used=["10.0.0.3"])
    assert set(given) == {f"10.0.0.{n}" for n in range(1, 15) if n not in (3, 9)}
    with pytest.raises(CommandError, match="no unused address"):
        given_by("10.0.0.9", "10.0.0.0/28", 13, used=["10.0.0.3"])
