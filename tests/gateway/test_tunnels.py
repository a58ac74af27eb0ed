"""Two sites mesh over a tunnel, and one announces the network that holds its outer address."""

import pytest

from dsdvd.lab.waiting import wait_for
from tests.doctor.diagnosis import DEAF, apply_cure, faults
from tests.faults.tools import assert_lossless, assert_no_bug, flowing, wait_event
from tests.gateway import tunnels
from tests.gateway.networks import reload

SITES = {
    4: ("198.18.0.{}/24", "198.18.1.{}/24", "198.18.1.0/24"),
    6: ("2001:db8:a::{}/64", "2001:db8:b::{}/64", "2001:db8:b::/64"),
}
HARMLESS = "192.168.5.0/24"


def add_sites(lab, version):
    a, b, router, printer = map(lab.add_host, ("a", "b", "router", "printer"))
    here, there, lan = SITES[version]
    lab.wire((router, "eth0", here.format(1)), (a, "eth0", here.format(2)))
    lab.wire(*((host, "eth1", there.format(n)) for host, n in ((router, 1), (b, 2), (printer, 9))))
    router.set_sysctls({"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1})
    a.ip(f"route add default via {router.addresses[0]}")
    b.ip(f"route add default via {router.addresses[1]}", "address add 192.168.5.1/24 dev lo")
    return a, b, printer, lan


def add_wireguard(a, b, more=""):
    tunnels.equip(a, b)
    options = f"Table = off\n{more}"
    tunnels.wireguard(
        (a, a.address, "10.0.0.1/24", options), (b, b.address, "10.0.0.2/24", options)
    )


@pytest.mark.parametrize(("kind", "version"), [("vx0", 6), ("tun0", 4), ("wg0", 4)])
def test_a_route_that_would_capture_its_tunnel_is_declined(make_lab, kind, version):
    lab = make_lab()
    a, b, printer, lan = add_sites(lab, version)
    if kind == "vx0":
        tunnels.vxlan(a, b.address, "10.0.0.1/24", "fd00::1/64")
        tunnels.vxlan(b, a.address, "10.0.0.2/24", "fd00::2/64")
    elif kind == "wg0":
        add_wireguard(a, b)
    else:
        tunnels.equip(a, b)
        tunnels.openvpn(a, b.address, "10.0.0.1", "10.0.0.2")
        tunnels.openvpn(b, a.address, "10.0.0.2", "10.0.0.1")
    a.start(config="", interfaces=[kind], wait=False)
    b.start(config=f'announce = "{HARMLESS}"', interfaces=[kind])
    wait_for(lambda: a.route(HARMLESS), "the harmless network")

    steady = [flowing(lab, a, b, to=address) for address in ("10.0.0.2", "192.168.5.1")]
    reload(b, f'announce = ["{HARMLESS}", "{lan}"]')
    assert b.address in wait_event(a, "route_declined", prefix=lan)["cause"]
    assert not a.route(lan)
    assert f"{lan}: it holds {b.address}" in a.daemon.ctl("show", "status").stdout
    found = faults(a, *DEAF)
    assert "routes" not in found and "aerials" not in str(found)

    apply_cure(a, found["tunnel"])
    wait_for(lambda: a.route(lan), "the network, now that the outer address has its own route")
    flowing(lab, a, printer)
    assert not faults(a, *DEAF).keys() & {"routes", "tunnel"}
    assert_lossless(*steady)

    a.daemon.stop()
    a.ip(f"route del {b.address}")
    a.start(config="", interfaces=[kind])
    wait_event(a, "route_declined", prefix=lan)
    flowing(lab, a, b, to="192.168.5.1")
    assert not a.daemon.events("neighbor_down")
    assert_no_bug(lab)


@pytest.mark.parametrize("kind", ["vx0", "wg0"])
def test_a_tunnel_that_is_routed_apart_takes_the_route(make_lab, kind):
    lab = make_lab()
    a, b, printer, lan = add_sites(lab, 4)
    if kind == "vx0":
        tunnels.vxlan(a, f"{b.address} dev eth0 nolearning", "10.0.0.1/24")
        tunnels.vxlan(b, a.address, "10.0.0.2/24")
    else:
        add_wireguard(a, b, "FwMark = 7")
        a.ip("rule add fwmark 7 lookup 7", "route add default via 198.18.0.1 table 7")
    a.start(config="", interfaces=[kind], wait=False)
    b.start(config=f'announce = "{lan}"', interfaces=[kind])
    wait_for(lambda: a.route(lan), "the network")
    assert_lossless(flowing(lab, a, printer))
    assert a.route(lan) and not a.daemon.events("route_declined")
