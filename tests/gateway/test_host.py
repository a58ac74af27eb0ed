"""A node's rules and DNS keep up with its roles, whatever happens around them."""

import contextlib
import json
import socket
from itertools import product
from types import SimpleNamespace

from dsdvd.lab import Daemon, wait_for
from dsdvd.topology.model import Link, Topology
from tests.doctor.diagnosis import BRISK, apply_cure, connects, wait_connects
from tests.gateway import installed
from tests.gateway.installed import CONFIG, boot, edit, install, resolves, setup, wait_fetch
from tests.gateway.networks import INTERNET

INTERNET6 = "2001:db8:ffff::9"
NEAR, NEAR6, FAR, FAR6 = "198.18.0.2", "2001:db8::2", "198.18.1.2", "2001:db8:1::2"


def make_site(make_lab, tree):
    """laptop - house - near - far, of which the last two are gateways."""
    lab = make_lab(Topology(["house", "near", "far"], [Link(0, 1), Link(1, 2)]), family="dual")
    house, near, far = lab.nodes
    for node in lab.nodes:
        install(node, tree)
        config = f'interfaces = ["wlan0"]\n{BRISK}'
        node.run("sh", "-c", f"mkdir /etc/dsdvd; cat >{CONFIG}", input=config)
    internet = installed.add_internet(lab, [near, far])
    internet.ip(f"address add {INTERNET6}/128 dev lo")
    for number, gateway in enumerate((near, far)):
        internet.ip(f"address add 2001:db8:{number}::1/64 dev eth{number}")
        gateway.ip(f"address add 2001:db8:{number}::2/64 dev eth0")
        gateway.ip(f"route add default via 2001:db8:{number}::1")
        setup(gateway, "--share", "eth0", "--yes")
    laptop = installed.add_client(lab, house, "eth1")
    setup(house, "--clients", "eth1", "--yes")
    for node in lab.nodes:
        boot(node)
    laptop.ip("address add 192.168.77.5/24 dev eth0", "route add default via 192.168.77.1")
    laptop.run("sh", "-c", "echo nameserver 192.168.77.1 >/etc/resolv.conf")
    wait_fetch(laptop)
    return SimpleNamespace(**locals())


def test_rules_and_dns_keep_up(make_lab, tree):
    site = make_site(make_lab, tree)
    check_flows_outlive_a_change_of_role(site)
    check_flushed_rules_come_back(site)
    check_no_lan(site)
    check_the_hosts_own_dns_goes_on(site)
    check_the_doctors_cures_last(site)
    check_a_reload_is_followed(site)
    assert not any("Traceback" in node.keeper.log() for node in site.lab.nodes)


class Echo:
    """One UDP flow, with a server that answers whatever address it sees."""

    def __init__(self, stack, source, sink, address):
        version = 6 if ":" in address else 4
        self.server = stack.enter_context(sink.socket(version=version))
        self.client = stack.enter_context(source.socket(version=version))
        self.server.bind((address, 0))
        self.client.connect(self.server.getsockname())
        self.count = 0
        for end in (self.server, self.client):
            end.settimeout(0.2)

    def seen_as(self):
        """None unless there is an answer."""
        self.count += 1
        word = str(self.count).encode()
        with contextlib.suppress(OSError):
            self.client.send(word)
            while (got := self.server.recvfrom(99))[0] != word:
                pass
            self.server.sendto(*got)
            while self.client.recv(99) != word:
                pass
            return got[1][0]
        return None

    def wait(self, address):
        wait_for(lambda: self.seen_as() == address, f"the flow to be seen as {address}", 20)


def check_flows_outlive_a_change_of_role(site):
    house, near, internet = site.house, site.near, site.internet
    near.ip("route delete default via 198.18.0.1", "route delete default via 2001:db8::1")
    for source, address in product((near, house), (INTERNET, INTERNET6)):
        wait_connects(source, internet, address)
    with contextlib.ExitStack() as stack:
        flows = {
            Echo(stack, source, internet, address): ends
            for source, address, ends in [
                (house, INTERNET, (FAR, NEAR)),
                (house, INTERNET6, (FAR6, NEAR6)),
                (site.laptop, INTERNET, (FAR, NEAR)),
                (near, INTERNET, (FAR, NEAR)),
                (near, INTERNET6, (FAR6, NEAR6)),
            ]
        }
        for flow, (far, _) in flows.items():
            flow.wait(far)
        server = stack.enter_context(internet.socket(socket.SOCK_STREAM))
        server.bind((INTERNET, 0))
        server.listen()
        stream = stack.enter_context(house.socket(socket.SOCK_STREAM))
        stream.settimeout(10)
        stream.connect(server.getsockname())

        near.ip("route add default via 198.18.0.1", "route add default via 2001:db8::1")
        for flow, (_, nearer) in flows.items():
            flow.wait(nearer)
        stream.send(b"more")
        with contextlib.suppress(ConnectionResetError):
            raise AssertionError(stream.recv(9))

        near.ip("route delete default via 198.18.0.1")
        next(iter(flows)).wait(FAR)
        near.ip("route add default via 198.18.0.1")
        next(iter(flows)).wait(NEAR)


def check_flushed_rules_come_back(site):
    near, house = site.near, site.house
    site.internet.ip(f"route add {house.address} via {NEAR}")
    docker = "*filter\n:FORWARD DROP\n:DOCKER-USER -\n-A FORWARD -j DOCKER-USER\nCOMMIT\n"
    with contextlib.ExitStack() as stack:
        for harm in (
            lambda: near.run("nft", "flush ruleset"),
            lambda: near.run("nft", "flush table inet dsdvd"),
            lambda: near.run("iptables-restore", input=docker),  # Docker is installed,
            lambda: near.run("iptables-restore", input=docker),  # and its rules are reloaded.
            lambda: house.run("nft", "flush ruleset"),
        ):
            harm()
            Echo(stack, site.laptop, site.internet, INTERNET).wait(NEAR)
    near.run("iptables", "-P", "FORWARD", "ACCEPT")
    assert not connects(site.internet, house)
    site.internet.ip(f"route delete {house.address}")


def check_no_lan(site):
    near, house, internet = site.near, site.house, site.internet
    beyond = ["192.168.1.9", "10.99.0.9", "172.20.0.9", "100.64.0.9", "fd77::9"]
    internet.ip(*(f"address add {address} dev lo" for address in beyond))
    internet.ip("address add 198.51.100.9 dev lo")
    near.ip("route add 198.51.100.0/24 via 198.18.0.1", f"route add {INTERNET} via 198.18.0.1")
    closed = [(internet, one) for one in ("198.18.0.1", "2001:db8::1", "198.51.100.9", *beyond)]
    closed += [(near, NEAR), (near, NEAR6)]
    for sink, address in closed:
        wait_connects(house, sink, address)
    assert "--no-lan" in setup(near, "--yes").stdout
    near.run("touch", "/etc/systemd/system/dsdvd-cell-wlan0.service")
    assert findings(near)["lan"]["cure"] == "sudo dsdvctl setup --no-lan"
    near.run("rm", "/etc/systemd/system/dsdvd-cell-wlan0.service")

    with contextlib.ExitStack() as stack:
        flow = Echo(stack, house, internet, "198.18.0.1")
        flow.wait(NEAR)
        assert "LAN is closed" in setup(near, "--no-lan", "--yes").stdout
        near.daemon.ctl("reload")
        wait_for(lambda: not flow.seen_as(), "an open flow to be cut")
    wait_for(lambda: not connects(house, internet, "198.18.0.1"), "the LAN to close")
    assert [address for sink, address in closed if connects(house, sink, address)] == []
    assert not connects(site.laptop, internet, "198.18.0.1")
    for sink, address in ((internet, INTERNET), (internet, INTERNET6), (near, near.address)):
        wait_connects(house, sink, address)
    wait_connects(house, site.far)
    wait_connects(near, internet, "198.18.0.1")
    wait_fetch(site.laptop)

    # The provider hands out another prefix, and DHCPv6 an address without its length.
    internet.ip("address add 2001:db8:7::1/64 dev eth0")
    wait_connects(house, internet, "2001:db8:7::1")
    near.ip("address add 2001:db8:7::2/128 dev eth0")
    wait_for(lambda: not connects(house, internet, "2001:db8:7::1"), "the new prefix to close")
    near.ip("address delete 2001:db8:7::2/128 dev eth0", f"route delete {INTERNET}")


def check_the_hosts_own_dns_goes_on(site):
    house, near = site.house, site.near
    own = ["env", "dnsmasq", "-k", "-C", "/dev/null", "--pid-file=", "--no-resolv", "--no-hosts"]
    own += ["--address=/printer.home/192.0.2.7"]
    server = Daemon(house, house.directory, own)
    house.run(
        "sh", "-c", "cat >/etc/resolv.conf", input="nameserver 127.0.0.1\noptions timeout:1\n"
    )
    wait_for(lambda: resolves(house, "far.mesh") or not server.running, "our server to be listed")
    assert server.running, server.log()
    wait_for(lambda: resolves(house, "printer.home") == ["192.0.2.7"], "the host's own name")
    for host in (house, site.laptop):
        wait_fetch(host)  # The host's own server refuses, so the gateway is asked.
        assert resolves(host, "far.mesh")
        by_tcp = host.run("env", "RES_OPTIONS=use-vc", "getent", "hosts", "far.mesh")
        assert "far.mesh" in by_tcp.stdout
    server.stop()

    # On a gateway, the mesh's queries reach it as they would without us.
    server = Daemon(near, near.directory, own)
    wait_for(lambda: resolves(house, "printer.home") == ["192.0.2.7"], "the gateway's server")
    assert "does not answer the mesh" in findings(near)["dns"]["message"]  # It has no upstream.
    server.stop()
    wait_fetch(house)


def findings(node):
    """Those that have a cure, by the name of their check."""
    said = node.daemon.ctl("doctor", "--json", "--listen", "0", check=False).stdout
    found = [one for one in json.loads(said)["findings"] if one["cure"]]
    aside = ("key", "private", "missing")
    return {one["check"]: one for one in found if one["check"] not in aside}


def check_the_doctors_cures_last(site):
    near, house = site.near, site.house
    assert findings(near) == findings(house) == {}

    def load_saved_rules():
        chain = "chain c { type filter hook forward priority 0; policy drop; }"
        near.run("nft", "-f", "-", input=f"flush ruleset\ntable inet own {{\n{chain}\n}}")
        near.run("iptables", "-P", "FORWARD", "DROP")

    load_saved_rules()
    apply_cure(near, findings(near)["firewall"])
    wait_connects(house, site.internet, INTERNET)
    load_saved_rules()
    assert not connects(house, site.internet, INTERNET)
    near.run(*installed.commands(near, "dsdvd-openings", "ExecStart")[0])
    wait_connects(house, site.internet, INTERNET)
    near.run("nft", "flush ruleset")

    house.programs[0].stop()
    assert "restart dsdvd-dns" in findings(house)["dns"]["cure"]
    house.keeper.kill()
    assert "restart dsdvd-firewall" in findings(house)["roles"]["cure"]
    house.programs[0::2] = installed.start_dns(house), installed.start_firewall(house)


def check_a_reload_is_followed(site):
    lab, house, near = site.lab, site.house, site.near
    lab.wire((house, "eth2", "10.0.1.1/24"), (near, "eth2", "10.0.1.2/24"), mesh=True)
    lab.wire((near, "eth3", "198.18.3.2/24"), (site.internet, "eth3", "198.18.3.1/24"))
    for node in (house, near):
        edit(node, 's/"wlan0"/&, "eth2"/')
    lab.air.cut(house, near)
    wait_for(lambda: house.route("0.0.0.0/0").interface == "eth2", "the cable to be used")
    wait_fetch(site.laptop)

    near.ip("route replace default via 198.18.3.1")
    edit(near, 's/"eth0"/"eth3"/')
    with contextlib.ExitStack() as stack:
        Echo(stack, site.laptop, site.internet, INTERNET).wait("198.18.3.2")

    edit(house, "/^clients/d")
    wait_for(lambda: not site.laptop.ping("192.168.77.1", 0.3), "the clients' port to close")
