"""Steps on a whole mesh. Each node is a container, with its own radio, systemd, dpkg and sshd.

a ---- b ---- c        The owner works on a.
"""

import shlex

from tests.guest import mesh
from tests.guest.mesh import INSTALL_TIMEOUT
from tests.install import packages

ADDRESS = {"a": "10.77.0.1", "b": "10.77.0.2", "c": "10.77.0.3"}
LINE = [("a", "b"), ("b", "c")]
# Such a daemon starts, and hears its neighbours, but sends nothing.
MUTE = """
import os, socket, sys
if {when}:
    def _mute(send):
        return lambda own, *rest: 0 if own.family == socket.AF_INET else send(own, *rest)
    socket.socket.sendto = _mute(socket.socket.sendto)
    socket.socket.sendmsg = _mute(socket.socket.sendmsg)
"""


def on(name, command):
    init = f"$(pgrep -P $(systemctl show --value -p MainPID fleet-{name}))"
    return f"nsenter --all --target {init} bash -ec {shlex.quote(command)}"


def power_on(guest, name):
    guest.run(
        f"systemd-run --collect --unit fleet-{name} -p Delegate=yes -p KillSignal=SIGKILL "
        f"nsenter --net=/run/netns/{name} unshare --fork --pid --mount --uts --ipc --cgroup "
        f"/share/container {name}"
    )
    guest.until(on(name, "systemctl is-active --quiet multi-user.target") + " 2>/dev/null", 900)


def power_off(guest, name):
    """With no warning. What the guest's kernel holds for the node goes too."""
    guest.run(f"systemctl stop fleet-{name}")
    clear = (
        "ip link set wlan0 down; iw dev wlan0 set type managed; ip address flush dev wlan0; "
        "nft flush ruleset; for link in $(ls /sys/class/net); do ip link del $link || true; done; "
        "for v in 4 6; do ip -$v rule flush; ip -$v rule add pref 32766 table main; done"
    )
    guest.run(mesh.on(name, f"sh -c {shlex.quote(clear)}"))


def wait_whole(guest, names="bc"):
    for name in names:
        guest.until(on("a", f"ping -n -c1 -W2 {ADDRESS[name]} >/dev/null"), 900)


def released_fleet(guest):
    """three nodes of release 1.1.0, installed by plain dpkg, route for each other"""
    mesh.make_peers(guest)
    mesh.set_range(guest, LINE)
    guest.run(
        "useradd -m -s /bin/bash pi; echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi; "
        "sudo -u pi ssh-keygen -q -t ed25519 -N '' -f /home/pi/.ssh/id_ed25519; "
        "cd /home/pi/.ssh; cp -p id_ed25519.pub authorized_keys; "
        "echo StrictHostKeyChecking accept-new > config; "
        "mkdir /var/fleet; mount -t tmpfs -o size=600M layers /var/fleet"
    )
    guest.run("dpkg --install /share/released.deb", INSTALL_TIMEOUT)
    for name in ADDRESS:
        guest.run(f"mkdir -p /var/fleet/{name}/{{upper,work,root}}")
        guest.run(f"ip -n {name} link set wlan{mesh.RADIOS[name]} name wlan0")
        power_on(guest, name)
    guest.run(on("a", "dsdvctl setup --country GB --bssid 02:00:00:00:00:aa"), 900)
    for name in "bc":
        guest.run(f"{on('a', 'dsdvctl invite')} | {on(name, 'dsdvctl join --yes')}", 900)
    wait_whole(guest)


def add_packages(package, share):
    when = 'os.path.exists("/run/dsdvd/mute") and sys.argv[0] == "/usr/bin/dsdvd"'
    packages.later_package(package, share / "sometimes-mute", MUTE.format(when=when))


STEPS = [released_fleet]
