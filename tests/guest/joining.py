"""Steps that take the radio from home Wi-Fi into the cell, in each way, and out again."""

import shlex
import time

from tests.guest import faults, mesh
from tests.guest.mesh import ADDRESS, INSTALL, INSTALL_TIMEOUT

HOME = "192.168.7"
SSH = "ip netns exec a ssh -o StrictHostKeyChecking=no -o BatchMode=yes -o ServerAliveInterval=10"
INVITATION = "/home/pi/invitation"
IDLE = "flock /run/dsdvd-install.lock true"


def over_ssh(command, address=f"{HOME}.2"):
    return f"{SSH} pi@{address} {shlex.quote(command)}"


def start_access_point(guest):
    network = ["network={", 'ssid="home"', "mode=2", "frequency=2437", "key_mgmt=NONE", "}"]
    guest.run(f"printf '%s\\n' {shlex.join(network)} > /run/ap.conf")
    guest.run(
        "systemd-run --collect --unit ap -p NetworkNamespacePath=/run/netns/a "
        "wpa_supplicant -i wlan1 -c /run/ap.conf"
    )
    guest.run(f"ip -n a address flush dev wlan1; ip -n a address add {HOME}.1/24 dev wlan1")


def assert_at_home(guest):
    guest.until(f"ip netns exec a ping -c1 -W1 {HOME}.2 && {over_ssh('true')}")
    left = guest.run("ls /etc/systemd/system /etc/NetworkManager/conf.d")
    assert "dsdvd-cell" not in left and "zz-dsdvd" not in left, left
    guest.run("! systemctl is-active dsdvd && ! systemctl is-enabled dsdvd")


def _losing_the_login(guest, command):
    """Runs it over SSH until the radio has gone, and returns what had been printed by then."""
    login = over_ssh(command).replace(" ssh ", " ssh -tt ")
    client = guest.run(f"{login} >/run/ssh.log 2>&1 & echo $!")
    guest.until("iw dev wlan0 info | grep -q 'type IBSS'")
    # What sshd does once it notices: the terminal goes, and with it comes SIGHUP.
    guest.run(f"kill {client} $(pgrep -u pi sshd) || true")
    return guest.run("cat /run/ssh.log")


def home_wifi(guest):
    """the node starts as a Wi-Fi client with a P2P device, and its owner comes in by SSH"""
    mesh.make_peers(guest)
    start_access_point(guest)
    guest.run(
        "useradd -m -s /bin/bash pi; echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi; "
        "ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519; "
        "install -D -o pi /root/.ssh/id_ed25519.pub /home/pi/.ssh/authorized_keys"
    )
    guest.run(
        "nmcli connection add type wifi con-name home ifname wlan0 ssid home wifi.powersave 3 "
        f"ipv4.method manual ipv4.addresses {HOME}.2/24 ipv6.method disabled"
    )
    guest.until(over_ssh("true"))
    guest.refuse("iw dev wlan0 set type ibss", "busy")
    held = guest.run("cat /var/log/radio-held; rm /var/log/radio-held")
    assert "P2P-device" in held and "/Interfaces/" in held, held


def held_radio(guest):
    """the doctor names the P2P device and the supplicant"""
    assert {"p2p", "supplicant"} <= (found := faults.complaints(guest)), found


def lock_out_refused(guest):
    """under SSH, tmux and sudo, set-up will not take the radio away unasked"""
    job = "sudo dsdvctl setup --country GB; echo status=$?; sleep 600"
    screen = "tmux capture-pane -p -J"
    shown = guest.run(
        over_ssh(
            f"tmux new-session -d {shlex.quote(job)}; "
            f"until {screen} | grep -q -e 'Type yes' -e status=; do sleep 1; done; "
            "tmux send-keys no Enter; "
            f"until {screen} | grep -q status=; do sleep 1; done; {screen}; tmux kill-server"
        )
    )
    assert f"{HOME}.1 is connected to port 22" in shown and "status=1" in shown, shown
    plan = guest.run(over_ssh("dsdvctl setup --country GB --dry-run"))
    assert "may lock you out" in plan and "would write /etc/dsdvd/mesh.key" in plan, plan
    guest.run("test ! -e /etc/dsdvd; iw dev wlan0 link | grep 'SSID: home'")


def failed_cell_undone(guest):
    """when the cell cannot start, the radio goes back to the owner's network"""
    guest.refuse("dsdvctl setup --country US --channel 13 --yes", "did not join the cell")
    assert_at_home(guest)
    assert "country US" not in guest.run("iw reg get")
    assert guest.run("ls -A /etc/dsdvd") == ""


def first_node(guest):
    """setup starts a mesh though the login is cut, invites, and changes only what is named"""
    shown = _losing_the_login(guest, "sudo dsdvctl setup --country GB --invite 1 --yes")
    assert f"will be {ADDRESS['a']}. It is a secret" in shown and "\ndsdvd1-" in shown, shown
    guest.run(
        f"{IDLE}; cp /etc/dsdvd/mesh.key /opt/peer/key; "
        "iw dev wlan0 info | sed -n 's/^.ssid //p' > /opt/peer/ssid"
    )
    mesh.assert_in_cell(guest)
    assert "10.77.0.1/16" in guest.run("ip address show wlan0")
    for name in ("b", "c", "node"):
        assert f"will be {ADDRESS[name]}." in guest.run(f"dsdvctl invite > {INVITATION}")
    kept = "cat /etc/dsdvd/dsdvd.toml /etc/dsdvd/mesh.key; systemctl show -p MainPID dsdvd"
    before = guest.run(kept)
    guest.run("dsdvctl setup --channel 6")
    mesh.assert_in_cell(guest, channel=6)
    assert guest.run(kept) == before


def leave(guest):
    """leave gives the radio back to NetworkManager"""
    guest.run("dsdvctl leave")
    assert_at_home(guest)
    guest.run("rm -r /etc/dsdvd /var/lib/dsdvd")


def lonely_join(guest):
    """a node that joins over its only link and meets nobody goes back"""
    began = time.monotonic()
    _losing_the_login(guest, f"sudo dsdvctl join --wait 20 --yes < {INVITATION}")
    assert_at_home(guest)
    guest.run(IDLE)
    assert guest.run("ls -A /etc/dsdvd") == ""
    return f"back after {time.monotonic() - began:.0f} s, with --wait 20"


def interrupted_join(guest):
    """it also goes back if the command is killed, or the power fails, while it waits"""
    command = f"dsdvctl join {INVITATION} --yes > /run/join.log 2>&1 & echo $!"
    for power_fails in (False, True):
        pid = guest.run(command)
        guest.until("grep -q Waiting /run/join.log")
        if power_fails:
            guest.reboot("sh -c 'sync; echo b > /proc/sysrq-trigger'")
            mesh.make_peers(guest)
            start_access_point(guest)
        else:
            guest.run(f"kill -KILL {pid}")
        guest.until("test ! -e /etc/dsdvd/undo.json")
        assert_at_home(guest)
        assert guest.run(f"{IDLE}; ls -A /etc/dsdvd") == ""


def join(guest):
    """join, with no BSSID given, meets a neighbour, and stays"""
    mesh.join_peer(guest, "c")
    mesh.start_peer(guest, "c")
    _losing_the_login(guest, f"sudo dsdvctl join --yes {INVITATION}")
    # A short scan can miss a cell. Real radios then merge by the age of their beacons' clocks, but
    # simulated ones share a clock, so the peer is moved.
    if missed := (bssid := mesh.bssid_of(guest, "node")) != mesh.bssid_of(guest, "c"):
        mesh.join_peer(guest, "c", bssid)
    guest.run(f"{IDLE}; test ! -e /etc/dsdvd/undo.json")
    mesh.assert_in_cell(guest)
    assert mesh.next_hop(guest, "node", "c") == "c"
    return (
        "its scan missed the cell, so the peer was moved" if missed else "its scan found the cell"
    )


def card(guest):
    """a file saved by Notepad on the boot partition joins the node at boot, and is wiped"""
    guest.run(INSTALL.format("package"), INSTALL_TIMEOUT)
    guest.run(
        f"sed 's/$/\\r/' {INVITATION} | iconv -t UTF-16 > /boot/firmware/DSDVD-INVITE.TXT.txt"
    )
    secret = f"cut -c 20-60 {INVITATION} | grep -qFf - <(tr -d '\\0' < /var/card.img)"
    guest.run(f"sync; {secret}")
    mesh.reboot(guest)
    guest.until("test -e /boot/firmware/dsdvd-outcome.txt")
    outcome = guest.run("cat /boot/firmware/dsdvd-outcome.txt")
    assert f"This node is {ADDRESS['node']}" in outcome, outcome
    assert guest.run("ls -A /boot/firmware") == "dsdvd-outcome.txt"
    guest.run(f"sync; ! ({secret})")
    mesh.assert_in_cell(guest)


def plain_iw(guest):
    """without NetworkManager it works alike, from a blocked radio and with an awkward SSID"""
    guest.run("systemctl mask --now NetworkManager wpa_supplicant; systemctl stop dsdvd-cell-wlan0")
    guest.run(f"iw dev wlan0 set power_save on; iw reg set 00; {mesh.BLOCK_RADIO}")
    awkward = "a b;$HOME %n \"é'"
    guest.run(f"/opt/venv/bin/dsdvctl setup --ssid {shlex.quote(awkward)}")
    mesh.assert_in_cell(guest, awkward.replace("é", r"\xc3\xa9"))
