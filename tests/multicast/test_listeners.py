"""The protocol, its format and the config key, with no I/O."""

import random
from collections import Counter

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsdvd.daemon.config.file import parse_config
from dsdvd.daemon.config.groups import entries
from dsdvd.daemon.multicast.listeners import Listeners
from dsdvd.protocol.addresses import parse_address
from dsdvd.protocol.airtime import Budget
from dsdvd.questions.path import Path
from dsdvd.wire import listeners as wire
from dsdvd.wire.codec import MalformedError
from dsdvd.wire.listeners import Listing, Message
from dsdvd.wire.ports import Group

GROUP = Group(parse_address("239.255.0.1"))
HOUR = 3600


class Mesh:
    """Nodes 1 and up, two hops from each other. Those beyond `carrying` run an older release."""

    def __init__(self, carrying, size=None, loss=0.0, seed=1):
        self.now, self.loss, self.rng = 0.0, loss, random.Random(seed)
        self.addresses = list(range(1, (size or carrying) + 1))
        self.nodes, self.flying, self.sent = {}, [], Counter()
        for address in self.addresses[:carrying]:
            self.start(address)

    def start(self, address, listens=False, aliases=()):
        def send(message, to, path, now):
            assert path.spend(len(wire.encode(message, (), address, to)) + 28, now)
            self.sent[address, to] += 1
            if self.rng.random() >= self.loss:
                self.flying.append((address, to, message))

        path = Path(address, 2, 1.0, Budget())
        node = Listeners(lambda to, _: path if to in self.addresses else None, send, self.rng)
        self.nodes.update(dict.fromkeys((address, *aliases), node))
        node.set_own(Listing({GROUP: listens}, aliases), self.now)
        self.route()

    def route(self):
        for node in set(self.nodes.values()):
            node.set_nodes([a for a in self.addresses if self.nodes.get(a) is not node], self.now)

    def listen(self, address, on=True):
        self.nodes[address].set_own(Listing({GROUP: on}), self.now)

    def run(self, seconds):
        """Returns how many datagrams were sent."""
        until, before = self.now + seconds, self.sent.total()
        while self.now < until:
            flying, self.flying = self.flying, []
            for source, to, message in flying:
                if to in self.nodes:
                    self.nodes[to].receive(source, message, self.now)
            for node in self.nodes.values():
                node.advance(self.now)
            due_at = min(node.next_deadline() for node in self.nodes.values())
            self.now = min(until, max(self.now + 0.005, self.now if self.flying else due_at))
        return self.sent.total() - before

    def wanting(self, at):
        return sorted(self.nodes[at].wanting(GROUP, to_all=False))


def test_a_new_listener_is_known_at_once_for_two_datagrams_a_node():
    mesh = Mesh(16)
    mesh.run(20)
    mesh.listen(5)
    assert mesh.run(1) == 2 * 15
    assert [mesh.wanting(at) for at in mesh.nodes if at != 5] == [[5]] * 15
    assert mesh.run(300) == 0


def test_an_idle_node_checks_on_about_one_other_a_minute():
    mesh = Mesh(16)
    mesh.run(20)
    assert 0 < mesh.run(4 * HOUR) / 16 / (4 * 60) < 2.5


@pytest.mark.parametrize("seed", range(10))
def test_all_agree_in_the_end_whatever_is_lost(seed):
    mesh, listening = Mesh(5, loss=0.5, seed=seed), set()
    for _ in range(20):
        address, on = mesh.rng.choice(mesh.addresses), mesh.rng.random() < 0.5
        mesh.rng.choice([mesh.listen, mesh.start])(address, on)
        listening = listening - {address} | ({address} if on else set())
        mesh.run(mesh.rng.uniform(0, 2))
    mesh.loss = 0
    mesh.run(60)
    assert all(mesh.wanting(at) == sorted(listening - {at}) for at in mesh.nodes)


def test_a_replayed_listing_is_put_right():
    mesh = Mesh(2)
    mesh.run(5)
    mesh.listen(2)
    mesh.nodes[2].advance(mesh.now)
    (recorded,) = mesh.flying
    mesh.run(5)
    mesh.listen(2, False)
    mesh.run(5)
    mesh.flying.append((2, 1, recorded[2]._replace(asks=False)))
    assert mesh.run(1) > 0 and mesh.wanting(1) == []


def test_an_older_node_is_told_ever_less_and_is_served_once_upgraded():
    mesh = Mesh(1, size=2)
    assert mesh.run(HOUR) < 15
    mesh.listen(1)
    assert mesh.run(HOUR) <= 2
    assert mesh.nodes[1].not_carrying(GROUP) == [2]
    mesh.start(2, listens=True)
    mesh.run(1)
    assert (mesh.wanting(1), mesh.wanting(2)) == ([2], [1])


def test_a_node_that_falls_silent_stops_getting_copies():
    mesh = Mesh(2)
    mesh.listen(2)
    mesh.run(5)
    del mesh.nodes[2]
    mesh.run(900)
    assert mesh.wanting(1) == []


def test_a_node_that_was_away_learns_what_it_missed():
    mesh = Mesh(2)
    mesh.run(5)
    mesh.addresses = []
    mesh.route()
    mesh.listen(1)
    assert mesh.run(HOUR) == 0
    mesh.addresses = [1, 2]
    mesh.route()
    mesh.run(1)
    assert mesh.wanting(2) == [1]


def test_a_node_with_two_addresses_gets_one_copy():
    mesh = Mesh(1, size=3)
    mesh.start(3, listens=True)
    mesh.run(5)
    mesh.start(2, listens=True, aliases=(3,))
    mesh.run(5)
    assert mesh.wanting(1) == [2] and mesh.nodes[1].not_carrying(GROUP) == []
    assert mesh.run(300) == 0


def test_a_listing_that_keeps_changing_keeps_to_the_airtime_budget():
    mesh = Mesh(16)
    for step in range(600):
        mesh.listen(1, step % 2 == 0)
        mesh.run(0.1)
    sent = sum(count for (source, _), count in mesh.sent.items() if source == 1)
    assert sent * Budget().airtime(60, 1) < 0.05 * 70


MESSAGE = Message(Listing({GROUP: True}, (parse_address("10.0.0.9"),)), 0x1234, 7, True)


def test_a_message_survives_the_wire_and_later_fields():
    data = wire.encode(MESSAGE, (), 1, 2)
    assert data.hex(" ") == (
        "44 4d 01 00 95 cd 12 34 07 01 91 93 c4 04 ef ff 00 01 00 01 91 c4 04 0a 00 00 09"
    )
    body = msgpack.unpackb(data[4:])
    body[3][0].append("later")
    assert wire.decode(data[:4] + msgpack.packb([*body, "later"]), 1) == MESSAGE


_values = st.recursive(st.integers(-1, 1 << 33) | st.binary(max_size=17), st.lists)


@given(st.binary() | st.lists(_values, min_size=4).map(msgpack.packb))
def test_any_other_body_is_malformed_or_of_the_senders_family(body):
    try:
        listing = wire.decode(b"DM\1\0" + body, 1).listing
    except MalformedError:
        return
    assert all(a < 1 << 32 for a in (*listing.aliases, *(g.address for g in listing.groups)))


def test_names_and_addresses_come_to_one_list():
    text = 'multicast = ["ROS2", " 239.255.0.1", "mdns", "all:FF02:0::FB", "mavlink"]'
    assert list(entries(parse_config(text.encode())["multicast"])) == [
        *("239.255.0.1", "224.0.0.251", "all:ff02::fb", "broadcast:14550")
    ]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ('"10.0.0.1"', "not a multicast group"),
        ('"ros"', "name one: ros2, mdns"),
        ("true", "not a multicast group"),
        ('"ros2,mdns"', "put a list in brackets"),
        ('"ff02::fb%wlan0"', "not a multicast group"),
        ('"ff02::6473:6476"', "is for routing"),
        ('"ff01::1"', "never leaves its host"),
        ('"broadcast:26269"', "is for routing"),
        ('"broadcast:67"', "is for DHCP"),
        ('"broadcast:65536"', "has no UDP port"),
        (str([f"239.0.0.{n}" for n in range(15)] + ["mdns"]), "at most 16"),
    ],
)
def test_a_mistake_is_named(value, words):
    with pytest.raises(ValueError, match=f"^multicast: .*{words}"):
        parse_config(f"multicast = {value}".encode())
