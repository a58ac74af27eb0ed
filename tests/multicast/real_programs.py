"""Debian's Fast DDS and Avahi across three hops. They take too long for the suite, so
scripts/multicast runs them.
"""

import re
import subprocess
from pathlib import Path

import pytest

from dsdvd.lab import Daemon, wait_for
from dsdvd.topology.generate import line, ring
from tests import debian
from tests.doctor.diagnosis import wait_connects
from tests.faults.tools import running
from tests.gateway import installed
from tests.gateway.test_devices import lease
from tests.multicast.programs import PATIENCE, fail_relay

PAGE = (Path(__file__).parents[2] / "docs" / "robots.md").read_text()
AVAHI = ("avahi-daemon", "avahi-utils", "dbus-daemon", "dbus-system-bus-common")
AVAHI_CONFIG = "/etc/avahi/avahi-daemon.conf"


@pytest.fixture(scope="module")
def fast_dds(tmp_path_factory):
    tree, program = debian.unpacked("libfastrtps-dev"), tmp_path_factory.mktemp("dds") / "chatter"
    (libraries,) = {path.parent for path in tree.glob("usr/lib/*/libfastrtps.so")}
    build = ["g++", Path(__file__).with_name("chatter.cc"), "-o", program, f"-I{tree}/usr/include"]
    build += [f"-I{tree}/usr/include/{libraries.name}"]
    build += [f"-L{libraries}", f"-Wl,-rpath-link,{libraries}", "-lfastrtps", "-lfastcdr"]
    subprocess.run(build, check=True)
    return tree, program


def test_fast_dds_is_found_three_hops_away_and_again_after_a_relay_fails(make_lab, fast_dds):
    tree, program = fast_dds
    lab = running(make_lab(ring(6)), config='multicast = "ros2"')
    a, far = lab.nodes[0], lab.nodes[3]
    for node in (a, far):
        debian.overlay(node, tree)
        node.run("mount", "-t", "tmpfs", "tmpfs", "/dev/shm")  # Two robots share no memory.

    def start(node, name):
        return Daemon(node, node.directory, [program, name])

    first, robot = start(a, "first"), start(far, "robot")
    wait_for(lambda: "robot" in first.log() and "first" in robot.log(), "both to hear", PATIENCE)
    fail_relay(lab, a, far)
    second, before = start(a, "second"), first.log().count("robot")
    wait_for(lambda: "robot" in second.log() and "second" in robot.log(), "a new one", PATIENCE)
    wait_for(lambda: first.log().count("robot") > before + 10, "the first to go on", PATIENCE)


def start_avahi(host):
    host.run("hostname", host.name)
    host.run("sh", "-c", "useradd --system --user-group avahi; mkdir -p /run/dbus")
    Daemon(host, host.directory, ["env", "dbus-daemon", "--system", "--nofork"])
    wait_for(lambda: host.run("ls", "/run/dbus").stdout.count("socket"), "D-Bus")
    # Its limit on the user's processes would count those of the other hosts too.
    avahi = Daemon(host, host.directory, ["env", "avahi-daemon", "--no-rlimits"])
    wait_for(lambda: "startup complete" in avahi.log(), "Avahi")


def publish(host):
    Daemon(host, host.directory, ["env", "avahi-publish", "-s", "Laser", "_ipp._tcp", "631"])


def browse(host):
    """The protocol that each answer came by, and the address that it gives."""
    text = host.run("env", "avahi-browse", "-rtp", "_ipp._tcp").stdout
    return set(re.findall(r"^=;\w+;(IPv\d);Laser;.*;([^;]+);631;", text, re.MULTILINE))


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_avahi_finds_a_service_three_hops_away(make_lab, family):
    lab = running(make_lab(line(4), family=family), config='multicast = "mdns"')
    a, *_, far = lab.nodes
    for node in lab.nodes:  # As on Raspberry Pi OS, every node runs it.
        debian.overlay(node, debian.unpacked(*AVAHI))
        node.name = f"pi{node.index}"
        start_avahi(node)
    publish(far)
    wait_for(lambda: (f"IPv{family[-1]}", far.address) in browse(a), "the service", PATIENCE)
    found = a.run("env", "avahi-resolve", f"-{family[-1]}", "-n", "pi3.local").stdout
    assert found.split() == ["pi3.local", far.address]
    wait_connects(a, far, port=631)


def test_a_phone_behind_one_node_finds_a_printer_behind_another(make_lab, tmp_path):
    lab, tree, avahi = (
        make_lab(line(4)),
        installed.unpack_package(tmp_path),
        debian.unpacked(*AVAHI),
    )
    house, gate, mast, barn = lab.nodes
    phone, printer, outsider = map(lab.add_host, ("phone", "printer", "outsider"))
    for node in lab.nodes:
        node.name = f"pi{node.index}"
        installed.install(node, tree, avahi)
    for node, host in ((house, phone), (barn, printer)):
        installed.equip(host, avahi)
        lab.wire((node, "eth1", ""), (host, "eth0", ""))
    debian.overlay(outsider, avahi)
    lab.wire((barn, "eth0", "198.18.0.2/24"), (outsider, "eth0", "198.18.0.1/24"))
    barn.ip("route add default via 198.18.0.1")
    roles = {house: ["--clients", "eth1"], barn: ["--devices", "eth1", "--share", "eth0"]}
    for node in (house, gate, mast, barn):
        installed.setup(node, "--no-key", "--multicast", "mdns", *roles.get(node, ()))
        installed.boot(node)
    recipe = re.search(r"<!-- tested: reflector -->\n```sh\nsudo (.*?)\nsudo systemctl", PAGE, re.S)
    for node in (house, barn):
        node.run("sh", "-ec", recipe[1])
    for host in (phone, printer):
        lease(host)
    for host in (outsider, phone, printer, *lab.nodes):
        start_avahi(host)
    publish(printer)
    wait_for(lambda: ("IPv4", printer.address) in browse(phone), "the printer", PATIENCE)
    wait_connects(phone, printer, port=631)
    assert browse(outsider) == set()
