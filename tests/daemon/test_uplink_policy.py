"""Corners of judging an uplink, which the gateway tests do not reach."""

from dsdvd.daemon.config.model import Config, Target
from dsdvd.daemon.policy.plan import make_plan
from dsdvd.daemon.policy.uplink import SILENT, Trial
from dsdvd.linux.interfaces import Assigned, Interface
from dsdvd.linux.routes import MAIN_TABLE, Route, Slot
from dsdvd.linux.rules import EVERYTHING, Rule, Selector
from dsdvd.protocol.addresses import DEFAULT, parse_address

LINKS = [
    Interface("wlan0", 1, addresses=[Assigned(parse_address("10.0.0.1"), 24)]),
    Interface("eth0", 2, addresses=[Assigned(parse_address("192.168.1.5"), 24, dynamic=True)]),
    Interface("wg0", 3, addresses=[Assigned(parse_address("10.8.0.2"), 32)], arp=False, kind="tun"),
]
OWN = Route(DEFAULT[4], Slot(MAIN_TABLE, 3, 0), interface=2, gateway=parse_address("192.168.1.1"))
VPN = Route(DEFAULT[4], Slot(7, 3, 0), interface=3)
CHECKED = {"announce_default": "if-uplink", "uplink_check": (Target("example.org", None),)}


def plan(settings, selector=None, **trial):
    rules = [Rule(4, 100, selector, 7, 0)] if selector else []
    rules.append(Rule(4, 32766, EVERYTHING, MAIN_TABLE, 0))
    config = Config(interfaces=("wlan0",), **settings)
    return make_plan(config, 4, LINKS, [OWN], elsewhere=[VPN], rules=rules, trial=Trial(**trial))


def test_a_failed_gateway_goes_on_relaying_while_its_lease_is_tried():
    restarted = plan({**CHECKED, "accept_default": True}, failure=SILENT, pending=True)
    assert restarted.uplink.state == "failed" and restarted.transit


def test_a_table_for_the_mesh_alone_is_offered_and_checked_by_the_hosts_own_link():
    steered = plan(CHECKED, selector=Selector("wlan0"))
    assert DEFAULT[4] in steered.offered
    assert (steered.uplink.leads_by, steered.uplink.checked_by) == ("wg0", "eth0")


def test_the_link_beneath_a_vpn_forwards_unless_the_vpn_alone_is_shared():
    vpn = Selector(inverted=True, mark=7)
    # The owner's firewall may mark the mesh's packets, so that they pass the VPN by.
    assert plan({"announce_default": True}, selector=vpn).attached == {2, 3}
    assert plan({**CHECKED, "uplink": "wg0"}, selector=vpn).attached == {3}
