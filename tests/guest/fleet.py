"""Steps on a whole mesh. Each node is a container, with its own radio, systemd, dpkg and sshd.

a ---- b ---- c        The owner works on a.
"""

import shlex
import subprocess

from tests.guest import mesh
from tests.guest.mesh import INSTALL_TIMEOUT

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
_PATIENT = """cd /etc/systemd/system; mkdir -p dsdvd.service.d dsdvd-firewall.service.d
printf '%s\\n' [Service] TimeoutStartSec=15min > dsdvd-firewall.service.d/slow.conf
printf '%s\\n' [Service] TimeoutStartSec=15min WatchdogSec=5min > dsdvd.service.d/slow.conf"""


def on(name, command):
    init = f"$(pgrep -P $(systemctl show --value -p MainPID fleet-{name}))"
    return f"nsenter --all --target {init} bash -ec {shlex.quote(command)}"


def until(guest, name, condition):
    """Seldom, since each look costs the nodes emulated time."""
    guest.run(f"until {on(name, condition)} >/dev/null 2>&1; do sleep 5; done", INSTALL_TIMEOUT)


def power_on(guest, name):
    guest.run(
        f"systemd-run --collect --unit fleet-{name} -p Delegate=yes -p KillSignal=SIGKILL "
        f"nsenter --net=/run/netns/{name} unshare --fork --pid --mount --uts --ipc --cgroup "
        f"/share/container {name}"
    )
    until(guest, name, "systemctl is-active multi-user.target")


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
        until(guest, "a", f"ping -n -c1 -W5 {ADDRESS[name]}")


def released_fleet(guest):
    """three nodes of release 1.1.0, installed by plain dpkg, boot"""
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


def released_mesh(guest):
    """they make a mesh"""
    for name in ADDRESS:  # Three nodes share one emulated core.
        guest.run(on(name, _PATIENT))
    guest.run(on("a", "dsdvctl setup --country GB --bssid 02:00:00:00:00:aa"), 900)
    for name in "bc":
        guest.run(f"{on('a', 'dsdvctl invite')} | {on(name, 'dsdvctl join --yes')}", 900)
    wait_whole(guest)


def add_packages(package, share):
    """With bytecode, which would take each node a quarter of an hour to make."""
    tree = share / "sometimes-mute"
    subprocess.run(["dpkg-deb", "--raw-extract", package, tree], check=True)
    when = 'os.path.exists("/run/dsdvd/mute") and sys.argv[0] == "/usr/bin/dsdvd"'
    with (tree / "usr/share/dsdvd/dsdvd/__init__.py").open("a") as file:
        file.write(MUTE.format(when=when))
    subprocess.run(["/usr/bin/python3", "-m", "compileall", "-q", tree / "usr"], check=True)
    build = ["dpkg-deb", "--root-owner-group", "-Zgzip", "-z1", "--build", tree, share / "new.deb"]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)


def _has_upgrade(guest):
    test = "test -d /usr/share/dsdvd/dsdvd/upgrade; dpkg -l dsdvd | grep ^ii"
    return [name for name in ADDRESS if not guest.attempt(on(name, test))[0]]


def _as_owner(guest, command):
    return guest.attempt(on("a", f"cd /home/pi; sudo -u pi sudo {command}"), 3 * INSTALL_TIMEOUT)


def broken_in_the_middle(guest):
    """--all, run from the unpacked package, stops at a node where it is mute, which goes back"""
    guest.run(on("b", "touch /run/dsdvd/mute"))
    command = "/share/sometimes-mute/usr/bin/dsdvctl upgrade /share/new.deb --all"
    status, said = _as_owner(guest, command)
    assert status == 1 and "so 1.1.0 is back" in said and "with 1 of 3 done" in said, said
    assert said.count("Watching it") == 2, f"b did not get as far as being judged:\n{said}"
    assert _has_upgrade(guest) == ["a"]
    guest.run(on("b", "rm /run/dsdvd/mute; test ! -e /var/lib/dsdvd-upgrade; dpkg --audit"))
    wait_whole(guest)
    return said


def upgrade_the_rest(guest):
    """run again, it passes over the node that has the package"""
    status, said = _as_owner(guest, "dsdvctl upgrade /share/new.deb --all")
    assert status == 0 and said.count("already") == 1, said
    assert _has_upgrade(guest) == [*ADDRESS]
    return said


def private_mesh(guest):
    """they start afresh as a private mesh, with no fixed BSSID"""
    for name in ADDRESS:
        forget = "rm -r /etc/dsdvd /var/lib/dsdvd"
        guest.run(on(name, f"systemctl stop dsdvd dsdvd-cell-wlan0; {forget}"), 900)
    guest.run(on("a", "dsdvctl setup --private --country GB --yes"), INSTALL_TIMEOUT)
    for name in "bc":
        join = on(name, "dsdvctl join --yes --wait 0")
        guest.run(f"{on('a', 'dsdvctl invite')} | {join}", INSTALL_TIMEOUT)
    wait_whole(guest)


def _wait_on_channel(guest, channel, names):
    """On the air, and for the next boot."""
    for name in names:
        saved = f"grep -x 'channel = {channel}' /etc/dsdvd/cells.toml"
        until(guest, name, f"{saved}; iw dev wlan0 info | grep 'channel {channel} '")


def move_with_one_off(guest):
    """the mesh moves while c is off, and c finds it when it returns"""
    power_off(guest, "c")
    until(guest, "a", f'test -z "$(ip route show {ADDRESS["c"]} table all type unicast)"')
    status, said = _as_owner(guest, "dsdvctl channel 6 --yes --wait 480")
    assert status == 0 and f"Not heard:\n  {ADDRESS['c']}" in said, said
    _wait_on_channel(guest, 6, "ab")
    power_on(guest, "c")
    _wait_on_channel(guest, 6, "c")
    wait_whole(guest)
    return said


def move_that_goes_back(guest):
    """a cannot hear b on the new channel, so b and c come back together, unasked"""
    move = on("a", "dsdvctl channel 11 --wait 180")
    guest.run(f"{{ {move} || true; touch /run/move.ended; }} >/run/move.log 2>&1 &")
    # Watched from outside the node, which is quick enough to part them before they meet there.
    moved = mesh.on("b", "iw dev wlan0 info | grep -q 'channel 11 '")
    guest.until(f"test -e /run/move.ended || {moved}", INSTALL_TIMEOUT)
    mesh.set_range(guest, LINE[1:])
    assert "Switching" in (said := guest.run("cat /run/move.log")), said
    until(guest, "c", "iw dev wlan0 info | grep 'channel 11 '")
    _wait_on_channel(guest, 6, "abc")
    mesh.set_range(guest, LINE)
    wait_whole(guest)
    said = guest.run("cat /run/move.log")
    assert "was not whole on channel 11" in said, said
    return said


STEPS = [
    released_fleet,
    released_mesh,
    broken_in_the_middle,
    upgrade_the_rest,
    private_mesh,
    move_with_one_off,
    move_that_goes_back,
]
