"""Nodes that release 1.1.0's own package set up: upgraded, taken back, and purged, by dpkg."""

import subprocess

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.doctor.diagnosis import connects, wait_connects
from tests.gateway import installed
from tests.gateway.installed import boot, resolves, setup, wait_fetch
from tests.install import packages

STORED = "cd /etc/dsdvd; tail -n +1 *"


def dpkg(nodes, *words):
    """Returns what it said on the first."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    runs = [
        node.spawn("dpkg", "--force-unsafe-io", "--no-triggers", *words, **options)
        for node in nodes
    ]
    said = [run.communicate()[0] for run in runs]
    assert not any(run.returncode for run in runs), said
    return said[0]


def test_every_role_moves_over_and_back(make_lab, tree):
    lab = make_lab(line(2))
    gateway, house = lab.nodes
    old, (new,) = packages.released_package(tree), tree.parent.glob("*.deb")
    installed.equip(gateway, debian.unpacked("ufw"))
    installed.equip(house)
    internet = installed.add_internet(lab, [gateway])
    laptop = installed.add_client(lab, house, "eth1")
    gateway.run("env", "ufw", "--force", "enable")
    bare = gateway.run("env", "ufw", "show", "added").stdout
    dpkg(lab.nodes, "--install", old)
    setup(gateway, "--no-key", "--share", "eth0", "--no-resolver")
    setup(house, "--no-key", "--clients", "eth1")
    opened = gateway.run("env", "ufw", "show", "added").stdout
    stored = [node.run("sh", "-c", STORED).stdout for node in lab.nodes]

    def check_roles():
        for node in lab.nodes:
            boot(node)
        laptop.ip("address flush dev eth0")
        laptop.run("env", "dhclient", "-1", "-lf", "/dev/null", "--no-pid", "eth0")
        for host in (laptop, house):
            wait_fetch(host)
            wait_for(lambda: resolves(host, "0.mesh"), "a name")  # noqa: B023
        assert not resolves(gateway, "1.mesh")
        assert gateway.run("env", "ufw", "show", "added").stdout == opened != bare
        wait_connects(laptop, internet, "198.18.0.1")

    dpkg(lab.nodes, "--install", new)
    check_roles()
    assert [node.run("sh", "-c", STORED).stdout for node in lab.nodes] == stored
    assert not house.run(
        "find", "/usr/lib/systemd", "/usr/libexec/dsdvd", "-name", "*sharing*"
    ).stdout

    setup(house)
    setup(gateway, "--no-lan")
    gateway.daemon.ctl("reload")
    wait_for(lambda: not connects(laptop, internet, "198.18.0.1"), "the LAN to close")
    assert "sharing.conf" not in house.run("ls", "/etc/dsdvd").stdout
    assert "LAN is open to the mesh again" in dpkg(lab.nodes, "--install", old)
    check_roles()

    dpkg([gateway], "--install", new)
    boot(gateway)
    wait_fetch(laptop)
    assert not connects(laptop, internet, "198.18.0.1")
    gateway.keeper.kill()
    dpkg([gateway], "--purge", "dsdvd")
    assert gateway.run("env", "ufw", "show", "added").stdout == bare
    left = gateway.run(
        "sh", "-c", "nft list ruleset; iptables -S; ls -d /etc/* /run/*/ /var/lib/*"
    ).stdout
    assert "dsdvd" not in left.lower()
