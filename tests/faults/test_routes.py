"""Others change the kernel's routes, or the kernel turns the daemon down."""

from signal import SIGCONT, SIGSTOP

from dsdvd.lab import mishaps, wait_for
from dsdvd.linux.netlink import Netlink
from dsdvd.linux.routes import parse_route
from dsdvd.protocol.addresses import format_prefix, parse_address
from dsdvd.topology.generate import line, ring
from tests.faults.tools import (
    PORT,
    QUIET,
    ask,
    assert_lossless,
    assert_no_bug,
    counter,
    flowing,
    interface,
    ours,
    running,
    shown,
    status,
    wait_event,
)
from tools.bench.feeder import Feeder

IPV4_ROUTE_EVENTS = 7


def table(node):
    return set(node.routes(4) + node.routes(6))


def test_routes_that_are_deleted_altered_or_forged_are_put_right_at_once(make_lab):
    lab = running(make_lab(line(3), family="dual"), config=QUIET)
    a, b, c = lab.nodes
    lab.wait_routed(version=6)
    right = table(a)
    for command in [
        f"route delete {c.address}",
        f"route delete {c.address6}",
        "route delete 10.0.0.0/25",
        "route flush proto 169",
        "-6 route flush proto 169",
        f"route replace {c.address} via 10.0.0.99 dev wlan0 onlink proto 169 metric 2048",
        f"route add 10.0.0.99 via {b.address} proto 169 metric 2048",
    ]:
        a.daemon.signal(SIGSTOP)
        a.run("ip", *command.split())
        assert table(a) != right
        a.daemon.signal(SIGCONT)
        wait_for(lambda: table(a) == right, f"the repair of '{command}'", 10)
    assert counter(a, "routes_restored") >= 3


def test_foreign_routes_for_mesh_nodes_are_never_touched(make_lab):
    lab = make_lab(line(2), family="dual")
    a, b = lab.nodes
    ways = [("add", 5), ("add", 9000), ("replace", 2048), ("append", 2048)]
    cases = {
        f"{network}{20 + number}": (gateway, verb, metric)
        for network, gateway in [("10.0.0.", "10.0.0.99"), ("fd00::", "fe80::99")]
        for number, (verb, metric) in enumerate(ways)
    }
    b.ip(*(f"address add {to} dev wlan0" for to in cases))

    def wait_shown(field, expected):
        def matches():
            rows = {row["destination"]: row[field] for row in ask(a, "routes").items}
            return all(rows.get(to) == expected(metric) for to, (*_, metric) in cases.items())

        wait_for(matches, f"the {field} of each route")

    def wait_giving_way():
        wait_shown("kernel", lambda metric: "refused" if metric <= 2048 else "installed")

    def assert_all_survive():
        for to, (gateway, *_) in cases.items():
            version = "-6" if ":" in to else "-4"
            assert f"via {gateway} " in a.run("ip", version, "route", "show", to).stdout

    lab.start()
    wait_shown("kernel", lambda _: "installed")
    for to, (gateway, verb, metric) in cases.items():
        a.ip(f"route {verb} {to} via {gateway} dev wlan0 onlink metric {metric} proto static")
    wait_giving_way()
    b.daemon.stop()
    wait_shown("state", lambda _: "broken")
    assert_all_survive()
    a.daemon.kill()
    lab.start()
    wait_giving_way()
    a.daemon.stop()
    assert_all_survive()
    assert not [route for route in table(a) if route.protocol == mishaps.PROTOCOL]


def test_a_refused_route_is_shown_not_advertised_and_installed_once_it_can_be(make_lab):
    lab = make_lab(line(3), addressing="/32")
    a, b, c = lab.nodes
    b.ip(f"route add blackhole {c.address} metric 2048")
    running(lab, nodes=[a, b])
    c.start()
    wait_event(b, "route_refused")
    row = shown(b, c.address)
    assert (row["state"], row["kernel"]) == ("refused", "refused")
    assert "not dsdvd's" in row["kernel_error"]
    assert status(b)["routes"]["refused"] == 1
    wait_for(lambda: a.address in ours(c), "the other direction, which is not barred")
    assert c.address not in ours(a)
    b.ip(f"route delete blackhole {c.address}")
    flowing(lab, a, c)
    assert status(b)["routes"] == {"installed": 2, "pending": 0, "refused": 0}


def test_a_route_that_the_kernel_rejects_is_retried_while_its_packets_wait(make_lab):
    """IPv4 refuses a gateway that a route in the local table calls a broadcast address."""
    lab = make_lab(line(2), addressing="/32")
    a, b = lab.nodes
    a.start(config='mesh_prefix = "10.0.0.0/24"')
    flow = lab.flow(a, b, rate=0)
    flow.send(3)
    wait_for(lambda: counter(a, "queue_held") == 3, "the packets to be held")
    # The daemon hears nothing of the local table, so only its own retry can end this.
    a.ip(f"route add broadcast {b.address} dev wlan0 table local")
    b.start()
    record = wait_event(a, "route_refused")
    row = shown(a, b.address)
    assert (row["kernel"], row["kernel_error"]) == ("refused", record["cause"])
    assert b.address not in ours(a)
    assert status(a)["queue"]["packets"] == 3
    a.ip(f"route delete broadcast {b.address} dev wlan0 table local")
    wait_for(lambda: flow.received == [0, 1, 2], "the held packets")
    assert len(a.daemon.events("route_refused")) == 1


def test_a_change_of_next_hop_never_deletes_the_route(make_lab):
    lab = running(make_lab(ring(4), addressing="/32"))
    a, b, c, d = lab.nodes
    flow = flowing(lab, a, c)

    def candidates():
        return ask(a, "route", address=c.address).items[0]["candidates"]

    wait_for(lambda: sum(one["safe"] for one in candidates()) == 2, "both ways round to be known")
    old = lab.path(a, c)[1]
    events = a.call(lambda: Netlink([IPV4_ROUTE_EVENTS]))
    old.daemon.stop()
    wait_for(lambda: lab.path(a, c) == [a, d if old is b else b, c], "the other way round")
    flow.wait_delivering()
    changes = [(m["event"], format_prefix(parse_route(m).prefix)) for m in events.read()[0]]
    events.close()
    to_c = [kind for kind, prefix in changes if prefix.removesuffix("/32") == c.address]
    assert to_c
    assert "RTM_DELROUTE" not in to_c


def test_after_a_netlink_overflow_the_daemon_catches_up(make_lab):
    lab = make_lab(line(3), addressing="/32")
    a, b, far = lab.nodes
    running(lab, nodes=[a, b])
    with Feeder(far) as feeder:
        feeder.offer(parse_address("10.64.0.0") + n for n in range(6000))
        wait_for(lambda: status(a)["routes"]["installed"] == 6002, "a large table")
        wanted, written = ours(b), counter(a, "routes_written")
        b.daemon.signal(SIGSTOP)
        # The last change is among those that the daemon never hears of.
        b.ip(*(f"route delete {to}" for to in wanted if to.startswith("10.64.")))
        b.ip("route add 10.64.0.1 via 10.0.0.99 dev wlan0 onlink metric 2048 proto static")
        b.daemon.signal(SIGCONT)
        wait_event(b, "netlink_overflow")
        wait_for(lambda: ours(b) == wanted - {"10.64.0.1"}, "every route to be back")
        assert b.route("10.64.0.1").protocol != mishaps.PROTOCOL
        wait_for(lambda: "10.64.0.1" not in ours(a), "the one refused route to be retracted")
        assert counter(b, "routes_refused") == 1
        assert counter(a, "routes_written") == written + 1
    assert_no_bug(lab)


def test_failed_sends_are_shown_logged_once_and_outlived(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    running(lab, nodes=[a, b])
    flow = flowing(lab, a, b)
    chain = "chain out { type filter hook output priority 0; udp dport %d drop; }" % PORT  # noqa: UP031
    b.run("nft", "-f", "-", input=f"table inet wall {{\n{chain}\n}}\n")
    c.start()
    wait_for(lambda: counter(b, "send_errors") > 10, "sends to fail and be tried again")
    assert interface(b)["error"] == "Operation not permitted"
    assert c.address not in ours(a)
    b.run("nft", "delete", "table", "inet", "wall")
    lab.wait_routed()
    assert interface(b)["error"] is None
    assert len(b.daemon.events("send_failed")) == 1
    assert_lossless(flow)
