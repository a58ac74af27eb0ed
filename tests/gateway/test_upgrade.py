"""Nodes that release 1.1.0's own package set up: upgraded, taken back, and purged, by dpkg."""

import re
import subprocess

from dsdvd.lab import wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.doctor.diagnosis import connects, wait_connects
from tests.gateway import installed
from tests.gateway.installed import CONFIG, boot, resolves, setup, wait_fetch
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
    installed.equip(gateway)
    installed.equip(house, debian.unpacked("ufw"))
    internet = installed.add_internet(lab, [gateway])
    laptop = installed.add_client(lab, gateway, "eth1")
    house.run("env", "ufw", "--force", "enable")
    bare = house.run("env", "ufw", "show", "added").stdout
    dpkg(lab.nodes, "--install", old)
    setup(gateway, "--no-key", "--share", "eth0", "--clients", "eth1", "--no-resolver")
    setup(house, "--no-key")
    opened = house.run("env", "ufw", "show", "added").stdout
    stored = [node.run("sh", "-c", STORED).stdout for node in lab.nodes]

    def check_roles():
        laptop.ip("address flush dev eth0")
        laptop.run("env", "dhclient", "-1", "-lf", "/dev/null", "--no-pid", "eth0")
        for host in (laptop, house):
            wait_fetch(host)
            wait_for(lambda: resolves(host, "1.mesh"), "a name")  # noqa: B023
            wait_connects(host, internet, "198.18.0.1")
        assert not resolves(gateway, "1.mesh")

    dpkg(lab.nodes, "--install", new)
    for node in lab.nodes:
        boot(node)
    check_roles()
    assert [node.run("sh", "-c", STORED).stdout for node in lab.nodes] == stored
    assert house.run("env", "ufw", "show", "added").stdout == opened != bare

    gateway.run("sh", "-c", f"echo hold_time = 0.1 >>{CONFIG}")
    assert "Undoing it" in setup(gateway, "--no-lan", check=False).stdout
    gateway.run("sed", "-i", "$d", CONFIG)
    assert gateway.run("sh", "-c", STORED).stdout == stored[0]

    setup(gateway, "--no-lan")
    gateway.daemon.ctl("reload")
    wait_for(lambda: not connects(house, internet, "198.18.0.1"), "the LAN to close")
    assert "sharing.conf" not in gateway.run("ls", "/etc/dsdvd").stdout
    assert "LAN is open to the mesh again" in dpkg([gateway], "--install", old)
    boot(gateway)
    check_roles()

    house.keeper.kill()
    dpkg([house], "--purge", "dsdvd")
    assert house.run("env", "ufw", "show", "added").stdout == bare
    left = "nft list tables; iptables -S; cat /etc/resolv.conf; ls -d /etc/* /run/*/ /var/lib/*"
    assert not re.search("(?i)dsdvd|127.0.0.153", house.run("sh", "-c", left).stdout)
