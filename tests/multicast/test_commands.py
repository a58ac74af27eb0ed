"""What the owner sees, and the rules that set-up's roles give."""

import json
import re

import pytest

from dsdvd.daemon.config.file import parse_config
from dsdvd.daemon.multicast import tc
from dsdvd.doctor import multicast as doctor
from dsdvd.host import networks, roles, ruleset
from dsdvd.host.choices import Choices
from dsdvd.lab import Lab, wait_for
from dsdvd.setup import invitation
from dsdvd.topology.generate import line
from tests.doctor.diagnosis import apply_cure
from tests.faults.tools import running
from tests.multicast.programs import PATIENCE, Channel, forge_copy, shown

CONFIG = 'multicast = ["mdns", "all:239.1.1.1"]\nmulticast_rate = 10\n'


@pytest.fixture(scope="module")
def lab():
    with Lab(line(3)) as lab:
        yield running(lab, configs=dict.fromkeys(lab.nodes, CONFIG) | {lab.nodes[1]: ""})


def findings(node, check="multicast"):
    said = node.daemon.ctl("doctor", "--json", "--listen", "0", check=False).stdout
    return [one for one in json.loads(said)["findings"] if one["check"] == check]


def test_show_lists_groups_listeners_and_rates(lab):
    a, b, c = lab.nodes
    with Channel("224.0.0.251") as channel:
        channel.listen(a, c)
        channel.deliver(c, a)

        def counted():
            channel.send(c, 500)
            item = shown(a, channel.group)
            return item["received"]["rate"] and item["joined"] and item["limit"] == 5000

        wait_for(counted, "a rate", PATIENCE, 0.5)
        text = a.daemon.ctl("show", "multicast", "-n").stdout
    row = r"224.0.0.251 +mdns +0kbit/s +5.0kbit/s +0 +[\d.]+kbit/s +this node, 10.0.0.3"
    assert re.search(row, text), text
    assert "ff02::fb goes only one hop, since IPv6 is not routed here" in text
    assert "setup --multicast" in b.daemon.ctl("show", "multicast").stdout


def test_an_invitation_passes_the_groups_on():
    made = invitation.Invitation(None, multicast=["ros2", "broadcast:14550"])
    assert invitation.parse(made.line().encode()).multicast == ["239.255.0.1", "broadcast:14550"]
    with pytest.raises(ValueError, match="not a multicast group"):
        invitation.parse(invitation.Invitation(None, multicast=["x"]).line().encode())


def test_the_doctor_names_drops_and_what_is_in_use_but_not_carried(lab):
    a, _, c = lab.nodes
    with Channel("239.1.1.1") as chatty, Channel("239.255.0.1") as ros:
        chatty.listen(c)
        chatty.deliver(a, c)
        for _ in range(40):
            chatty.send(a, 1000)
        ros.listen(a)
        wait_for(lambda: shown(a, chatty.group)["limit"] == 5000, "two hops' share", PATIENCE)
        found = {one["message"]: one for one in findings(a)}
    dropped = shown(a, chatty.group)["dropped"]
    assert f"{dropped} datagrams to 239.1.1.1 went over its limit, which is 5.0kbit/s" in found
    unlisted = found["a program listens to 239.255.0.1 (ros2), which goes only one hop"]
    assert unlisted["level"] == "warning"
    assert "setup --multicast 224.0.0.251,all:239.1.1.1,ff02::fb,ros2" in unlisted["cure"]
    assert any("239.1.1.1 is not carried by " in message for message in found)


def test_the_doctor_names_a_kernel_that_lacks_a_module(lab, monkeypatch):
    assert lab.nodes[1].call(doctor._try_kernel) is None
    real = tc.message
    monkeypatch.setattr(tc, "message", lambda *a: real(*(x if x != "clsact" else "no" for x in a)))
    refusal = lab.nodes[1].call(doctor._try_kernel)
    assert "refuses clsact" in refusal.cause and "linux-modules-extra" in refusal.cure


def test_the_doctor_opens_a_firewall_that_stops_copies(lab):
    a, _, c = lab.nodes
    rule = "type filter hook input priority 0; udp dport 26276 drop"
    c.run("nft", f"table inet own {{ chain input {{ {rule}; }}; }}")
    (finding,) = findings(c, "firewall")
    assert "incoming UDP port 26276 on wlan0 (multicast)" in finding["message"]
    apply_cure(c, finding)
    with Channel("224.0.0.251") as channel:
        channel.listen(c)
        channel.deliver(a, c)


def test_a_gateway_takes_no_copy_from_its_uplink_and_passes_none_on(lab):
    a, _, c = lab.nodes
    outside = lab.add_host("outside")
    lab.wire((a, "eth0", "198.18.0.2/24"), (outside, "eth0", "198.18.0.1/24"))
    outside.ip("route add default via 198.18.0.2")
    a.set_sysctls({"net.ipv4.conf.eth0.forwarding": 1})
    config = parse_config(f'interfaces = "wlan0"\nuplink = "eth0"\n{CONFIG}'.encode())
    gateway = roles.combine(config, Choices(share="eth0"))

    with Channel("224.0.0.251") as channel, a.socket() as marker, outside.socket() as sender:
        channel.listen(a, c)
        marker.bind(("", 9))
        marker.settimeout(PATIENCE)

        def heard(data):
            for address in ("198.18.0.2", a.address, c.address):
                forge_copy(outside, address, channel.group, channel.port, data)
            sender.sendto(b"", (a.address, 9))
            marker.recv(1)
            channel.deliver(a, c)
            return [bool(channel.sources(node, data)) for node in (a, c)]

        wait_for(lambda: heard(b"no rules") == [True, True], "the rig to work", PATIENCE)
        rules = ruleset.render(gateway, networks.Networks(), answers_mesh=False)
        a.run("nft", "-f", "-", input=rules)
        assert heard(b"with rules") == [False, False]
        channel.deliver(c, a)
