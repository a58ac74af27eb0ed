"""Steps that put the installed service through restarts, freezes and reboots."""

import time

from tests.guest import mesh
from tests.guest.mesh import ADDRESS, flowing, main_pid, service

CONFIG = "/etc/dsdvd/dsdvd.toml"
OUR_ROUTES = "ip route show proto 169"


def multi_hop(guest):
    """a reaches c through the node, over keyed 802.11 ad-hoc links"""
    mesh.start_peers(guest)
    assert mesh.next_hop(guest, "a", "c") == mesh.next_hop(guest, "c", "a") == "node"
    guest.run(mesh.on("a", f"ping -n -c3 -s 4000 -w 60 {ADDRESS['c']}"))
    # Without the node there is no way across, so the radios are truly out of each other's range.
    guest.run("systemctl stop dsdvd")
    assert guest.run(OUR_ROUTES) == "", "a stop left routes behind"
    assert guest.run("sysctl -n net.ipv4.conf.wlan0.forwarding") == "0"
    guest.refuse(mesh.on("a", f"ping -n -c3 -w5 {ADDRESS['c']}"), " 0 received")
    guest.run("systemctl start dsdvd")
    mesh.wait_for_two_hops(guest)


def sandbox(guest):
    """the daemon is unprivileged, and its group may use dsdvctl but not read the key"""
    status = guest.run(f"cat /proc/{main_pid(guest)}/status")
    assert "Uid:\t0" not in status and "CapEff:\t0000000000003400" in status, status
    assert guest.run("sysctl -n net.ipv4.conf.wlan0.send_redirects") == "0"
    guest.refuse("sudo -u pi dsdvctl show routes", "no permission")
    guest.run("usermod -aG dsdvd pi")
    assert ADDRESS["c"] in guest.run("sudo -u pi dsdvctl show routes")
    guest.refuse("sudo -u pi cat /etc/dsdvd/mesh.key", "Permission denied")
    return guest.run("systemd-analyze security dsdvd | grep -o 'exposure level.*[0-9]'")


def journal_and_reload(guest):
    """a bad reload fails and is logged above info, and the same daemon carries on"""
    before = main_pid(guest)
    guest.run(f"cp {CONFIG} /run/config; echo 'misspelt = 1' >> {CONFIG}")
    guest.refuse("systemctl reload dsdvd", "failed")
    guest.run(f"cp /run/config {CONFIG}; systemctl reload dsdvd")
    assert main_pid(guest) == before
    journal = f"journalctl -b -o cat _PID={before}"
    assert "misspelt" in guest.run(f"{journal} -p warning")
    assert "ready" in guest.run(f"{journal} -p info..info")
    guest.run(f"! {journal} | grep '^<[0-7]>'")


def packet_queue(guest):
    """pings to a node that is still away are held, and answered when it comes"""
    ping = f"ping -n -c3 -i0.2 -W60 {ADDRESS['b']}"
    guest.run(f"{ping} > /run/held 2>&1 &")
    guest.until(f"dsdvctl show queue | grep -q {ADDRESS['b']}", 60)
    mesh.set_range(guest, mesh.RING)
    guest.until("grep -q transmitted /run/held")
    guest.run("grep '3 packets transmitted, 3 received' /run/held || ! cat /run/held")
    mesh.set_range(guest, mesh.LINE)
    guest.until(f'test -z "$(ip route show {ADDRESS["b"]})"')


def restart(guest):
    """systemctl restart loses nothing"""
    with flowing(guest) as flow:
        for _ in range(3):
            before = main_pid(guest)
            guest.run("systemctl restart dsdvd")
            assert main_pid(guest) != before
            flow.more_replies(100)
    return flow.assert_lossless()


def _wait_for_successor(guest, pid):
    changed = f"[ $(systemctl show --value -p MainPID dsdvd) != {pid} ]"
    guest.until(f"{changed} && systemctl -q is-active dsdvd")


def watchdog(guest):
    """a frozen daemon is replaced"""
    frozen = main_pid(guest)
    with flowing(guest) as flow:
        started = time.monotonic()
        guest.run(f"kill -STOP {frozen}")
        _wait_for_successor(guest, frozen)
        took = time.monotonic() - started
    guest.run("journalctl -b -u dsdvd | grep 'Watchdog timeout'")
    return f"serving again after {took:.0f} s; {flow.lost} of {max(flow.replies)} pings lost"


def never_gives_up(guest):
    """after failing more often than systemd's usual limit allows, it still comes back"""
    assert service(guest, "StartLimitIntervalUSec") == "0"
    target = int(service(guest, "NRestarts")) + 7
    guest.run(f"mv {CONFIG} /run/config; kill -KILL {main_pid(guest)}")
    guest.until(f"[ $(systemctl show --value -p NRestarts dsdvd) -ge {target} ]")
    guest.run(f"mv /run/config {CONFIG}")
    guest.until("systemctl -q is-active dsdvd")
    mesh.wait_for_two_hops(guest)


def netplan(guest):
    """netplan, as cloud-init would have it, writes a profile for the radio, and loses"""
    plan = "network: {version: 2, renderer: NetworkManager, wifis: {wlan0: "
    plan += "{dhcp4: true, access-points: {home: {}}}}}"
    guest.run(f"umask 077; echo '{plan}' > /etc/netplan/50-cloud-init.yaml; netplan generate")
    guest.run("systemctl restart NetworkManager; nm-online --wait-for-startup --timeout=120")
    assert "netplan-wlan0-home" in guest.run("nmcli connection")
    assert "unmanaged" in guest.run("nmcli -g GENERAL.STATE device show wlan0")
    mesh.wait_for_two_hops(guest)


def reboot(guest):
    """after a reboot the node is back in the cell, though its old network is saved too"""
    checks = int(guest.run("wc -l < /var/log/radio-checked"))
    mesh.reboot(guest)
    mesh.assert_in_cell(guest)
    assert int(guest.run("wc -l < /var/log/radio-checked")) == checks + 1
    assert "unmanaged" in guest.run("nmcli -g GENERAL.STATE device show wlan0")
    assert service(guest, "NRestarts") == "0"
    guest.run("rm -f /etc/netplan/*.yaml /run/NetworkManager/system-connections/netplan-*")
    memory = int(guest.run(f"awk '/VmRSS/ {{print $2}}' /proc/{main_pid(guest)}/status")) / 1024
    system = guest.run("python3 --version; uname -mr").replace("\n", ", Linux ")
    return f"the daemon takes {memory:.1f} MB ({system})"
