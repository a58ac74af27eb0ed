"""Which chain is blamed for a lost probe, in a real twin."""

import socket
import struct
from ipaddress import ip_address
from pathlib import Path

import pytest

from dsdvd.doctor import rules
from dsdvd.doctor.blame import Witness
from dsdvd.doctor.host import read_links
from dsdvd.doctor.lookups import End
from dsdvd.doctor.probes import Probe
from dsdvd.doctor.twin import with_twin
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line

PROBE = Probe(End(None, ip_address("fd00::1")), End("wlan0", ip_address("fd00::2")), "udp", 9, 9)
NFT = """table inet t {
    chain OUTPUT { type filter hook output priority 0; meta l4proto icmpv6 drop; }
    chain POSTROUTING { type filter hook postrouting priority 0; meta l4proto udp drop; }
}
"""
IPTABLES = "*mangle\n-A OUTPUT -p icmpv6 -j DROP\n-A POSTROUTING -p udp -j DROP\nCOMMIT\n"


def sent_or_dropped():
    rows = dict(map(str.split, Path("/proc/thread-self/net/snmp6").read_text().splitlines()))
    return int(rows["Icmp6OutMsgs"]) + int(rows["Ip6OutDiscards"])


def cause_a_multicast_report():
    before = sent_or_dropped()
    group = struct.pack("=16sI", ip_address("ff02::99").packed, socket.if_nametoindex("wlan0"))
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as member:
        member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group)
        wait_for(lambda: sent_or_dropped() > before, "the kernel's report")


@pytest.mark.parametrize("tool", ["nft", "ip6tables-nft", "ip6tables-legacy"])
def test_a_chain_that_drops_the_twins_own_multicast_reports_is_not_blamed(make_lab, tool):
    node = make_lab(line(2), family="dual").nodes[0]
    if tool == "nft":
        node.run("nft", "-f", "-", input=NFT)
    else:
        node.run(f"{tool}-restore", input=IPTABLES)
    links, found = node.call(read_links), node.call(rules.read)

    def blame(twin):
        send = twin.send

        def send_after_a_report(*arguments):
            cause_a_multicast_report()
            return send(*arguments)

        twin.send = send_after_a_report
        witness = Witness(twin, found)
        assert witness.send(PROBE) is None
        return witness.blocker(PROBE)

    blocker = node.call(lambda: with_twin(links, [PROBE.source, PROBE.sink], found, blame))
    assert (blocker.tool, blocker.chain) == (tool, "POSTROUTING")
