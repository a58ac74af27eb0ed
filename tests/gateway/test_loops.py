"""Uplinks that lead back into the mesh."""

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.doctor.diagnosis import DEAF, faults
from tests.faults.tools import assert_lossless, flowing, status
from tests.gateway.networks import (
    GATEWAY,
    INTERNET,
    INTERNET6,
    RELAY,
    add_ipv6_uplink,
    masquerade,
    reload,
    start_each,
)


def test_a_lease_from_the_mesh_is_not_offered_but_one_from_a_real_router_is(make_lab):
    lab = make_lab(line(4), family="dual")
    user, hopeful, lessor, gateway = lab.nodes
    provider, router = add_ipv6_uplink(lab, gateway, 0), add_ipv6_uplink(lab, hopeful, 1)
    lan = lab.wire((hopeful, "eth1", ""), (lessor, "eth1", "192.168.77.1/24 fd77::1/64"))
    hopeful.ip("link set eth0 down")
    masquerade(hopeful, "eth1")
    masquerade(lessor, "wlan0", 'iifname "eth1"')
    start_each(
        {
            user: RELAY,
            hopeful: RELAY + GATEWAY,
            lessor: RELAY + 'clients = "eth1"',
            gateway: GATEWAY,
        }
    )
    flowing(lab, user, provider, to=INTERNET)

    def lease():
        hopeful.ip(
            "address add 192.168.77.10/24 dev eth1 valid_lft 600 preferred_lft 600",
            "address add fd77::10/64 dev eth1",
            "route add default via 192.168.77.1",
            "route add default via fd77::1",
        )

    def reasons():
        return [one["reason"] or "" for one in status(hopeful)["uplink"]["families"]]

    lease()
    wait_for(lambda: all("as a client of" in reason for reason in reasons()), "the loop", 10)
    for target in (INTERNET, INTERNET6):
        flowing(lab, user, provider, to=target)
    assert not hopeful.daemon.events("network_offered")
    assert reasons()[0] in [event["cause"] for event in hopeful.daemon.events("uplink_down")]
    assert f"as a client of {lessor.address}" in hopeful.daemon.ctl("show", "status").stdout
    found = faults(hopeful, *DEAF)["uplink"]
    assert "back into the mesh" in found["message"] and "--no-share" in found["cure"]

    # A network of devices has no NAT, so its node looks like any router with a route to the mesh.
    hopeful.ip("address flush dev eth1 scope global", "route del ::/0 via fd77::1")
    wait_for(lambda: all("no default route" in reason for reason in reasons()), "the lease to go")
    lessor.run("nft", "flush ruleset")
    reload(lessor, RELAY + 'announce = ["192.168.77.0/24", "fd77::/64"]')
    lease()
    reload(gateway, "")  # Until then, what it is sent may get out by the other gateway.
    wait_for(lambda: all("by its router" in reason for reason in reasons()), "the loop", 30)
    reload(gateway, GATEWAY)
    for target in (INTERNET, INTERNET6):
        flowing(lab, user, provider, to=target)

    # A real router with a route to the mesh returns the first datagram, but not the second.
    lan.attach(router, "eth1", "192.168.77.2/24", mesh=False)
    lan.link(router, hopeful)
    lan.link(router, lessor)
    router.set_sysctls({"net.ipv4.ip_forward": 1})
    router.ip("route add 10.0.0.0/24 via 192.168.77.1")
    hopeful.ip("route replace default via 192.168.77.2")
    flowing(lab, user, router, to=INTERNET)
    steady = lab.flow(user, router, to=INTERNET)
    steady.wait_delivering(75)  # Longer than a round of the search.
    assert_lossless(steady)
