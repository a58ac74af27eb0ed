"""Our DNS server joins the host's, under the real NetworkManager and systemd-resolved."""

import subprocess

import pytest

from dsdvd.lab import Daemon, wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.gateway import installed
from tests.gateway.installed import boot, install, resolves, setup, wait_fetch

OURS, OFFICE, PRINTER = "nameserver 127.0.0.153", "192.168.9.1", "192.168.9.7"


@pytest.fixture
def make_node(make_lab, tree):
    """It has a gateway in range, and a LAN with names of its own but no way out."""

    def make(package):
        lab = make_lab(line(2))
        node, gateway = lab.nodes
        install(node, tree, debian.unpacked(package))
        install(gateway, tree)
        installed.add_internet(lab, [gateway])
        office = lab.add_host("office")
        installed.equip(office)
        lab.wire((node, "eth0", ""), (office, "eth0", f"{OFFICE}/24"))
        names = ["--no-resolv", "--pid-file=", f"--address=/printer.office/{PRINTER}"]
        Daemon(office, office.directory, ["env", "dnsmasq", "-k", "-C", "/dev/null", *names])
        setup(node, "--no-key")
        setup(gateway, "--no-key", "--share", "eth0")
        boot(gateway)
        node.run("systemd-sysusers")
        node.run("mkdir", "/run/dbus", "/run/systemd")
        bus = ["dbus-daemon", "--system", "--nofork", "--nopidfile", "--nosyslog"]
        node.spawn(*bus, stderr=subprocess.DEVNULL)
        wait_for(lambda: node.run("ls", "/run/dbus").stdout, "the bus")
        return node

    return make


def start(node, program, question):
    daemon = Daemon(node, node.directory, ["env", *program.split()])
    wait_for(lambda: not node.run("env", *question.split(), check=False).returncode, program)
    return daemon


def wait_all_names(node):
    wait_for(lambda: resolves(node, "1.mesh"), "a name in the mesh")
    wait_fetch(node)
    wait_for(lambda: resolves(node, "printer.office") == [PRINTER], "a name on the LAN")


def resolv_conf(node):
    return node.run("cat", "/etc/resolv.conf").stdout


def test_networkmanager_lists_ours_itself(make_node):
    node = make_node("network-manager")
    radio = "[keyfile]\nunmanaged-devices=interface-name:wlan0\n"  # As dsdvd-cell has it.
    node.run("sh", "-c", "cat >/etc/NetworkManager/conf.d/radio.conf", input=radio)
    node.run("mount", "-o", "remount,ro", "/sys")  # Which tells it that there is no udev.
    manager = start(node, "NetworkManager --debug", "nmcli device show eth0")
    lan = f"ipv4.method manual ipv4.address 192.168.9.2/24 ipv4.dns {OFFICE} ipv4.dns-search office"
    node.run(
        "env", "nmcli", *f"connection add con-name lan type ethernet ifname eth0 {lan}".split()
    )
    node.run("env", "nmcli", "connection", "up", "lan")
    before = wait_for(lambda: OFFICE in (text := resolv_conf(node)) and text, "its own server")
    boot(node)
    wait_all_names(node)
    listed = resolv_conf(node)
    assert listed.index(OURS) < listed.index(OFFICE)

    node.keeper.kill()  # So that only NetworkManager can have written what follows.
    node.run("env", "nmcli", "connection", "down", "lan")
    wait_for(lambda: OFFICE not in resolv_conf(node), "the file to be written anew")
    assert OURS in resolv_conf(node)
    manager.stop()
    start(node, "NetworkManager --debug", "nmcli connection up lan")
    wait_for(lambda: resolv_conf(node) == listed, "both servers after a restart")

    node.programs[0].stop()
    installed.start_dns(node)  # While our device is there.
    wait_for(lambda: resolves(node, "1.mesh"), "a name in the mesh")
    installed.start_firewall(node).stop()
    wait_for(lambda: resolv_conf(node) == before, "the file to be as it was")
    wait_for(lambda: "mesh-dns" not in node.ip("link show"), "our device to go")
    installed.start_firewall(node)
    wait_all_names(node)


def test_resolved_keeps_its_own_servers(make_node):
    node = make_node("systemd-resolved")
    node.ip("address add 192.168.9.2/24 dev eth0")
    node.run("sh", "-c", f"echo DNS={OFFICE} >>/etc/systemd/resolved.conf")
    node.run("ln", "-sf", "/run/systemd/resolve/stub-resolv.conf", "/etc/resolv.conf")
    resolved = start(node, "/usr/lib/systemd/systemd-resolved", "resolvectl dns")
    before = node.run("env", "resolvectl", "dns").stdout
    boot(node)
    wait_all_names(node)
    assert OURS not in resolv_conf(node)

    resolved.stop()
    start(node, "/usr/lib/systemd/systemd-resolved", "resolvectl dns")
    wait_all_names(node)

    node.keeper.stop()
    node.programs[1].stop()
    assert node.run("env", "resolvectl", "dns").stdout == before
    assert resolves(node, "printer.office") == [PRINTER]
