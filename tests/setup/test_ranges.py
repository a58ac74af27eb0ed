"""The range of a network of devices, which nodes choose with no word to each other."""

from ipaddress import IPv4Address, IPv4Network

import pytest

from dsdvd.client.control import CommandError
from dsdvd.setup.inviting import unused_address
from dsdvd.setup.ranges import for_devices, left_behind
from dsdvd.setup.values import FIRST_ADDRESS, PRIVATE

MESH = IPv4Network(FIRST_ADDRESS, strict=False)


def test_nodes_that_the_first_invites_and_those_that_they_invite_never_choose_alike():
    nodes = {MESH[1]}
    for inviter in range(1, 100):
        given = set()
        for _ in range(126 if inviter == 1 else 20):
            nodes.add(address := unused_address(MESH[inviter], MESH, given))
            given.add(str(address))
    assert len({for_devices(node, [MESH]) for node in nodes}) == len(nodes) > 2000
    assert str(for_devices(IPv4Address("10.77.3.7"), [MESH])) == "10.131.7.0/24"


def test_a_range_keeps_clear_of_all_that_is_used_and_each_move_changes_its_block():
    node = MESH[5]
    network = for_devices(node, [])
    for block in (*PRIVATE[1:], PRIVATE[0]):
        network = for_devices(node, left_behind(network))
        assert network.subnet_of(block)
    assert for_devices(node, [network]) != for_devices(node + 1, [for_devices(node + 1, [])])
    assert for_devices(node, PRIVATE[:2]).subnet_of(PRIVATE[2])
    with pytest.raises(CommandError, match="name one with --devices-range"):
        for_devices(node, PRIVATE)
