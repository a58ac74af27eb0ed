"""Who counts as lost, and when."""

from dsdvd.daemon.history import replies
from dsdvd.daemon.history.archive import MAX_ADDRESSES
from dsdvd.daemon.survey.directory import Listing
from tests.history.rig import PATIENCE, Node, hop, ip


def missing(node):
    return [one for one in replies.nodes(node.archive, node.directory.listings) if "since" in one]


def test_a_repair_is_no_loss_and_a_loss_dates_from_when_the_route_went():
    node = Node(1)
    node.route(3, via=2)
    for away in (PATIENCE - 1, PATIENCE + 5):
        node.wait(60)
        node.unroute(3)
        node.wait(away)
        found = missing(node)
        node.route(3, via=2)
    assert node.events() == [("lost", 3), ("returned", 3)]
    assert [(one["lost_ago"], one["via"]) for one in found] == [(PATIENCE + 5, "10.0.0.2")]
    assert missing(node) == []


def test_it_was_last_reached_by_the_route_that_worked_and_not_by_a_stale_backup():
    node = Node(1)
    node.route(4, via=2)
    node.wait(60)
    node.route(4, via=3)
    node.wait(1)
    node.unroute(4)
    node.wait(PATIENCE)
    assert missing(node)[0]["via"] == "10.0.0.2"


def test_a_node_with_several_addresses_is_lost_once_and_only_with_the_last_of_them():
    node = Node(1)
    for number in (2, 3, 4):
        node.directory.put(ip(number), Listing(ip(2), "barn"))
        node.route(number, via=2)
    node.unroute(4)
    node.wait(PATIENCE)
    assert node.events() == []
    for number in (2, 3):
        node.unroute(number)
        node.wait(PATIENCE - 1)
    node.wait(1)
    ((name, addresses),) = [(one["given_name"], one["addresses"]) for one in missing(node)]
    assert (name, addresses, node.events()) == ("barn", ["10.0.0.2", "10.0.0.3"], [("lost", 2)])
    node.route(3, via=3)
    node.wait(3600)
    assert node.events()[1:] == [("returned", 2)] and list(node.archive.known) == [ip(3)]


def test_the_missing_outlast_a_reboot_and_those_that_went_meanwhile_join_them():
    node = Node(1)
    for number in (2, 3, 4, 5):
        node.route(number, via=2)
    node.unroute(3)
    node.unroute(5)
    node.wait(100)
    node.roll.forget(ip(5), node.now)
    node.reboot(node.wall + 1000)
    node.route(2)
    assert [one["address"] for one in missing(node)] == ["10.0.0.3"]
    node.wait(3 * PATIENCE)
    found = [(one["address"], one["lost_ago"], one["via"], one["exact"]) for one in missing(node)]
    assert found == [("10.0.0.3", 1130, "10.0.0.2", False), ("10.0.0.4", 1030, "10.0.0.2", False)]


def test_a_node_that_takes_a_missing_ones_address_does_not_miss_itself():
    node = Node(1)
    node.route(2)
    node.unroute(2)
    node.wait(PATIENCE)
    node.roll.note_own(ip(2), node.now)
    assert missing(node) == []


def test_at_the_limit_only_the_longest_missing_makes_room():
    node = Node(1)
    addresses = range(ip(2), ip(2) + MAX_ADDRESSES + 1)
    admitted = [node.roll.note_routed(address, hop(2), node.now) for address in addresses]
    assert admitted == [True] * MAX_ADDRESSES + [False]
    for number in (9, 8):
        node.unroute(number)
        node.wait(PATIENCE)
    assert node.roll.note_routed(addresses[-1], hop(2), node.now)
    assert [one["address"] for one in missing(node)] == ["10.0.0.8"]
