"""One node's history in virtual time, and a survey that carries questions between several."""

from types import SimpleNamespace

from dsdvd.daemon.history import journal
from dsdvd.daemon.history.archive import Archive
from dsdvd.daemon.history.inquiry import Inquiry
from dsdvd.daemon.history.links import Links
from dsdvd.daemon.history.roll import Roll
from dsdvd.daemon.history.testimony import testify
from dsdvd.daemon.survey.directory import Directory
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.events import NextHop
from dsdvd.questions.asker import Answer
from dsdvd.wire import survey
from dsdvd.wire.records import Record

PATIENCE, HELLO = 10, 4


def ip(number):
    return parse_address(f"10.0.0.{number}")


def hop(number):
    return NextHop("wlan0", ip(number))


class Node:
    def __init__(self, number, wall=1.8e9, archive=None):
        self.address, self.reported = ip(number), []
        self.directory = Directory(lambda address: True)
        self.directory.own = survey.Identity(None, (self.address,))
        self.boot("first", wall, archive or Archive())

    def boot(self, boot_id, wall, archive):
        self.archive, self.uptime, self.wall, self._heard = archive, 20.0, wall, {}
        last_looked = archive.timeline.now if archive.timeline.boots else None
        archive.timeline.begin(boot_id, self.uptime, wall)
        self.started_at, self.links = self.now, Links(archive)
        archive.add(Record("started" if last_looked is None else "rebooted", self.now))
        self.roll = Roll(archive, self.links, self.directory.listings, self.reported.append)
        self.roll.expect_all(last_looked or 0, self.now + 3 * PATIENCE)

    def reboot(self, wall):
        """By way of its file."""
        self.boot(f"boot at {wall}", wall, journal.load(self.file()))

    def file(self):
        return journal.dump(self.archive.take_all(), whole=True)

    @property
    def now(self):
        return self.archive.timeline.now

    def wait(self, seconds):
        self.uptime, self.wall = self.uptime + seconds, self.wall + seconds
        self.archive.timeline.advance(self.uptime, self.wall)
        list(self.roll.call(self.now, self.started_at))

    def route(self, number, via=None):
        self.roll.note_routed(ip(number), hop(via or number), self.now)

    def unroute(self, number):
        self.roll.note_unrouted(ip(number), self.now, PATIENCE)

    def hello(self, number, sign, tx=1.0, *, look=True):
        """`.` is heard and `x` missed. `a` is missed too, but a probe is answered."""
        view = self._heard.setdefault(number, _neighbor(number))
        view.missed += 1
        if sign == ".":
            view.broadcasts_sent += view.missed
            view.broadcasts_heard, view.heard_at, view.missed = (
                view.broadcasts_heard + 1,
                self.now,
                0,
            )
        view.answered_at, view.tx_quality = self.now if sign == "a" else view.answered_at, tx
        if view.broadcasts_heard and look:
            self.links.sample(view, 0, self.now)

    def events(self):
        return [(record.kind, record.node & 0xFF) for record in self.reported]


def _neighbor(number):
    counts = dict.fromkeys(("missed", "broadcasts_sent", "broadcasts_heard", "answered_at"), 0)
    return SimpleNamespace(
        hop=hop(number),
        identity=ip(number),
        state="up",
        rx_quality=1,
        hello_interval=HELLO,
        **counts,
    )


def wait(seconds, *nodes):
    for node in nodes:
        node.wait(seconds)


def hear(number, patterns, others=()):
    """Each node hears that one's hellos by its own pattern."""
    for signs in zip(*patterns.values(), strict=True):
        wait(HELLO, *patterns, *others)
        for node, sign in zip(patterns, signs, strict=True):
            node.hello(number, sign)


def _carried(message, source, to):
    return survey.decode(survey.encode(message, [], source, to), source)


async def inquire(node, others, about=None, since=86_400):
    """The items, by type."""

    async def ask_all(addresses, *, links, recall):
        for other in (one for one in others if one.address in addresses):
            question = survey.Question(bytes(8), b"c" * 8, recall=recall)
            asked = _carried(question, node.address, other.address).recall
            records = testify(other.archive, asked, in_detail=asked.subject == other.address)
            report = survey.Report(bytes(8), other.directory.own, "2", records=records)
            yield Answer(
                other.address, "answered", _carried(report, other.address, node.address), 0
            )

    addresses = [other.address for other in others]
    asker = SimpleNamespace(directory=node.directory, nodes=lambda: addresses, ask_all=ask_all)
    items = {}
    async for item in Inquiry(node.archive, asker, about and ip(about), -since).items(600):
        items.setdefault(item["type"], []).append(item)
    return items
