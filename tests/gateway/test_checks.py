"""`uplink_check` under load, and when something other than its target answers.

A verdict takes seconds, so all the cases run side by side, each a gateway with a user of its own.
"""

import os
from contextlib import ExitStack

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.model import Link, Topology
from tests.doctor.diagnosis import DEAF, faults
from tests.faults.tools import assert_no_bug, flowing, status
from tests.gateway.networks import DEFAULT, INTERNET, INTERNET6, add_ipv6_uplink
from tests.gateway.providers import (
    SITE,
    intercept,
    make_certificate,
    page,
    proxy,
    serve,
    serve_names,
    tls,
)

ROUTER = "198.18.0.1"
LOGIN = page("302 Found\r\nLocation: http://login.example.test/?next=1")
WORKING = {
    "upload": [INTERNET],
    "download": [f"[{INTERNET6}]:80"],
    "proxy-http": [f"{INTERNET}:80"],
    "proxy-self-signed": [f"{INTERNET}:443"],
    "proxy-with-error-pages": [f"{SITE}:443"],
    "portal-unseen-by-pings": [INTERNET],
}
FAILING = {
    "dead-with-chatter": [INTERNET],
    "portal": [INTERNET, f"{INTERNET}:80", f"{INTERNET}:443"],
    "portal-ipv6": [f"[{INTERNET6}]:443"],
    "portal-by-dns": [INTERNET, f"{SITE}:80"],
}


class Case:
    def __init__(self, lab, name, user, gateway):
        self.user, self.gateway = user, gateway
        self.provider = add_ipv6_uplink(lab, gateway, 0)
        self.targets = (WORKING | FAILING)[name]
        self.default, self.far = (
            ("::/0", INTERNET6) if "[" in self.targets[0] else (DEFAULT, INTERNET)
        )

    def is_offered(self):
        return (route := self.user.route(self.default)) is not None and route.kind == "unicast"


def congest(lab, case, sender, source, sink, to):
    """1 Mbit/s with a queue of 4 s, which drops small packets as readily as large."""
    # The queue stands for a modem's, which ARP and NDP do not pass through.
    for host, other, number in ((case.gateway, case.provider, 1), (case.provider, case.gateway, 2)):
        mac = other.run("cat", "/sys/class/net/eth0/address").stdout.strip()
        ends = f"198.18.0.{number}", f"2001:db8:100::{number}"
        host.ip(*(f"neigh replace {one} lladdr {mac} dev eth0" for one in ends))
    shaper = "qdisc add dev eth0 root handle 1: tbf rate 1mbit burst 3000 limit 1"
    queue = "qdisc add dev eth0 parent 1: pfifo limit 400"
    sender.run("tc", "-batch", "-", input=f"{shaper}\n{queue}\n")
    flow = lab.flow(source, sink, 200, to=to, size=1200)
    flow.send(400)
    return flow


def test_a_busy_uplink_stays_on_offer_and_a_dead_or_captive_one_does_not(make_lab, request):
    names = [*WORKING, *FAILING]
    pairs = [Link(at, at + 1) for at in range(0, 2 * len(names), 2)]
    lab = make_lab(Topology([f"n{at}" for at in range(2 * len(names))], pairs), family="dual")
    cases = {name: Case(lab, name, *lab.nodes[2 * at :][:2]) for at, name in enumerate(names)}
    request.addfinalizer((stack := ExitStack()).close)
    site, other = (make_certificate(lab.directory, name) for name in (SITE, "login.example.test"))

    for name, case in cases.items():
        provider = case.provider
        serve(stack, provider, 80, page("200 OK"))
        serve(stack, provider, 443, tls(site))
        if name.startswith("proxy"):
            refusal = tls(other) if name.endswith("pages") else lambda connection: None
            serve(stack, provider, 8080, proxy(provider, page("503 Service Unavailable")))
            serve(stack, provider, 8443, proxy(provider, refusal))
        else:
            serve(stack, provider, 8080, LOGIN)
            serve(stack, provider, 8443, tls(other))
        if name.startswith("proxy") or name.endswith("pings"):
            intercept(provider)
    captive = {"portal-by-dns"}
    for name in ("portal-by-dns", "proxy-with-error-pages"):

        def answer(asked, name=name):
            return ROUTER if name in captive else {SITE: INTERNET}.get(asked)

        serve_names(stack, cases[name].provider, cases[name].gateway, ROUTER, answer)
    several = f"nexthop via {ROUTER} nexthop via {ROUTER} weight 2"  # It has no one interface.
    cases["dead-with-chatter"].gateway.ip(f"route replace default {several}")
    lab.start(config="accept_default = true", nodes=[case.user for case in cases.values()])
    for name, case in cases.items():
        trust = {"env": {**os.environ, "SSL_CERT_DIR": str(site)}} if name.endswith("pages") else {}
        config = f'announce_default = "if-uplink"\nuplink_check = {case.targets}'
        case.gateway.start(config=config, wait=False, **trust)
    for name in cases.keys() - captive:
        wait_for(cases[name].is_offered, f"{name} to be offered")

    up, down, dead = (cases[name] for name in ("upload", "download", "dead-with-chatter"))
    far = lab.add_host("far")
    lab.wire((down.provider, "eth1", "2001:db8:7::1/64"), (far, "eth0", "2001:db8:7::2/64"))
    far.ip("route add default via 2001:db8:7::1")
    down.provider.ip("route add fd00::/64 via 2001:db8:100::2")
    down.provider.set_sysctls({"net.ipv6.conf.all.forwarding": 1})
    loads = [
        congest(lab, up, up.gateway, up.user, up.provider, INTERNET),
        congest(lab, down, down.provider, far, down.gateway, down.gateway.address6),
    ]
    dead.provider.ip(f"address del {INTERNET}/32 dev eth0")
    chatter = lab.flow(dead.provider, dead.gateway, to="198.18.0.2")
    intercept(cases["portal"].provider)
    intercept(cases["portal-ipv6"].provider)
    for name in FAILING:
        wait_for(lambda name=name: not cases[name].is_offered(), f"{name} to be withdrawn", 30)
        cause = status(cases[name].gateway)["uplink"]["cause"]
        assert cause == ("portal" if name.startswith("portal") else "no-answer")
    assert chatter.received
    assert "captive portal" in cases["portal"].gateway.daemon.events("uplink_failed")[0]["cause"]
    assert "log in" in faults(cases["portal"].gateway, *DEAF)["uplink"]["cure"]

    dead.provider.ip(f"address add {INTERNET}/32 dev eth0")
    captive.clear()
    for name in ("portal", "portal-ipv6"):
        cases[name].provider.run("nft", "delete table inet trouble")
    unseen = faults(cases["portal-unseen-by-pings"].gateway, *DEAF)["uplink"]
    assert "captive portal" in unseen["message"] and ":443" in unseen["cure"]
    for name in FAILING:
        flowing(lab, cases[name].user, cases[name].provider, to=cases[name].far)

    assert [name for name in WORKING if cases[name].gateway.daemon.events("uplink_failed")] == []
    assert all(cases[name].is_offered() for name in WORKING)
    for load in loads:
        assert load.received_at[-1] - load.sent_at[load.received[-1]] > 3
    assert_no_bug(lab)
    assert not any(status(case.gateway)["failing"] for case in cases.values())
