"""Valid inputs to start from, and a seeded mutator for runs without atheris."""

import json
import random
import re
from pathlib import Path

from dsdvd.daemon.config.file import KEYS
from dsdvd.daemon.control.commands import COMMANDS
from dsdvd.wire import survey
from dsdvd.wire.native import NativeCodec
from dsdvd.wire.ns3 import Ns3Codec
from tests.auth.pair import KEY, OTHER_KEY
from tests.fuzz import history, members, targets, tunnel
from tests.fuzz.control import control
from tests.wire.examples import EXAMPLES, SURVEY_EXAMPLES

_SECRET = KEY.secret.hex()
_VALUES = [
    *("0", "-1", "1.5", "nan", "inf", "1e400", "9" * 5000, "0x" + "f" * 5000, "true", "[]", "{}"),
    *("[[1]]", "1979-05-27", '""', '"500ms"', '"\\u001b[2J"', '"\\u0000"', '"ns3"', '"::/0"'),
    *('"10.0.0.1/24"', '["fd00::/64", 1]', f'"{_SECRET}"', '"' + "9" * 5000 + '"'),
]
_TOKENS = [b"\0", b"\xff", b"\x7f", b"\xcf" + b"\xff" * 8, b"\xdd\xff\xff\xff\xff", b"\x91" * 2000]
_TOKENS += [b"[" * 2000, b"\n", b'"', b"\x1b", b"\xef\xbb\xbf", _SECRET.encode()]


def _noise():
    rng = random.Random(0)
    return [rng.randbytes(rng.randrange(20, 300)) for _ in range(200)]


def _datagrams():
    return [
        datagram
        for family, packet in EXAMPLES.values()
        for codec in (NativeCodec(family), Ns3Codec())
        for datagram in codec.encode(packet, 1400)
    ]


def _questions():
    return [survey.encode(said, [KEY], at, 2) for at, said in SURVEY_EXAMPLES.values()]


def _recalls():
    examples = (said for name, said in SURVEY_EXAMPLES.items() if "history" in name)
    return [survey.encode(said, [], at, 2) for at, said in examples]


def _key_files():
    text = f"# mesh\r\n{_SECRET}\r\n{OTHER_KEY.secret.hex()} # new\n"
    return [text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")]


def _configs():
    examples = [path.read_text() for path in sorted(Path(__file__).parents[2].glob("configs/*"))]
    texts = [re.sub(r"(?m)^#.*\n", "", text) for text in examples]
    places = [*KEYS, "metrics.listen", "interface.wlan0.cost", "interface", _SECRET]
    texts += [f'{key} = {value}\ninterfaces = ["wlan0"]\n' for key in places for value in _VALUES]
    return [text.encode() for text in texts]


def _requests():
    addresses = ["10.0.0.1", "10.9.9.9", "fd00::1", "fe80::1%\x1b", "\ud800", "", 1, None, []]
    requests = [{"version": 1, "command": command} for command in COMMANDS]
    requests += [{"command": "route", "address": address} for address in addresses]
    for field in ("addresses", "toward", "timeout"):
        requests += [{"command": "ask", field: [address]} for address in addresses]
    for field in ("address", "since"):
        requests += [{"command": "history", field: address} for address in addresses]
    requests += [{"command": "status", "version": version} for version in (2, 1.0, True, "1")]
    return [json.dumps(request).encode() + b"\n" for request in requests]


# By name: the target, its valid inputs, and the number of mutants to try in the test suite.
TARGETS = {
    "decoders": (targets.decoders, _datagrams, 2000),
    "questions": (targets.questions, _questions, 3000),
    "router": (targets.router, _noise, 50),
    "authentication": (targets.authentication, _noise, 100),
    "keys": (targets.keys, _key_files, 3000),
    "config": (targets.config, _configs, 1000),
    "tunnel": (tunnel.target, tunnel.seeds, 1000),
    "control": (control, _requests, 300),
    "history-file": (history.history_file, lambda: [history.FILE], 300),
    "history-answer": (history.history_answer, _recalls, 600),
    "settings": (members.settings, members.settings_seeds, 600),
    "invitations": (members.invitations, members.invitation_seeds, 100),
    "members": (members.requests, members.request_seeds, 30),
}


def mutants(seeds, count, rng):
    for _ in range(count):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.choice([1, 1, 1, 2, 4])):
            at = rng.randrange(len(data) + 1)
            piece = rng.choice([rng.randbytes(1), rng.randbytes(1), b"", rng.choice(_TOKENS)])
            data[at : at + rng.choice([0, 1, 1, 1, 8])] = piece
        yield bytes(data)
