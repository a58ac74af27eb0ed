"""Gateways and relays with a VPN, or with other routes that they keep to themselves."""

import re
import signal
from pathlib import Path

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.doctor.diagnosis import DEAF, faults, wait_connects
from tests.faults.tools import assert_lossless, assert_no_bug, flowing, status
from tests.gateway import tunnels
from tests.gateway.networks import (
    ACCEPT,
    DEFAULT,
    GATEWAY,
    INTERNET,
    INTERNET6,
    RELAY,
    add_ipv6_uplink,
    masquerade,
    reload,
    start_each,
    wait_gone,
    wait_via,
)

MANUAL = (Path(__file__).parents[2] / "docs" / "gateways.md").read_text()
MARKING = re.findall(r"<!-- tested: marking -->\n```\w+\n(.*?)```", MANUAL, re.DOTALL)[0]
BEHIND_VPN, BEHIND_VPN6 = "203.0.113.77", "2001:db8:9::77"


def add_vpn_server(lab, provider):
    """It is one hop beyond the provider, and alone has the addresses behind the VPN."""
    server = lab.add_host("vpn")
    lab.wire((provider, "eth1", "198.19.0.1/24"), (server, "eth0", "198.19.0.2/24"))
    provider.set_sysctls({"net.ipv4.ip_forward": 1})
    server.ip(
        "route add default via 198.19.0.1",
        *(f"address add {address} dev lo" for address in (BEHIND_VPN, BEHIND_VPN6)),
    )
    return server


def wait_reason(node, words):
    wait_for(lambda: words in (status(node)["uplink"]["reason"] or ""), f"the reason {words!r}", 20)


def test_a_gateway_is_judged_by_the_way_that_the_meshs_packets_take(make_lab):
    lab = make_lab(line(2), family="dual")
    user, gateway = lab.nodes
    provider = add_ipv6_uplink(lab, gateway, 0)
    server = add_vpn_server(lab, provider)
    tunnels.equip(gateway, server)
    masquerade(gateway, "eth0")
    masquerade(gateway, "wg0")
    masquerade(gateway, "tun0")
    start_each({user: ACCEPT, gateway: RELAY + GATEWAY + 'uplink = "eth0"'})
    wait_connects(user, provider, INTERNET)

    tunnels.wireguard(
        (server, "198.19.0.2", "10.8.0.1/24, fd08::1/64", "Table = off"),
        (gateway, "198.18.0.2", "10.8.0.2/32, fd08::2/128", ""),
    )
    wait_gone([user], DEFAULT)
    wait_gone([user], "::/0")
    assert "by wg0, and not by eth0, as rule" in gateway.daemon.events("uplink_down")[0]["cause"]
    assert faults(gateway, *DEAF)["uplink"]["cure"] == "sudo dsdvctl setup --share wg0"

    checked = f'uplink_check = ["{BEHIND_VPN}"]\n'
    reload(gateway, RELAY + GATEWAY + checked + 'uplink = "wg0"')
    for address in (BEHIND_VPN, BEHIND_VPN6):
        wait_connects(user, server, address)
    assert not faults(gateway, *DEAF).keys() & {"uplink", "routes", "nat"}
    gateway.ip("link set eth0 down")
    wait_gone([user], DEFAULT, timeout=5)  # Sooner than the check could tell.
    wait_reason(gateway, "no uplink to carry it")
    gateway.ip("link set eth0 up", "route add default via 198.18.0.1")
    wait_connects(user, server, BEHIND_VPN)

    # The owner's own rule takes the mesh past the VPN.
    reload(gateway, RELAY + GATEWAY + 'uplink = "eth0"')
    gateway.ip("rule add pref 100 iif wlan0 lookup main")
    wait_connects(user, provider, INTERNET)
    gateway.ip("rule del pref 100")
    for host in (gateway, server):
        tunnels.wg_quick(host, "down")

    # Tailscale's rules, which matter only once its table has an exit node's route.
    lab.wire((gateway, "tailscale0", "100.64.0.2/32"))
    gateway.ip(
        "rule add pref 5210 fwmark 0x80000/0xff0000 lookup main",
        "rule add pref 5250 fwmark 0x80000/0xff0000 unreachable",
        "rule add pref 5270 lookup 52",
        "route add 100.64.0.9 dev tailscale0 table 52",
    )
    wait_for(lambda: gateway.route("100.64.0.9", 26270), "the tailnet to be noticed")
    wait_connects(user, provider, INTERNET)
    gateway.ip("route add throw 10.0.0.0/24 table 52", "route add default dev tailscale0 table 52")
    wait_gone([user], DEFAULT)
    wait_reason(gateway, "by tailscale0, and not by eth0, as rule 5270")
    gateway.ip("route replace unreachable default table 52")  # A kill switch.
    wait_reason(gateway, "refused, as rule 5270")
    gateway.ip("route flush table 52")
    wait_connects(user, provider, INTERNET)

    tunnels.openvpn(server, "198.18.0.2", "10.9.0.1", "10.9.0.2")
    tunnels.openvpn(gateway, "198.19.0.2", "10.9.0.2", "10.9.0.1", "--redirect-gateway", "def1")
    wait_reason(gateway, "by tun0, and not by eth0")
    reload(gateway, RELAY + GATEWAY + 'uplink = "tun0"')
    wait_connects(user, server, BEHIND_VPN)
    gateway.ip("link set eth0 down")
    wait_gone([user], DEFAULT)
    assert_no_bug(lab)


def test_relayed_packets_leave_only_by_what_is_shared_or_offered(make_lab):
    lab = make_lab(line(3), family="dual")
    user, relay, gateway = lab.nodes
    provider = add_ipv6_uplink(lab, gateway, 0)
    private, container, camera = map(lab.add_host, ("private", "container", "camera"))
    twin, twin6 = "198.18.0.1", "2001:db8:100::1"  # The provider has these too.
    lab.wire(
        (relay, "eth0", "198.18.0.3/24 2001:db8:100::3/64"),
        (private, "eth0", f"{twin}/24 {twin6}/64"),
    )
    start_each({user: ACCEPT, relay: ACCEPT, gateway: GATEWAY})
    wait_via(user, DEFAULT, relay.address)
    leaks = [lab.flow(user, private, to=twin)]
    flowing(lab, user, provider, to=twin)
    flowing(lab, relay, private, to=twin)
    flowing(lab, user, relay, to="198.18.0.3")

    # With an uplink and a VPN of its own, and a wide private route around a network that it offers.
    server = add_vpn_server(lab, private)
    provider.ip(*(f"address add {one} dev lo" for one in (BEHIND_VPN, BEHIND_VPN6, "172.20.0.9")))
    private.ip("address add 172.20.0.9 dev lo")
    lab.wire((relay, "lan0", "172.21.0.1/24"), (camera, "eth0", "172.21.0.9/24"))
    offer = RELAY + 'announce = "172.21.0.0/24"'
    reload(relay, offer)
    relay.ip(f"route add default via {twin}", f"route add 172.16.0.0/12 via {twin}")
    leaks[0].stop(linger=0)  # The daemon takes a moment to get ahead of the VPN's rules.
    tunnels.equip(relay, server)
    tunnels.wireguard(
        (server, "198.19.0.2", "10.8.0.1/24, fd08::1/64", "Table = off"),
        (relay, "198.18.0.3", "10.8.0.2/32, fd08::2/128", ""),
    )
    own = flowing(lab, relay, server, to=BEHIND_VPN)
    for address in (BEHIND_VPN, "172.20.0.9"):
        flowing(lab, user, provider, to=address)
    leaks += [lab.flow(user, private, to=address) for address in (twin, "172.20.0.9")]
    leaks.append(lab.flow(user, server, to=BEHIND_VPN))
    steady = [own, flowing(lab, user, camera), flowing(lab, user, provider, to=twin)]
    relay.daemon.stop(signal.SIGUSR2)
    relay.start(config=offer)
    wait_for(lambda: len(status(relay)["gateways"]) == 2, "the routes to be confirmed")
    assert_lossless(*steady)

    # Nor when the mesh has no gateway, and a neighbour sends all the same.
    reload(gateway, "")
    wait_gone([user], DEFAULT)
    tunnels.wg_quick(relay, "down")
    wait_for(lambda: not relay.route(DEFAULT, 26270), "the VPN to be forgotten")
    user.ip(f"route add default via {relay.address}")
    private.ip(f"address add {INTERNET} dev lo")
    leaks.append(lab.flow(user, private, to=INTERNET))
    flowing(lab, relay, private, to=INTERNET).wait_delivering(25)
    user.ip("route del default")
    reload(gateway, GATEWAY)
    flowing(lab, user, provider, to=twin)
    assert [leak.stop(linger=0).received for leak in leaks] == [[]] * 5

    # Docker turns forwarding on everywhere, as IPv6 always does, and its replies must arrive.
    lab.wire((relay, "docker0", "172.17.0.1/16"), (container, "eth0", "172.17.0.2/16"))
    container.ip("route add default via 172.17.0.1")
    relay.set_sysctls({"net.ipv4.ip_forward": 1})
    masquerade(relay, "wlan0", 'iifname "docker0"')
    tunnels.wg_quick(relay, "up")
    wait_connects(container, user)
    found = faults(relay, *DEAF)
    assert "198.18.0.0/24 leave by eth0" in found["private-routes"]["message"]
    assert "own VPN" in found["routes"]["message"]
    relay.run("nft", "-f", "-", input=MARKING)
    for address in (twin, twin6, BEHIND_VPN, INTERNET6):
        flowing(lab, user, provider, to=address)
    wait_connects(container, user)
    flowing(lab, user, camera)
    assert not faults(relay, *DEAF).keys() & {"private-routes", "routes", "firewall"}

    relay.daemon.stop()
    for version in ("-4", "-6"):
        assert "proto" not in relay.run("ip", version, "-N", "rule").stdout
        assert (
            "proto 169"
            not in relay.run("ip", version, "-N", "route", "show", "table", "all").stdout
        )
    assert_no_bug(lab)
