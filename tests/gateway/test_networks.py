import contextlib
import socket
from functools import partial
from signal import SIGUSR2

from dsdvd.lab.traffic import tcp_transfer
from dsdvd.lab.waiting import wait_for
from dsdvd.protocol.addresses import make_destination, parse_address, parse_prefix
from dsdvd.protocol.messages import Packet, Record, Update
from dsdvd.topology.generate import line
from dsdvd.wire.native import NativeCodec
from tests import released
from tests.gateway.networks import (
    LAN,
    SERVER,
    add_lan,
    reload,
    start_each,
    via,
    wait_gone,
    wait_measured,
    wait_via,
)

OFFER = f'announce = "{LAN}"\n'


def test_an_offered_network_carries_traffic_until_it_is_withdrawn(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    server = add_lan(lab, c)
    lab.start(nodes=[a, b])
    c.start("--announce", "192.168.6.0/24", config=OFFER)
    wait_via(a, LAN, b.address)
    wait_via(a, "192.168.6.0/24", b.address)
    lab.wait_routed()
    assert tcp_transfer(a, server, 200_000).bytes == 200_000
    assert server.ping(a, timeout=10)

    reload(c, "")
    wait_gone([a, b], LAN)
    assert via(a, "192.168.6.0/24") == b.address
    assert c.sysctl("net.ipv4.conf.lan0.forwarding") == "0"

    reload(c, OFFER)
    lab.flow(a, server).wait_delivering()
    c.daemon.stop()
    wait_gone([a, b], LAN)
    assert c.sysctl("net.ipv4.conf.lan0.forwarding") == "0"


def test_a_network_that_overlaps_a_nodes_own_is_refused_while_it_does(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    far = add_lan(lab, b)
    near = lab.add_host("printer")
    lab.wire((a, "lan0", "192.168.4.1/22"), (near, "eth0", f"{SERVER}/22"))
    start_each({a: "", b: f'announce = ["{LAN}", "10.0.0.0/8", "10.0.0.64/26", "172.16.0.0/24"]'})
    wait_via(a, "172.16.0.0/24", b.address)
    lab.flow(a, near).wait_delivering()
    assert not any(a.route(prefix) for prefix in (LAN, "10.0.0.0/8", "10.0.0.64/26"))

    a.ip("address flush dev lan0")
    lab.flow(a, far).wait_delivering()
    a.ip("address add 192.168.4.1/22 dev lan0")
    wait_gone([a], LAN)


def test_a_node_keeps_its_origin_through_restarts_and_fails_over(make_lab):
    lab = make_lab(line(4))
    a, b, c, d = lab.nodes
    left, right = add_lan(lab, a), add_lan(lab, d)
    start_each({a: OFFER, b: "", c: ""})
    wait_via(c, LAN, b.address)
    wait_measured(c)
    d.start(config=OFFER)
    lab.wait_routed()

    def origins():
        routes = c.daemon.show("routes")["routes"]
        return {r["origin"]: (r["state"], r["hops"]) for r in routes if r["destination"] == LAN}

    both = {a.address: ("active", 2), d.address: ("standby", 1)}
    wait_for(lambda: origins() == both, "c to know of the nearer origin")
    steady, strayed = lab.flow(c, left), lab.flow(c, right)
    steady.wait_delivering()
    for node, config in ((a, OFFER), (b, ""), (c, ""), (d, OFFER)):
        node.daemon.stop(SIGUSR2)
        node.start("--announce", extra := f"172.16.{node.index}.0/24", config=config)
        wait_for(lambda: origins() == both, "c to have both origins again")
        for other in set(lab.nodes) - {node}:
            wait_for(partial(other.route, extra), "the news to spread")
        steady.wait_delivering(25)
    assert not steady.stop().lost
    assert not strayed.received

    far_side = lab.flow(b, right)
    lab.air.cut(a, b)
    far_side.wait_delivering(timeout=10)  # Hellos alone would need longer to notice.
    strayed.wait_delivering()


def test_nodes_of_the_last_release_form_no_loop_with_one_that_keeps_its_origin(make_lab):
    lab = make_lab(line(5))
    a, b, c, d, e = lab.nodes
    left, _ = add_lan(lab, a), add_lan(lab, e)
    old = released.executable("1.1.0")
    c.start(executable=old, wait=False)
    start_each({a: OFFER, b: "", d: ""})
    wait_via(d, LAN, c.address)
    wait_measured(d)
    e.start(config=OFFER)

    # c is as near to e, but d, on the way there, sends everything back to it.
    def heard_of_e():
        return any(r.get("origin") == e.address for r in c.daemon.show("routes")["routes"])

    wait_for(heard_of_e, "c to hear of the second origin")
    b.daemon.config_path.write_text("[interface.wlan0]\ncost = 2\n")
    b.daemon.ctl("reload")
    wait_for(lambda: c.daemon.show("route", SERVER)["routes"][0]["cost"] >= 3, "a dearer way to a")
    lab.flow(d, left).wait_delivering(25)
    assert via(c, LAN) == b.address


def test_a_withdrawn_prefix_does_not_loop_by_way_of_a_shorter_one(make_lab):
    lab = make_lab(line(4))
    a, b, c, d = lab.nodes
    server = add_lan(lab, d)
    wide = lab.add_host("wide")
    lab.wire((a, "lan0", "172.16.0.1/24"), (wide, "eth0", "172.16.0.2/24"))
    wide.ip(f"address add {SERVER}/32 dev eth0")
    a.ip("route add 192.168.0.0/16 via 172.16.0.2")
    # a would refuse the /24 as part of what it offers, so b is where the two routes part.
    brief = "hold_time = 15"  # A new run holds lost prefixes for that long.
    start_each({a: 'announce = "192.168.0.0/16"', b: brief, c: brief, d: OFFER})
    wait_via(c, "192.168.0.0/16", b.address)
    wait_via(b, LAN, c.address)
    # A packet from b that comes back to b has gone round a loop.
    b.run(
        "nft",
        f"table ip t {{ chain c {{ type filter hook forward priority 0; "
        f"ip daddr {SERVER} counter; }}; }}",
    )
    b.set_sysctls({"net.ipv4.conf.wlan0.accept_local": 1})
    near, far = lab.flow(b, server), lab.flow(b, wide, to=SERVER)
    near.wait_delivering()

    # b cannot hear the withdrawal, and keeps sending to c, whose /16 leads back to b.
    b.run(
        "nft",
        "table ip deaf { chain c { type filter hook input priority 0; "
        f"ip saddr {c.address} udp dport 26269 drop; }}; }}",
    )
    reload(d, "")
    wait_for(lambda: (route := c.route(LAN)) and route.kind == "unreachable", "c to hold it")
    sent = near.sent
    wait_for(lambda: near.sent > sent + 25, "traffic meanwhile")
    b.run("nft", "delete table ip deaf")
    far.wait_delivering()
    wait_gone([b, c], LAN)
    assert "counter packets 0 " in b.run("nft", "list table ip t").stdout


def test_filters_decide_what_is_offered_accepted_and_passed_on(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    server = add_lan(lab, c)
    unwanted = ["192.168.6.0/24", "192.168.7.0/24", "172.16.0.0/24", "100.64.0.0/24"]
    offers = f"""
        announce = {[LAN, *unwanted]}
        offer_allow = ["192.168.0.0/16", "172.16.0.0/12"]
        offer_deny = "192.168.6.0/24"
    """
    accepts = 'accept_allow = ["192.168.0.0/16", "100.64.0.0/10"]\naccept_deny = "192.168.7.0/24"'
    start_each({a: "", b: accepts, c: offers})
    lab.flow(a, server).wait_delivering()
    assert not any(node.route(prefix) for node in (a, b) for prefix in unwanted)

    reload(b, f'accept_deny = ["{LAN}", "{c.address}"]')
    wait_gone([a, b], LAN)
    wait_gone([a], c.address)
    wait_via(a, "192.168.7.0/24", b.address)
    wait_via(a, "172.16.0.0/24", b.address)
    assert not a.route("192.168.6.0/24") and not a.route("100.64.0.0/24")


def test_redistribution_follows_the_chosen_kernel_routes(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    server = add_lan(lab, b)
    server.ip("address add 172.16.1.9/24 dev eth0")
    b.ip(f"route add 172.16.2.0/24 via {SERVER} proto dhcp")
    b.ip(f"route add 100.64.0.0/24 via {SERVER} proto static")
    start_each({a: "", b: 'redistribute = "172.16.0.0/12"\nredistribute_protocols = "static"'})
    lab.wait_routed()

    b.ip(f"route add 172.16.1.0/24 via {SERVER} proto static")
    wait_via(a, "172.16.1.0/24", b.address)
    wait_for(lambda: a.ping("172.16.1.9"), "an answer from behind the static route")
    assert not any(a.route(prefix) for prefix in ("172.16.2.0/24", "100.64.0.0/24", LAN))
    b.ip("link set lan0 down")  # The kernel drops the route and does not say so.
    wait_gone([a], "172.16.1.0/24")


def test_table_protocol_and_metric_can_change_under_traffic(make_lab):
    lab = make_lab(line(3), addressing="/32")
    a, b, c = lab.nodes
    b.ip("rule add pref 1000 lookup 1234")
    start_each({a: "", b: "kernel_table = 1234\nkernel_protocol = 77\nkernel_metric = 5", c: ""})
    wait_via(a, c.address, b.address)
    flow = lab.flow(a, c, 200)
    flow.wait_delivering()

    def marks(table):
        return [(route.protocol, route.metric) for route in b.routes(table=table)]

    wait_for(lambda: marks(1234) == [(77, 5)] * 2, "both routes in the table")
    assert marks("main") == []
    reload(b, "kernel_table = 1234\nkernel_protocol = 78\nkernel_metric = 5")
    wait_for(lambda: marks(1234) == [(78, 5)] * 2, "the new protocol number")
    b.daemon.kill()
    b.start(config="")
    wait_for(lambda: (marks("main"), marks(1234)) == ([(169, 2048)] * 2, []), "the move")
    flow.wait_delivering()
    assert not flow.stop().lost
    b.daemon.stop()
    assert marks("main") == []


def test_a_prefix_with_host_bits_is_dropped_and_counted_on_the_wire(make_lab):
    lab = make_lab(line(2))
    a, b = lab.nodes
    a.start("--profile", "classic")
    origin = parse_address(b.address)
    good, bad = parse_prefix(LAN), parse_prefix("192.168.6.0/24") | 7
    records = [Record(make_destination(prefix, origin), 2, 0, 0) for prefix in (good, bad)]
    with contextlib.closing(b.socket()) as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)

        def offer():
            update = Update([Record(origin, 2, 0, 0), *records])
            for datagram in NativeCodec(4).encode(Packet(1, 0, False, [update]), 1400):
                sender.sendto(datagram, ("10.0.0.255", 26269))
            return a.route(LAN)

        wait_for(offer, "the good prefix")
    assert a.daemon.show("status")["counters"]["bad_records"] >= 1
    assert not a.route("192.168.6.0/24")
