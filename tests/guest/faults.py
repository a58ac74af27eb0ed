"""Steps that break the radios, and that try the less common features inside the sandbox."""

import contextlib
import json

from tests.guest import mesh
from tests.guest.lifecycle import CONFIG
from tests.guest.mesh import ADDRESS, flowing


def radio_leaves(guest):
    """when the next hop's radio goes out of range, the kernel's probes find it out"""
    mesh.set_range(guest, mesh.RING)
    gaps = []
    for _ in range(3):
        for name in "ac":
            guest.until(mesh.on(name, f"ping -n -c1 -W2 {ADDRESS['b']} | grep -q ttl=64"))
            guest.until(
                f"ip route show {ADDRESS[name]} | grep -qv 'via 10.77.0.[^{ADDRESS[name][-1]}]'"
            )
        with flowing(guest, "node", "b") as flow:
            gone = mesh.next_hop(guest, "node", "b")
            mesh.set_range(guest, [link for link in mesh.RING if gone not in link])
        assert mesh.next_hop(guest, "node", "b") == ({"a", "c"} - {gone}).pop()
        gaps.append(flow.longest_gap)
        mesh.set_range(guest, mesh.RING)
    mesh.set_range(guest, mesh.LINE)
    # Missed hellos alone would take well over 10 s.
    assert min(gaps) < 5, gaps
    return "outages of " + ", ".join(f"{gap:.1f} s" for gap in gaps)


@contextlib.contextmanager
def _reconfigured(guest, config, peer_options):
    def restart_all(*options):
        guest.run("systemctl stop dsdvd peer-a peer-c; systemctl start dsdvd")
        for name in "ac":
            mesh.start_peer(guest, name, *options)

    guest.run(f"cp {CONFIG} /run/config; printf '%s' '{config}' > {CONFIG}")
    restart_all(peer_options)
    yield
    guest.run(f"cp /run/config {CONFIG}")
    restart_all()
    mesh.wait_for_two_hops(guest)


def _ipv6_addresses(guest, verb):
    for name in ("a", "node", "c"):
        index = mesh.RADIOS[name]
        guest.run(mesh.on(name, f"ip address {verb} fd42::{index + 1}/64 dev wlan{index}"))


def ipv6(guest):
    """IPv6 is forwarded under the sandbox"""
    _ipv6_addresses(guest, "add")
    with _reconfigured(guest, 'interfaces = ["wlan0"]', ""):
        guest.until(mesh.on("a", "ping -n -c1 -W2 fd42::4 | grep -q ttl=63"))
        _ipv6_addresses(guest, "del")


def ns3_wire(guest):
    """the ns-3 format works under the sandbox, on its privileged port"""
    with _reconfigured(guest, 'interfaces = ["wlan0"]\nwire = "ns3"', "--wire ns3"):
        assert ":269" in guest.run("ss -Hlun")
        mesh.wait_for_two_hops(guest)


def complaints(guest):
    cell = '--ssid "$(cat /opt/peer/ssid)" --channel 1'
    output = guest.attempt(f"dsdvctl doctor --json {cell} wlan0 2>/dev/null")[1]
    serious = [f for f in json.loads(output)["findings"] if f["level"] in ("warning", "problem")]
    assert all(finding["cure"] for finding in serious), serious
    return {finding["check"] for finding in serious} - {"missing"}  # Earlier steps' peers.


def doctor(guest):
    """dsdvctl doctor is content with a sound node, and names each real wireless fault"""
    assert (found := complaints(guest)) == set(), found
    guest.run("systemctl stop dsdvd-radio@wlan0")  # It would mend them first.
    rejoin = "iw dev wlan0 ibss leave; iw dev wlan0 ibss join {} fixed-freq 02:00:00:00:00:01"
    retype = "ip link set wlan0 down; iw dev wlan0 set type managed; ip link set wlan0 up"
    for fault, expected in [
        (rejoin.format("other 2412"), {"ssid"}),
        (rejoin.format('"$(cat /opt/peer/ssid)" 2437'), {"channel"}),
        (f"{retype}; iw dev wlan0 set power_save on", {"mode", "power-save"}),
        (f"systemctl stop dsdvd; iw reg set 00; {mesh.BLOCK_RADIO}", {"rfkill", "country"}),
    ]:
        guest.run(fault)
        if "ibss join" in fault:
            guest.until("iw dev wlan0 link | grep -q Joined")
        assert expected <= (found := complaints(guest)), (fault, found)
    guest.run("dsdvctl setup --interface wlan0")  # The cure that it gives.
    mesh.wait_for_two_hops(guest)
