"""Steps that run the installer on the radio: from home Wi-Fi into the cell, and out again."""

import shlex

from dsdvd.install.cell import default_bssid
from tests.guest import mesh
from tests.guest.mesh import CELL, INSTALL, INSTALL_TIMEOUT

HOME = "192.168.7"
SSH = "ip netns exec a ssh -o StrictHostKeyChecking=no -o BatchMode=yes -o ServerAliveInterval=10"


def over_ssh(command, address=f"{HOME}.2"):
    return f"{SSH} pi@{address} {shlex.quote(command)}"


def start_access_point(guest):
    network = ["network={", 'ssid="home"', "mode=2", "frequency=2437", "key_mgmt=NONE", "}"]
    guest.run(f"printf '%s\\n' {shlex.join(network)} > /run/ap.conf")
    guest.run(
        "systemd-run --collect --unit ap -p NetworkNamespacePath=/run/netns/a "
        "wpa_supplicant -i wlan1 -c /run/ap.conf"
    )
    guest.run(f"ip -n a address add {HOME}.1/24 dev wlan1")


def assert_in_cell(guest, ssid="dsdvd", shown="dsdvd"):
    guest.until(f"iw dev wlan0 link | grep -q 'Joined IBSS {default_bssid(ssid)}'")
    assert "channel 1 " in guest.run("iw dev wlan0 info")
    assert f"SSID: {shown}" in guest.run("iw dev wlan0 link")
    assert "country GB" in guest.run("iw reg get")
    assert guest.run("iw dev wlan0 get power_save") == "Power save: off"
    assert "yes" not in guest.run("rfkill list")


def home_wifi(guest):
    """the node starts as a Wi-Fi client, with its owner coming in by SSH"""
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


def lock_out_refused(guest):
    """under SSH, tmux and sudo, the installer will not take the radio away unasked"""
    job = f"sudo {INSTALL} --wheels /share/wheels {CELL}; echo status=$?; sleep 600"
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
    plan = guest.run(over_ssh(f"{INSTALL} --wheels /share/wheels {CELL} --dry-run"))
    assert "may lock you out" in plan and "would run nmcli" in plan, plan
    guest.run("test ! -e /opt/dsdvd; test ! -e /etc/dsdvd; iw dev wlan0 link | grep 'SSID: home'")


def install_without_cell(guest):
    """a plain install starts the service, and the owner's LAN still reaches the node"""
    guest.run(f"{INSTALL} --wheels /share/wheels", INSTALL_TIMEOUT)
    guest.run(
        "systemctl is-active dsdvd; man -w dsdvd dsdvctl; cp -aL /opt/dsdvd/current /opt/peer"
    )
    guest.run(over_ssh("dsdvd --version"))


def failed_cell_undone(guest):
    """when the cell cannot start, the radio goes back to the owner's network"""
    forbidden = f"{CELL} --country US --channel 13"
    command = f"{INSTALL} --wheels /share/wheels {forbidden} --yes"
    guest.refuse(command, "did not join the cell", INSTALL_TIMEOUT)
    guest.until(over_ssh("systemctl is-active dsdvd"))
    assert "country US" not in guest.run("iw reg get")
    assert "dsdvd" not in guest.run("nmcli connection; ls /etc/systemd/system | grep cell || true")


def install_over_ssh(guest):
    """with --yes it finishes the job through NetworkManager, though the login is cut"""
    job = f"sudo {INSTALL} --wheels /share/wheels {CELL} --new-key --yes"
    client = guest.run(
        f"{over_ssh(job).replace(' ssh ', ' ssh -tt ')} >/run/ssh.log 2>&1 & echo $!"
    )
    guest.until("test -e /etc/dsdvd/mesh.key", INSTALL_TIMEOUT)
    guest.until("iw dev wlan0 info | grep -q 'type IBSS'")
    # What sshd does once it notices: the terminal goes, and with it comes SIGHUP.
    guest.run(f"kill {client} $(pgrep -u pi -x sshd) || true")
    guest.run("flock /run/dsdvd-install.lock systemctl stop ap")
    assert_in_cell(guest)
    assert guest.run("nmcli -g GENERAL.CONNECTION device show wlan0") == "dsdvd-wlan0"
    assert guest.run("ls /opt/dsdvd/releases") == "2"


def plain_iw(guest):
    """without NetworkManager the cell is made with iw, from a blocked radio, and survives a boot"""
    guest.run("systemctl mask --now NetworkManager wpa_supplicant; ip link set wlan0 down")
    guest.run("iw dev wlan0 set type managed; iw dev wlan0 set power_save on; iw reg set 00")
    guest.run(mesh.BLOCK_RADIO)
    awkward = "a b;$HOME %n \"é'"
    install = f"{INSTALL} --wheels /share/newer {CELL}"
    guest.run(f"{install} --ssid {shlex.quote(awkward)}", INSTALL_TIMEOUT)
    assert_in_cell(guest, awkward, shown=awkward.replace("é", r"\xc3\xa9"))
    guest.run(install, INSTALL_TIMEOUT)
    mesh.reboot(guest)
    assert_in_cell(guest)


def uninstall(guest):
    """uninstalling asks first, restores the host and its home Wi-Fi, and keeps the key"""
    command = f"sudo {INSTALL} --uninstall"
    guest.refuse(over_ssh(command, mesh.ADDRESS["node"]), "may lock you out")
    guest.run("systemctl stop peer-a peer-b peer-c")
    guest.run(command)
    assert (
        guest.run("ip route show table all proto 169; systemctl list-units --no-legend 'dsdvd*'")
        == ""
    )
    assert guest.run("sysctl -n net.ipv4.conf.wlan0.forwarding") == "0"
    guest.run("test ! -e /opt/dsdvd; test ! -e /sys/class/net/dsdv0; test -s /etc/dsdvd/mesh.key")
    guest.run(f"{command} --purge")
    left = guest.run(
        "find /etc /opt/ /usr/local /var/lib -path /opt/peer -prune -o -name '*dsdv*' -print"
    )
    assert left == "", left
    start_access_point(guest)
    guest.run("systemctl unmask NetworkManager wpa_supplicant; systemctl start NetworkManager")
    guest.until(over_ssh("true"))
