"""`dsdvctl upgrade` on a line of three, of which the far two run release 1.1.0."""

import subprocess

import pytest

from dsdvd.lab import Lab, wait_for
from dsdvd.topology.generate import line
from tests.guest.fleet import MUTE
from tests.upgrade import fleet
from tests.upgrade.fleet import CONFIG, as_owner, package, sh, version

# While /run/mute exists, its daemon hears its neighbours and sends them nothing.
SOMETIMES_MUTE = MUTE.format(when='os.path.exists("/run/mute")')
HANGS = "[ ! -e /run/hang ] || { touch /run/hanging; sleep 300; }"
LEFT = "ls -d /var/lib/dsdvd-upgrade/* /etc/systemd/system/dsdvd-upgrade*"


@pytest.fixture(scope="module")
def lab():
    with Lab(line(3)) as lab:
        key = lab.directory / "key"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        old = package(lab.directory, "1.1.0", "released")
        for node, deb in zip(lab.nodes, [package(lab.directory, "2"), old, old], strict=True):
            fleet.equip(node, deb, key)
        lab.wait_routed()
        yield lab
        for node in lab.nodes:
            print(node, sh(node, "tail -n 30 /run/upgrade.log /run/daemon.log"))


def upgrade(node, *words):
    command = as_owner("sudo", "dsdvctl", "upgrade", *words)
    done = node.run(*command, check=False, timeout=280)
    assert "Traceback" not in done.stderr
    return done.returncode, done.stdout + done.stderr


def test_what_cannot_work_is_refused(lab):
    a, other = lab.nodes[0], lab.directory / "tree-2/DEBIAN/control"
    assert upgrade(a, other) == (1, f"dsdvctl: {other} is not a package of dsdvd\n")
    assert sh(a, LEFT) == ""


def test_a_power_cut_in_a_package_that_is_broken_all_through_goes_back(lab):
    a = lab.nodes[0]
    wreck = "echo 'unknown = 1' >>/etc/dsdvd/dsdvd.toml; rm -r /usr/share/dsdvd /usr/bin/dsdvctl"
    broken = package(lab.directory, "2.1", postinst=f"{wreck}; {HANGS}", prerm="exit 1")
    sh(a, "touch /run/hang")
    command = a.spawn("env", "/usr/bin/dsdvctl", "upgrade", broken, stdout=subprocess.DEVNULL)
    wait_for(lambda: sh(a, "ls /run/hanging"), "dpkg to be half way", 200, 0.3)
    command.kill()
    fleet.power_cycle(a)
    wait_for(lambda: not sh(a, LEFT), "the way back", 200, 0.3)
    assert version(a) == "ii 2"
    assert a.run("cat", "/etc/dsdvd/dsdvd.toml").stdout == CONFIG
    assert "10.0.0.2" in wait_for(lambda: sh(a, "dsdvctl show neighbors | grep -w up"), "b")


@pytest.mark.timeout(900)
def test_all_stops_at_a_failure_and_goes_on_when_run_again(lab):
    a, b, c = lab.nodes
    new = package(lab.directory, "3", daemon=SOMETIMES_MUTE)

    # The owner's login ends as soon as the upgrade has begun.
    sh(a, f"cp {new} /var/owner")
    words = as_owner("ssh", "-tt", a.address, "sudo dsdvctl upgrade 3.deb")
    login = a.spawn(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert any("Keeping 2" in said for said in login.stdout)
    sh(a, "kill -KILL $(ps -o pid= -u owner)")
    wait_for(lambda: '"ended": true' in sh(a, "cat /run/dsdvd-upgrade/*"), "the end", 200, 0.3)
    assert version(a) == "ii 3"

    lab.wait_routed()
    sh(b, "touch /run/mute")
    status, said = upgrade(a, new, "--all", "--wait", "1")
    assert status == 1 and "so 1.1.0 is back" in said and "with 1 of 3 done" in said, said
    assert [version(node) for node in lab.nodes] == ["ii 3", "ii 1.1.0", "ii 1.1.0"]
    assert sh(b, LEFT) == ""

    wait_for(lambda: lab.routed() and a.ping(c), "the mesh to be whole again")
    daemon = sh(a, "cat /run/daemon.pid")
    status, said = upgrade(a, new, "--all", "--skip", b.address)
    assert status == 0 and "2 of 2 have 3" in said, said
    assert [version(node) for node in lab.nodes] == ["ii 3", "ii 1.1.0", "ii 3"]
    assert sh(a, "cat /run/daemon.pid") == daemon
    assert "/usr/bin/dsdvd" in sh(c, "cat /proc/$(cat /run/daemon.pid)/cmdline")


def test_the_first_boot_keeps_a_release_only_if_it_brings_an_interface_up(lab):
    a, _, c = lab.nodes
    c.ip("link set wlan0 down")
    sh(c, "sed -i 's/600.0/1/' /var/lib/dsdvd-upgrade/boot.json")
    for node in (a, c):
        assert "booted.deb" in sh(node, LEFT)
        fleet.power_cycle(node)
    wait_for(lambda: not sh(a, LEFT) + sh(c, LEFT), "both to decide", 200, 0.3)
    assert (version(a), version(c)) == ("ii 3", "ii 1.1.0")
