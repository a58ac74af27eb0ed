"""The packets whose bytes vectors.md fixes for all later releases."""

from dsdvd.protocol.addresses import make_destination
from dsdvd.protocol.addresses import parse_address as ip
from dsdvd.protocol.addresses import parse_prefix as net
from dsdvd.protocol.messages import (
    INFINITY,
    OLD,
    Answer,
    CatchUp,
    Goodbye,
    Hello,
    Nack,
    Packet,
    Probe,
    Record,
    Request,
    Update,
)
from dsdvd.wire import records
from dsdvd.wire.survey import Cookie, Device, Identity, Link, Lookup, Question, Report

LAN = make_destination(net("192.168.1.0/24"), ip("10.0.0.3"))
NEW = ip("10.0.0.5")


def broadcast(message):
    return Packet(0x11223344, 7, True, [message])


def unicast(message):
    return Packet(0x11223344, 7, False, [message])


HOSTS = [
    Record(ip("10.0.0.1"), 100, 0, 0, OLD),
    Record(ip("10.0.0.3"), 8, 2, 40, 1.5),
    Record(ip("10.0.0.4"), 21, 0, INFINITY, OLD),
]
EXAMPLES = {
    "hello": (4, broadcast(Hello(5.0, 12, [(ip("10.0.0.2"), 100), (ip("10.0.0.5"), 70)], 1.0))),
    "hello, with its later fields": (
        4,
        broadcast(Hello(7.0, 12, [], OLD, False, True, 9, ip("10.0.1.1"), True)),
    ),
    "hello, with few samples": (
        4,
        broadcast(
            Hello(
                1.0,
                12,
                [(ip("10.0.0.2"), 98), (NEW, 75)],
                takes_nacks=True,
                urgent=12,
                unsure={NEW},
            )
        ),
    ),
    "hello, with an MTU": (4, broadcast(Hello(7.0, 12, [], takes_nacks=True, urgent=12, mtu=1400))),
    "update": (4, broadcast(Update(HOSTS, 9, 12, 12))),
    "update, network": (4, broadcast(Update([Record(LAN, 8, 2, 32, OLD)], 12, 13, 13))),
    "update, classic": (4, broadcast(Update([Record(ip("10.0.0.1"), 100, 0, 0, 0.0)]))),
    "update, IPv6": (6, broadcast(Update([Record(ip("fd00::1"), 100, 0, 0, OLD)], 0, 1, 1))),
    "probe": (4, unicast(Probe(1000))),
    "answer": (4, unicast(Answer(1000, 12))),
    "catch-up": (4, unicast(CatchUp(9))),
    "catch-up, a range": (4, unicast(CatchUp(9, 11))),
    "nack": (4, broadcast(Nack(ip("10.0.0.2"), 9))),
    "request": (4, unicast(Request(ip("10.0.0.4"), 22, 64))),
    "request, patient": (4, unicast(Request(ip("10.0.0.4"), 22, 64, patient=True))),
    "goodbye": (4, broadcast(Goodbye())),
}

ASKER, ASKED, NONCE, COOKIE = ip("10.0.0.1"), ip("10.0.0.3"), b"\x11" * 8, b"\x22" * 8
_LINK = Link(ip("10.0.0.2"), 100, 70, 40, 16)
_GONE = ip("10.0.0.4")
# By name: the sender, and what it says.
SURVEY_EXAMPLES = {
    "question, first": (ASKER, Question(NONCE)),
    "cookie": (ASKED, Cookie(NONCE, COOKIE)),
    "question": (ASKER, Question(NONCE, COOKIE, Identity("pi1", (ASKER,)), True, (ASKER,))),
    "report": (
        ASKED,
        Report(
            *(NONCE, Identity("pi3", (ASKED,)), "1.1.0", True, [_LINK], [net("0.0.0.0/0")]),
            [Lookup("via", ASKER, _LINK)],
        ),
    ),
    "report, with flags": (
        ASKED,
        Report(
            *(NONCE, Identity("pi3", (ASKED,)), "1.2.0", True),
            [_LINK._replace(few_samples=False), Link(ip("10.0.0.4"), 80, 90, 64, 16, True)],
            offers=[],
            lookups=[],
        ),
    ),
    "question, for devices": (
        ASKER,
        Question(NONCE, COOKIE, Identity("pi1", (ASKER,), 5), devices_from=1),
    ),
    "report, with devices": (
        ASKED,
        Report(
            *(NONCE, Identity("pi3", (ASKED,), 0x33333333), "1.2.0", True, [], [], []),
            devices=(Device(ip("10.128.3.57"), "camera"),),
            device_count=2,
        ),
    ),
    "question, for history": (
        ASKER,
        Question(
            NONCE, COOKIE, Identity("pi1", (ASKER,)), recall=records.Recall(-3600, [(_GONE, 0)])
        ),
    ),
    "report, with history": (
        ASKED,
        Report(
            *(NONCE, Identity("pi3", (ASKED,)), "1.2.0", True, [], [], []),
            records=[
                records.Record(
                    *("lost", -60, _GONE, _GONE, "pi4", "", 7),
                    strip=records.Strip(-8, 4, bytes([100, 50]), bytes([100, 90])),
                    number=1,
                )
            ],
        ),
    ),
}
