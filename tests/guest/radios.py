"""Steps that take the cell from under a running node, which must mend it with no help."""

import time

from tests.guest import joining, mesh
from tests.guest.mesh import ADDRESS, INSTALL, INSTALL_TIMEOUT, flowing

JOINS = "dmesg | grep -c 'wlan0: .*IBSS'"
PHY = "cat /sys/class/net/wlan0/phy80211/name"
PLAN = "network: {{version: 2, renderer: {}, wifis: {{wlan0: {{addresses: [{}.2/24], "
PLAN += "optional: true, access-points: {{home: {{}}}}}}}}}}"
SWAP = "ip link set wlan0 name x; ip link set wlan1 name wlan0; ip link set x name wlan1"
HIGH, LOW = "fe:00:00:00:00:01", "02:00:00:00:00:01"


def _mended(guest, fault):
    guest.run(fault)
    began = time.monotonic()
    mesh.wait_for_two_hops(guest)
    took = time.monotonic() - began
    mesh.assert_in_cell(guest)
    return f"{took:.0f} s"


def _write_plan(guest, renderer):
    plan = PLAN.format(renderer, joining.HOME)
    guest.run(f"umask 077; echo '{plan}' > /etc/netplan/50-cloud-init.yaml")


def _move_peers(guest, names, bssid, frequency=2412):
    for name in names:
        radio = mesh.on(name, f"iw dev wlan{mesh.RADIOS[name]} ibss")
        guest.run(f'{radio} leave; {radio} join "$(cat /opt/peer/ssid)" {frequency} {bssid}')


def undisturbed(guest):
    """the cell uses 802.11n, and its watch leaves a node that works alone"""
    guest.run("systemctl is-active dsdvd-radio@wlan0")
    assert "width: 20 MHz," in guest.run("iw dev wlan0 info")
    joins = guest.run(JOINS)
    with flowing(guest) as flow:
        guest.run("systemctl restart dsdvd-radio@wlan0")
        flow.more_replies(900)
    assert guest.run(JOINS) == joins
    return flow.assert_lossless()


def mending(guest):
    """with no Python to be had, the cell comes back from rfkill and a lost mode or carrier"""
    faults = {
        "rfkill": f"{mesh.BLOCK_RADIO}; sleep 1; rfkill unblock all",
        "left blocked": mesh.BLOCK_RADIO,
        "mode": "ip link set wlan0 down; iw dev wlan0 set type managed; ip link set wlan0 up",
        "carrier": "iw dev wlan0 ibss leave",
    }
    guest.run("mv /usr/bin/python3 /usr/bin/python3.away")
    try:
        # The watch backs off from a fault that returns at once.
        return ", ".join(f"{k} {_mended(guest, f'sleep 35; {v}')}" for k, v in faults.items())
    finally:
        guest.run("mv /usr/bin/python3.away /usr/bin/python3")


def netplan_apply(guest):
    """`netplan apply` flushes the radio's addresses, and they come back"""
    _write_plan(guest, "NetworkManager")
    took = _mended(guest, "netplan apply")
    guest.run("journalctl -b -u dsdvd-radio@wlan0 | grep 'lost its address'")
    guest.run("rm /etc/netplan/*.yaml /run/NetworkManager/system-connections/netplan-*")
    return f"routing again {took} after it ended"


def split_cell(guest):
    """two cells become one: the node moves to the lower BSSID, and its neighbour's watch follows"""
    state = f"echo {ADDRESS['a']}/16 GB 2412 - 0 0 | cat - /opt/peer/ssid > /run/dsdvd-cell/wlan1"
    watch = f"mount -t tmpfs own /run/dsdvd-cell; {state}; exec /usr/libexec/dsdvd/watch wlan1"
    guest.run(f"systemd-run --collect --unit watch-a ip netns exec a sh -ec '{watch}'")
    _move_peers(guest, "bc", f"fixed-freq {LOW}")
    began = time.monotonic()
    mesh.wait_for_two_hops(guest)
    took = time.monotonic() - began
    guest.run("systemctl stop watch-a")
    assert mesh.bssid_of(guest, "node") == mesh.bssid_of(guest, "a") == LOW
    return f"routing again after {took:.0f} s"


def lone_node(guest):
    """a node whose mesh has gone to another channel finds it there, and the doctor says so"""
    _move_peers(guest, "abc", f"fixed-freq {HIGH}", 2462)
    began = time.monotonic()
    mesh.wait_for_two_hops(guest)
    took = time.monotonic() - began
    assert "--channel 11" in guest.attempt("dsdvctl doctor wlan0")[1]
    _move_peers(guest, "abc", f"fixed-freq {HIGH}")
    guest.run("/usr/libexec/dsdvd/cell tune wlan0 2412")
    mesh.wait_for_two_hops(guest)
    guest.refuse("/usr/libexec/dsdvd/cell tune wlan0 2484", "could not start")
    mesh.wait_for_two_hops(guest)
    return f"routing again after {took:.0f} s"


def swapped_radios(guest):
    """the kernel numbers two radios the other way round, and NetworkManager's switch is off"""
    guest.run(
        "printf '%s\\n' [Unit] DefaultDependencies=no After=systemd-modules-load.service "
        f"Before=systemd-udevd.service [Service] Type=oneshot RemainAfterExit=yes "
        f"'ExecStart=sh -ec \"{SWAP}\"' "
        "[Install] WantedBy=sysinit.target > /etc/systemd/system/swap.service; "
        "systemctl enable swap; systemctl stop NetworkManager; "
        "printf '%s\\n' [main] WirelessEnabled=false > /var/lib/NetworkManager/NetworkManager.state"
    )
    mesh.reboot(guest)
    guest.run("journalctl -b -u 'dsdvd-names@*' | grep renaming; systemctl disable swap")
    assert guest.run(PHY) == "phy0"
    assert guest.run("nmcli radio wifi") == "enabled"
    mesh.assert_in_cell(guest)


def from_last_release(guest):
    """a node that release 1.1.0 set up is watched after an upgrade, which leaves its cell be"""
    guest.run("dpkg --install /share/released.deb", INSTALL_TIMEOUT)
    guest.run("! systemctl is-active dsdvd-radio@wlan0; rm -r /var/lib/dsdvd-radio")
    guest.run("systemctl stop dsdvd-cell-wlan0; dsdvctl setup --yes")
    mesh.start_peers(guest)
    joins = guest.run(JOINS)
    guest.run(INSTALL.format("package"), INSTALL_TIMEOUT)
    guest.until("grep -q ^wlan0 /var/lib/dsdvd-radio/names")
    assert guest.run(JOINS) == joins
    return f"back from rfkill in {_mended(guest, mesh.BLOCK_RADIO)}"


def networkd(guest):
    """as on Ubuntu Server: join takes the radio from netplan and networkd, and gives it back"""
    guest.run("systemctl stop 'peer-*'; dsdvctl leave --yes; rm -r /etc/dsdvd /var/lib/dsdvd")
    guest.run("systemctl mask --now NetworkManager; systemctl enable --now systemd-networkd")
    _write_plan(guest, "networkd")
    joining.start_access_point(guest)
    guest.run("netplan apply")
    joining.assert_at_home(guest)
    joining.lonely_join(guest)
    joining.join(guest)
    mesh.start_peers(guest)
    with flowing(guest) as flow:
        guest.run("netplan apply")
    mesh.reboot(guest)
    assert guest.run("ip -br -4 address show wlan0").split()[2:] == [f"{ADDRESS['node']}/16"]
    guest.run("! systemctl is-active netplan-wpa-wlan0; systemctl stop 'peer-*'")
    joining.start_access_point(guest)
    guest.run("dsdvctl leave --yes")
    joining.assert_at_home(guest)
    guest.run("dsdvctl setup --yes")
    mesh.start_peers(guest)
    return f"during `netplan apply`, {flow.assert_lossless()}"


STEPS = [undisturbed, mending, netplan_apply, split_cell, lone_node, swapped_radios]
STEPS += [from_last_release, networkd]
