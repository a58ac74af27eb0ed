from ipaddress import ip_interface

import pytest

from dsdvd.daemon.config.file import parse_config
from dsdvd.daemon.config.model import Config
from dsdvd.daemon.policy.plan import make_plan, wants_ipv6
from dsdvd.linux.interfaces import Assigned, Interface
from dsdvd.protocol.addresses import format_prefix, make_destination, parse_address, parse_prefix


def link(name, *addresses, dynamic=False):
    assigned = [
        Assigned(parse_address(str(item.ip)), item.network.prefixlen, dynamic)
        for item in map(ip_interface, addresses)
    ]
    return Interface(name, 1, addresses=assigned)


def plan(radio, lan="192.168.1.5/24", settings="", family=4):
    config = Config(interfaces=("wlan0",), **parse_config(settings.encode()))
    return make_plan(config, family, [link("wlan0", radio), link("eth0", lan)], [])


def accepts(plan, text):
    """An address is a node, and a prefix an offered network."""
    origin = parse_address("10.0.0.9") if "/" in text else 0
    return plan.filter.accepts(make_destination(parse_prefix(text), origin))


def test_nodes_are_accepted_only_inside_the_mesh_range():
    subnet, wide = plan("10.0.0.1/24"), plan("10.0.0.1/24", settings='mesh_prefix = "10.0.0.0/16"')
    assert accepts(subnet, "10.0.0.2") and not accepts(subnet, "10.0.1.2")
    assert accepts(wide, "10.0.1.2") and not accepts(wide, "10.1.0.2")
    assert not accepts(subnet, "10.0.0.255")


@pytest.mark.parametrize(
    "text",
    [
        *("127.0.0.1", "224.0.0.1", "255.255.255.255", "0.0.0.0", "0.0.0.0/32", "127.0.0.0/8"),
        *("10.0.0.1", "10.0.0.1/32", "192.168.1.7", "192.168.1.7/32", "192.168.0.0/16"),
        *("0.0.0.0/0", "128.0.0.0/1"),
    ],
)
def test_what_a_node_with_no_range_still_refuses(text):
    bare = plan("10.0.0.1/32")
    assert accepts(bare, "172.16.0.2") and not bare.captures
    assert not accepts(bare, text)


@pytest.mark.parametrize("text", ["::1", "ff02::1", "fe80::2", "::ffff:10.0.0.2", "2000::/3"])
def test_ipv6_martians(text):
    bare = plan("fd00::1/128", family=6)
    assert accepts(bare, "fd00::2") and not accepts(bare, text)


def test_denying_everything_spares_the_nodes():
    strict = plan("10.0.0.1/24", settings='accept_deny = "0.0.0.0/0"\noffer_deny = "0.0.0.0/0"')
    assert accepts(strict, "10.0.0.2") and not accepts(strict, "172.16.0.0/24")
    assert strict.addresses == {parse_address("10.0.0.1")}


def test_the_queue_outranks_the_radios_subnet_inside_a_wider_range():
    captures = plan("10.0.0.1/24", settings='mesh_prefix = "10.0.0.0/16"').captures
    assert set(map(format_prefix, captures)) == {
        *("10.0.0.0/17", "10.0.128.0/17", "10.0.0.0/25", "10.0.0.128/25")
    }


def test_a_lan_that_shares_the_radios_subnet_is_not_cut_off():
    clash = plan("192.168.1.9/24")
    assert not clash.captures and not accepts(clash, "192.168.1.1")


def test_an_advertised_address_does_not_switch_ipv6_on():
    assert wants_ipv6(Config(), [link("wlan0", "fd00::1/64")])
    assert not wants_ipv6(Config(), [link("wlan0", "fe80::1/64", "10.0.0.1/24")])
    assert not wants_ipv6(Config(), [link("wlan0", "2001:db8::1/64", dynamic=True)])
    assert not wants_ipv6(Config(wire="ns3"), [link("wlan0", "fd00::1/64")])
