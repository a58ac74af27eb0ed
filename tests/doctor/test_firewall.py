"""The doctor's verdict on real rule sets, checked against what the kernel does with them."""

import subprocess

import pytest

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.doctor.diagnosis import BRISK, DEAF, apply_cure, connects, faults, wait_connects

PORT = 26269


def nft(rules, policy="drop", hook="input", more="", family="inet"):
    chain = f"chain c {{ type filter hook {hook} priority 0; policy {policy};\n{rules}\n}}"
    return ["nft", "-f", "-"], f"table {family} t {{\n{more}\n{chain}\n}}"


def iptables(*rules, policy="DROP", tool="iptables-nft"):
    lines = ["*filter", f":INPUT {policy} [0:0]", ":user - [0:0]", *rules, "COMMIT", ""]
    return [f"{tool}-restore"], "\n".join(lines)


INGRESS = 'ingress device "wlan0"'
USUAL = "iif lo accept; ct state established,related accept; tcp dport 22 accept"
MESH_SET = "set s { type ipv4_addr; flags interval; elements = { 10.0.0.0/24 }; }"
RULE_SETS = {
    "closed": (True, nft(USUAL)),
    "opened": (False, nft(f"{USUAL}; udp dport {{ 53, 26000-27000 }} accept")),
    "port dropped": (True, nft(f"udp dport {PORT} counter drop", "accept")),
    "other interface": (False, nft(f'iifname != "wlan*" udp dport {PORT} drop', "accept")),
    "narrow drop": (False, nft("ip saddr 192.0.2.0/24 drop", "accept")),
    "jump": (True, nft("jump u", "accept", more="chain u { meta l4proto udp drop; }")),
    "return": (
        False,
        nft("jump u", "accept", more=f"chain u {{ udp dport {PORT} return; drop; }}"),
    ),
    "iptables closed": (True, iptables("-A INPUT -p tcp --dport 22 -j ACCEPT", "-A INPUT -j user")),
    "iptables opened": (
        False,
        iptables("-A INPUT -j user", "-A user -i wlan+ -p udp --dport 26000:27000 -j ACCEPT"),
    ),
    "iptables negated": (True, iptables("-A INPUT ! -i lo -p udp -j DROP", policy="ACCEPT")),
    "legacy": (
        True,
        iptables("-A INPUT -j user", "-A user -j REJECT", policy="ACCEPT", tool="iptables-legacy"),
    ),
    "only strangers": (True, nft("ip saddr 192.0.2.0/24 accept")),
    "only the mesh": (False, nft("ip saddr @s accept", more=MESH_SET)),
    "verdict map": (True, nft('iifname vmap { "lo" : accept, "wlan0" : drop }', "accept")),
    "dormant": (False, nft(USUAL, more="flags dormant;")),
    "words in a comment": (False, nft('counter comment "queue skuid 1"', "accept")),
    "narrow at ingress": (
        False,
        nft("ip saddr 192.0.2.1 ip protocol udp drop", "accept", INGRESS, family="netdev"),
    ),
    "before routing": (True, nft("fib daddr type local drop", "accept", "prerouting")),
    "ingress": (True, nft("meta l4proto udp drop", "accept", INGRESS)),
}


def gets_through(sender, receiver):
    with sender.socket() as out, receiver.socket() as into:
        into.bind(("", PORT))
        into.settimeout(0.5)
        out.sendto(b"hello", (receiver.address, PORT))
        try:
            return into.recv(5) == b"hello"
        except TimeoutError:
            return False


def firewall_faults(node):
    return faults(node, "wlan0", *DEAF).get("firewall")


@pytest.mark.parametrize("name", RULE_SETS)
def test_the_verdict_is_the_kernels_and_the_cure_works(make_lab, name):
    blocks, (command, rules) = RULE_SETS[name]
    a, b = make_lab(line(2)).nodes
    assert a.ping(b, timeout=30)
    b.run(*command, input=rules)
    found = firewall_faults(b)
    if blocks:
        assert found["level"] == "problem"
        assert not gets_through(a, b)
        apply_cure(b, found)
        found = firewall_faults(b)
    assert found is None
    wait_for(lambda: gets_through(a, b), "a datagram")


def load(node, ruleset):
    node.run(*ruleset[0], input=ruleset[1])


def test_one_cure_opens_three_firewalls_in_both_families(make_lab):
    lab = make_lab(line(3), family="dual")
    a, b, c = lab.nodes
    for hook in ("input", "forward", "output"):
        b.run("nft", f"add table inet t; add chain inet t {hook} {{ {dropping(hook)} }}")
        for tool in ("iptables-legacy", "ip6tables-legacy", "iptables-nft", "ip6tables-nft"):
            b.run(tool, "-P", hook.upper(), "DROP")
    lab.start(config=BRISK)
    before = b.run("nft", "--stateless", "list", "ruleset").stdout
    found = firewall_faults(b)
    assert b.run("nft", "--stateless", "list", "ruleset").stdout == before
    for words in ("outgoing UDP port 26269", "neighbour discovery", "relayed", "queue"):
        assert words in found["message"]
    assert not connects(a, c)
    apply_cure(b, found)
    wait_connects(a, c)
    wait_connects(a, c, c.address6)
    assert firewall_faults(b) is None


def dropping(hook):
    return f"type filter hook {hook} priority 0; policy drop;"


def test_a_rule_that_leaves_out_the_queue_and_one_that_singles_out_a_node(make_lab):
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    lab.start(config=BRISK)
    lab.wait_routed()
    load(b, nft('iifname "wlan0" oifname "wlan0" accept', hook="forward"))
    a.ip(f"route add 10.0.0.99 via {b.address} dev wlan0 onlink")

    def queued():
        a.ping("10.0.0.99", timeout=0.2)
        return b.daemon.show("status")["queue"]["packets"]

    assert not queued()
    found = firewall_faults(b)
    assert "packets from wlan0 for the queue" in found["message"] and '"dsdv*"' in found["cure"]
    apply_cure(b, found)
    wait_for(queued, "a packet in the queue")
    assert firewall_faults(b) is None

    b.run("nft", f"insert rule inet t c ip daddr {c.address} drop")
    assert not connects(a, c)
    assert "relayed from wlan0 to wlan0" in firewall_faults(b)["message"]


def test_ipsets_and_tables_with_an_owner_are_copied(make_lab):
    a, b = make_lab(line(2)).nodes
    debian.overlay(b, debian.unpacked("ipset"))
    b.run("env", "ipset", "restore", input="create mesh hash:net\nadd mesh 10.0.0.0/24\n")
    load(b, iptables("-A INPUT -m set --match-set mesh src -j ACCEPT"))
    assert firewall_faults(b) is None
    b.run("env", "ipset", "flush", "mesh")
    assert not gets_through(a, b)
    assert firewall_faults(b)["level"] == "problem"

    load(b, iptables(policy="ACCEPT"))
    with b.spawn("nft", "--interactive", stdin=subprocess.PIPE, text=True) as owner:
        chain = f"add chain inet t c {{ {dropping('input')} }}"
        print(f"add table inet t {{ flags owner; }}; {chain}", file=owner.stdin, flush=True)
        wait_for(lambda: not gets_through(a, b), "the table")
        assert "table inet t" in firewall_faults(b)["message"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("iptables-nft -A INPUT -p udp -j NFQUEUE", "hand packets to a program"),
        ("iptables-nft -t nat -A PREROUTING -p tcp -j REDIRECT", "diverts or drops"),
        ("iptables-nft -A OUTPUT -m owner --uid-owner 1 -j DROP", "who sends"),
        (
            "iptables-nft -t mangle -A PREROUTING -j MARK --set-mark 5; "
            "ip rule add pref 9 fwmark 5 prohibit",
            "routing rule 9",
        ),
        (
            "tc qdisc add dev wlan0 ingress; "
            "tc filter add dev wlan0 ingress u32 match u32 0 0 "
            "action mirred egress redirect dev lo",
            "wlan0 has tc filters",
        ),
        (
            "nft add table inet t; mount --bind /dev/null $(command -v nft)",
            "nft is not installed",
        ),
    ],
)
def test_what_cannot_be_judged_is_unknown(make_lab, command, words):
    node = make_lab(line(2)).nodes[0]
    node.run("sh", "-ec", command)
    found = firewall_faults(node)
    assert found["level"] == "unknown" and words in found["message"]


def test_what_the_twin_cannot_reproduce_in_nftables_is_named(make_lab):
    node = make_lab(line(2)).nodes[0]
    rules = (
        "meta skuid 1 drop; ether saddr 02:00:00:00:00:09 drop; meta day 1 ip ttl 9 drop; "
        "meta mark set 5"
    )
    load(node, nft(rules, "accept"))
    load(node, nft("pkttype broadcast ether type arp drop", "accept", INGRESS, family="netdev"))
    node.ip("rule add pref 9 fwmark 5 prohibit")
    found = firewall_faults(node)
    assert found["level"] == "unknown"
    for words in ("who sends", "MAC addresses", "chance or time", "drop ARP", "routing rule 9"):
        assert words in found["message"]
