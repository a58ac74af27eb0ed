"""The doctor's verdict on real rule sets, checked against what the kernel does with them."""

import shlex

import pytest

from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests.ctl.diagnosis import faults

PORT = 26269


def nft(rules, policy="drop", hook="input", more=""):
    chain = f"chain c {{ type filter hook {hook} priority 0; policy {policy};\n{rules}\n}}"
    return ["nft", "-f", "-"], f"table inet t {{\n{more}\n{chain}\n}}"


def iptables(*rules, policy="DROP"):
    lines = ["*filter", f":INPUT {policy} [0:0]", ":user - [0:0]", *rules, "COMMIT", ""]
    return ["iptables-nft-restore"], "\n".join(lines)


USUAL = "iif lo accept; ct state established,related accept; tcp dport 22 accept"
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
    return faults(node, "wlan0", "--listen", "0").get("firewall")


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
        b.run(*shlex.split(found["cure"].partition(" (")[0])[1:])
        found = firewall_faults(b)
    assert found is None
    wait_for(lambda: gets_through(a, b), "a datagram")


@pytest.mark.parametrize(
    ("ruleset", "level", "words"),
    [
        (nft("", hook="forward"), "problem", "relayed"),
        (nft("", hook="output"), "problem", "outgoing"),
        (nft("ip saddr 192.0.2.0/24 accept"), "warning", "may drop"),
    ],
)
def test_other_hooks_and_doubtful_rules(make_lab, ruleset, level, words):
    node = make_lab(line(2)).nodes[0]
    node.run(*ruleset[0], input=ruleset[1])
    found = firewall_faults(node)
    assert found["level"] == level and words in found["message"]
