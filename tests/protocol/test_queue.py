from dsdvd.protocol.addresses import parse_address, parse_prefix
from dsdvd.protocol.queue import PacketQueue
from dsdvd.protocol.settings import Settings

HOST = parse_address("10.0.0.1")


def test_the_first_five_per_destination_are_kept_in_order():
    queue = PacketQueue(Settings())
    assert [queue.add(HOST, n, 100, 0) for n in range(7)] == [True] * 5 + [False] * 2
    assert queue.release(HOST) == [0, 1, 2, 3, 4]
    assert (queue.packets, queue.size, queue.release(HOST)) == (0, 0, [])


def test_the_total_is_limited_in_packets_and_in_bytes():
    for size, kept in [(100, 500), (1 << 16, 16)]:
        queue = PacketQueue(Settings())
        assert sum(queue.add(HOST + n, n, size, 0) for n in range(600)) == kept


def test_each_packet_expires_on_its_own_time():
    queue = PacketQueue(Settings())
    queue.add(HOST, "first", 1, 0)
    queue.add(HOST, "second", 1, 10)
    assert (queue.next_deadline(), queue.expire(29.9)) == (30, [])
    assert (queue.expire(30), queue.next_deadline()) == (["first"], 40)


def test_a_network_route_releases_only_what_it_covers():
    queue = PacketQueue(Settings())
    queue.add(HOST, "inside", 1, 0)
    queue.add(parse_address("10.0.1.1"), "outside", 1, 0)
    assert queue.release(parse_prefix("10.0.0.0/24")) == ["inside"]
