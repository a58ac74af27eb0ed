"""`dsdvctl setup --share`, from the package, with real dnsmasq, DHCP and firewalls."""

import pytest

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from dsdvd.topology.model import Link, Topology
from dsdvd.wire.keys import generate_key
from tests import debian
from tests.faults.tools import status
from tests.gateway import installed
from tests.gateway.installed import CONFIG, boot, fetches, install, resolves, setup, wait_fetch
from tests.gateway.networks import DEFAULT, INTERNET, LAN, SERVER, add_lan, add_uplink, wait_gone


def test_a_client_reaches_the_internet_three_hops_away_and_after_that_gateway_fails(make_lab, tree):
    # house - barn - mast - near - far, and barn has an Ethernet of its own that it does not share.
    names = ["house", "barn", "mast", "near", "far"]
    lab = make_lab(Topology(names, [Link(n, n + 1) for n in range(4)]))
    house, barn, mast, near, far = lab.nodes
    key = lab.directory / "mesh.key"
    key.write_text(generate_key())
    for node in lab.nodes:
        install(node, tree)
    internet = installed.add_internet(lab, [near, far])
    laptop = installed.add_client(lab, house, "eth1")
    add_uplink(lab, barn, 7)

    setup(house, "--key-file", key, "--clients", "eth1")
    for node in (barn, mast):
        setup(node, "--key-file", key)
    said = setup(
        near, "--key-file", key, "--share", "eth0", "--check-uplink", installed.SITE
    ).stdout
    assert "anyone in radio range can use this gateway" in said
    setup(far, "--key-file", key, "--share", "eth0")
    for node in lab.nodes:
        boot(node)
    laptop.run("env", "dhclient", "-1", "eth0")

    def fetch_by(address):
        wait_fetch(laptop)
        return internet.web.log().splitlines()[-1].startswith(address + " ")

    wait_for(lambda: fetch_by("198.18.0.2"), "a fetch by the near gateway")
    assert lab.path(house, near) == [house, barn, mast, near]
    wait_fetch(mast)
    for host in (laptop, barn, far):
        wait_for(lambda: resolves(host, "mast.mesh") == [mast.address], "a name")  # noqa: B023
    assert not resolves(laptop, "mast") and not resolves(laptop, "nobody.mesh")
    mast.ip(f"route add 192.168.77.0/24 via {barn.address}")
    barn.ip(f"route add 192.168.77.0/24 via {house.address}")
    own = laptop.run("hostname", "-I").stdout.split()[0]
    assert house.ping(own, timeout=10) and not mast.ping(own)

    # The provider's line goes dead, while the route and the carrier stay.
    internet.ip("address flush dev eth0")
    wait_for(lambda: status(house)["gateways"] == [far.address], "the far gateway")
    wait_for(lambda: fetch_by("198.18.1.2"), "a fetch by the far gateway")
    internet.ip("address add 198.18.0.1/24 dev eth0")
    wait_for(lambda: fetch_by("198.18.0.2"), "the near gateway to return")

    # Then it loses power, and the mast finds the far one in range.
    lab.air.cut(mast, near)
    lab.air.cut(near, far)
    lab.air.link(mast, far)
    wait_for(lambda: fetch_by("198.18.1.2"), "a fetch by the far gateway again")


def test_the_uplink_is_kept_out_of_the_mesh_and_its_networks_until_sharing_ends(make_lab, tree):
    lab = make_lab(line(2))
    a, gateway = lab.nodes
    for node in lab.nodes:
        install(node, tree)
    internet, server = installed.add_internet(lab, [gateway]), add_lan(lab, a)
    own_server = lab.add_host("own")
    lab.wire((gateway, "lan1", "192.168.6.1/24"), (own_server, "eth0", "192.168.6.9/24"))
    own_server.ip("route add default via 192.168.6.1")
    for node, network in ((a, LAN), (gateway, "192.168.6.0/24")):
        text = f'interfaces = "wlan0"  # mine\nannounce = "{network}"\n'
        node.run("sh", "-c", f"mkdir /etc/dsdvd; cat >{CONFIG}", input=text)

    setup(a)  # A config that was there keeps its meaning.
    assert "default" not in a.run("cat", CONFIG).stdout
    a.run("test", "!", "-e", "/etc/dsdvd/host.toml")
    setup(a, "--internet")
    setup(gateway, "--share", "eth0")
    assert "# mine" in gateway.run("cat", CONFIG).stdout
    for node in lab.nodes:
        boot(node)
    for host in (a, server, own_server):
        wait_for(lambda: host.ping(INTERNET), f"{host} to get out")  # noqa: B023
    internet.ip("route add default via 198.18.0.2")
    inside = (a.address, SERVER, "192.168.6.9")
    assert not any(map(internet.ping, inside))
    internet.run("sh", "-c", f"echo nameserver {gateway.address} >/etc/resolv.conf")
    assert not internet.run(
        "env", "RES_OPTIONS=timeout:1 attempts:1", "getent", "hosts", "1.mesh", check=False
    ).stdout
    wait_for(lambda: resolves(a, "1.mesh") == [gateway.address], "a name")

    gateway.keeper.kill()
    gateway.run("nft", "flush chain inet dsdvd forward")
    wait_for(lambda: all(map(internet.ping, inside)), "the way in to open without our rules")

    setup(gateway, "--no-share")
    boot(gateway)
    wait_gone([a], DEFAULT)
    assert "eth0" not in gateway.run("nft", "list", "ruleset").stdout
    assert "uplink" not in gateway.run("cat", CONFIG).stdout
    wait_for(lambda: resolves(gateway, "0.mesh"), "its own DNS")
    gateway.keeper.stop()
    assert not gateway.run("nft", "list", "ruleset").stdout
    assert gateway.run("cat", "/etc/resolv.conf").stdout == "nameserver 198.18.0.1\n"


@pytest.mark.parametrize("firewall", ["ufw", "docker"])
def test_sharing_sits_beside_another_firewall_and_leaves_it_as_it_was(make_lab, tree, firewall):
    lab = make_lab(line(2))
    a, gateway = lab.nodes
    install(a, tree)
    install(gateway, tree, debian.unpacked("ufw"))
    installed.add_internet(lab, [gateway])
    if firewall == "ufw":
        gateway.run("env", "ufw", "route", "allow", "in", "on", "wlan0", "out", "on", "wlan0")
        gateway.run("env", "ufw", "--force", "enable")
    else:
        rules = "*filter\n:FORWARD DROP [0:0]\n:DOCKER-USER - [0:0]\n-A FORWARD -j DOCKER-USER\n"
        gateway.run("iptables-restore", input=rules + "-A DOCKER-USER -j RETURN\nCOMMIT\n")
    before = gateway.run("iptables", "-S").stdout
    setup(a, "--no-key")
    setup(gateway, "--no-key", "--share", "eth0")
    for node in lab.nodes:
        boot(node)
    wait_fetch(a)
    if firewall == "ufw":
        gateway.run("env", "ufw", "reload")
        assert fetches(a)

    gateway.run("env", "/usr/bin/dsdvctl", "leave", "--yes")
    gateway.keeper.stop()
    assert gateway.run("iptables", "-S").stdout == before


def test_set_up_refuses_what_cannot_work_or_would_disturb_the_owners_network(make_lab, tree):
    lab = make_lab(line(2))
    node = lab.nodes[0]
    install(node, tree)
    add_uplink(lab, node)
    for options, reason in [
        (["--share", "wlan0"], "faces the mesh"),
        (["--share", "eth0", "--clients", "eth0"], "cannot be both"),
        (["--clients", "eth0"], "giving out addresses on eth0 may lock you out"),
        (["--share", "eth0; reboot"], "not an interface name"),
        (["--check-uplink", "http://example.test/"], "not a target"),
        (["--name", "www.example.test"], "not a name"),
        (["--clients-ssid", "x"], "needs a radio"),
    ]:
        result = setup(node, *options, check=False)
        assert result.returncode and reason in result.stderr, result.stderr
    assert "would write /etc/dsdvd/host.toml" in setup(node, "--share", "eth0", "--dry-run").stdout
    node.run("test", "!", "-e", "/etc/dsdvd")
