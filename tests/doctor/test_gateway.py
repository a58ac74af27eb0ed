"""A gateway's paths and its NAT, behind Debian's own ufw and firewalld, and Docker's rules."""

from ipaddress import IPv4Interface
from pathlib import Path
from types import SimpleNamespace

import pytest

from dsdvd.daemon.config.file import parse_config
from dsdvd.host import ruleset
from dsdvd.host.choices import Choices, Port, as_toml
from dsdvd.host.networks import Networks
from dsdvd.host.roles import combine
from dsdvd.lab.waiting import wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.doctor.diagnosis import BRISK, DEAF, apply_cure, connects, faults, wait_connects

SERVER = "203.0.113.1"
CLIENTS = Port("eth1", IPv4Interface("192.168.77.1/24"))
BY_ADDRESS = """
table ip dsdvd_nat {{
    chain postrouting {{
        type nat hook postrouting priority srcnat
        ip saddr {0} oifname "eth0" masquerade
    }}
    chain forward {{
        type filter hook forward priority filter
        iifname "eth0" ip daddr {0} ct state != {{ established, related }} drop
    }}
}}
"""


@pytest.fixture
def site(make_lab):
    """The gateway lies between two nodes, and has an uplink and a LAN with a laptop."""
    lab = make_lab(line(3), family="dual")
    a, gateway, c = lab.nodes
    internet, laptop = lab.add_host("internet"), lab.add_host("laptop")
    lab.wire((gateway, "eth0", "203.0.113.2/24"), (internet, "eth0", f"{SERVER}/24"))
    lab.wire((gateway, "eth1", "192.168.77.1/24"), (laptop, "eth0", "192.168.77.2/24"))
    gateway.ip(f"route add default via {SERVER}")
    laptop.ip("route add default via 192.168.77.1")
    return SimpleNamespace(lab=lab, a=a, gateway=gateway, c=c, internet=internet, laptop=laptop)


def share(gateway, *ports):
    """What `dsdvctl setup --share eth0` loads. Its settings stay in the node's own /etc."""
    if "/etc overlay" not in gateway.run("cat", "/proc/self/mounts").stdout:
        debian.overlay(gateway)
    config = 'interfaces = "wlan0"\nuplink = "eth0"\nclients = "eth1"\n'
    chosen = Choices("eth0", resolver=False, ports=ports)
    for name, text in (("dsdvd", config), ("host", as_toml(chosen))):
        gateway.run("sh", "-c", f"mkdir -p /etc/dsdvd; cat >/etc/dsdvd/{name}.toml", input=text)
    rules = ruleset.render(
        combine(parse_config(config.encode()), chosen), Networks(), answers_mesh=False
    )
    gateway.run("nft", "-f", "-", input=rules)
    gateway.run("nft", f"flush chain {ruleset.TABLE} {ruleset.HANDOVER}")  # No dnsmasq runs.


def start(site, offers='announce = ["192.168.77.0/24"]'):
    site.gateway.start(config=f'{BRISK}announce_default = "if-uplink"\n{offers}')
    site.lab.start(config=BRISK + "accept_default = true", nodes=[site.a, site.c])


def path_faults(site):
    found = faults(site.gateway, *DEAF)
    return {check: found[check] for check in ("firewall", "nat", "exposure") if check in found}


def assert_cured(site, culprit, then=lambda: None):
    found = path_faults(site)["firewall"]
    assert found["level"] == "problem" and f"{culprit} drops" in found["message"]
    assert not connects(site.a, site.internet) and not connects(site.laptop, site.internet)
    apply_cure(site.gateway, found)
    then()
    for source in (site.a, site.laptop):
        wait_connects(source, site.internet)
        wait_connects(source, site.c)
    wait_connects(site.a, site.c, site.c.address6)
    assert path_faults(site) == {}
    return found["cure"]


def load_docker(node, release):
    rules = Path(__file__).with_name(f"docker-{release}.rules").read_text()
    node.run("iptables-nft-restore", "--noflush", input=rules)


def test_docker(site):
    share(site.gateway)
    load_docker(site.gateway, 28)
    start(site)
    assert "-I DOCKER-USER -i wlan0 -o eth0 -j ACCEPT" in assert_cured(site, "Docker")
    wait_connects(site.a, site.laptop)


def test_ufw_on_a_gateway_with_clients(site):
    gateway = site.gateway
    debian.overlay(gateway, debian.unpacked("ufw"))
    gateway.run("sh", "-c", "ufw route deny in on eth1 && ufw --force enable")
    share(gateway, CLIENTS)
    start(site, offers='clients = "eth1"')
    assert not connects(site.laptop, gateway, "192.168.77.1", port=53)
    cure = assert_cured(site, "ufw")
    assert all(step.startswith("sudo ufw ") for step in cure.split(" && "))
    assert "allow in on eth1 to any port 67 proto udp" in cure
    wait_connects(site.laptop, gateway, "192.168.77.1", port=53)
    wait_connects(site.a, gateway, port=53)
    assert not connects(site.internet, gateway, "203.0.113.2", port=53)

    gateway.run("nft", "delete table inet dsdvd")
    gateway.ip("route delete default")  # By that route, replies would find the laptop all the same.
    wait_for(lambda: not connects(site.laptop, site.c), "the laptop to be cut off")
    assert path_faults(site)["nat"]["cure"] == "sudo dsdvctl setup --clients eth1"


def test_clients_whose_packets_are_not_forwarded(site):
    share(site.gateway, CLIENTS)
    start(site, offers="")
    wait_connects(site.a, site.internet)
    assert not connects(site.laptop, site.internet)
    found = faults(site.gateway, *DEAF)["sysctl"]
    assert "nothing from eth1 is relayed" in found["message"]
    apply_cure(site.gateway, found)
    wait_connects(site.laptop, site.internet)
    assert not faults(site.gateway, *DEAF)


def test_firewalld_beside_docker(site):
    gateway = site.gateway
    debian.overlay(gateway, debian.unpacked("firewalld"))
    gateway.run("mkdir", "/run/dbus")
    gateway.spawn("dbus-daemon", "--system", "--nofork", "--nopidfile", "--nosyslog")
    wait_for(lambda: gateway.run("ls", "/run/dbus").stdout, "the bus")
    gateway.spawn("env", "firewalld", "--nofork", "--nopid", "--log-target", "console")
    state = ("env", "firewall-cmd", "--state")
    wait_for(lambda: gateway.run(*state, check=False).returncode == 0, "firewalld")
    gateway.run("env", "firewall-cmd", "--add-port=2222/tcp")  # Not saved.
    share(gateway)
    start(site)
    load_docker(gateway, 20)
    # A reload of firewalld empties iptables, and dockerd answers by loading its rules again.
    cure = assert_cured(site, "firewalld", then=lambda: load_docker(gateway, 20))
    assert "trusted" not in cure
    for port in (22, 2222):
        wait_connects(site.a, gateway, port=port)
        wait_connects(site.laptop, gateway, "192.168.77.1", port=port)
        wait_connects(site.internet, gateway, "203.0.113.2", port=port)
    assert not connects(site.a, gateway, port=8080)

    gateway.run("env", "firewall-cmd", "--zone=dsdvd-mesh", "--remove-forward")
    assert not connects(site.a, site.c)
    found = path_faults(site)["firewall"]
    assert "--new-zone" not in found["cure"]
    apply_cure(gateway, found)
    wait_connects(site.a, site.c)


def test_nat_and_exposure(site):
    gateway = site.gateway
    start(site)
    wait_connects(site.a, site.laptop)
    found = path_faults(site)
    assert {one["cure"] for one in found.values()} == {"sudo dsdvctl setup --share eth0"}
    assert {check: one["level"] for check, one in found.items()} == {
        "nat": "problem",
        "exposure": "warning",
    }

    gateway.run("nft", "-f", "-", input=BY_ADDRESS.format("10.42.0.0/24"))
    assert not connects(site.a, site.internet)
    assert "packets from 10.0.0." in path_faults(site)["nat"]["message"]

    gateway.run("nft", "-f", "-", input=BY_ADDRESS.format("10.0.0.0/24"))
    wait_connects(site.a, site.internet)
    assert not connects(site.laptop, site.internet)
    site.internet.ip("route add 192.168.77.0/24 via 203.0.113.2")
    wait_connects(site.internet, site.laptop)
    found = path_faults(site)
    assert "packets from 192.168.77." in found["nat"]["message"]
    assert found["exposure"]["message"].endswith("behind eth1")

    share(gateway)
    assert not connects(site.internet, site.laptop)
    assert path_faults(site) == {}


def test_replies_from_the_uplink_are_let_in_and_nothing_else(site):
    share(site.gateway)
    chain = 'chain c { type filter hook forward priority 0; iifname "eth0" drop; }'
    site.gateway.run("nft", "-f", "-", input=f"table inet t {{\n{chain}\n}}")
    start(site)
    wait_connects(site.a, site.laptop)
    assert assert_cured(site, "chain c,").count("established,related") == 2
