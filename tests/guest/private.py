"""Steps on a private mesh, with the kernel's WireGuard and then with wireguard-go."""

import json
import shlex

from tests.guest import faults, joining, mesh
from tests.guest.mesh import ADDRESS, RADIOS, on

BEYOND = "198.51.100.9"  # Reached by c's default route.
_ISSUE = """
import pathlib, sys
sys.path[:0] = ["/usr/share/dsdvd", "/usr/share/dsdvd/fallback"]
from dsdvd.members.owner import Owner
from dsdvd.protocol.addresses import parse_address
name, address = sys.argv[1:]
owner = Owner(pathlib.Path("/etc/dsdvd/identity"), pathlib.Path("/var/lib/dsdvd"))
(folder := pathlib.Path("/opt/peer", name)).mkdir()
for file, text in owner.issue([parse_address(address)], name).files().items():
    (folder / file).write_text(text)
"""


def tunnel(guest, name="node"):
    socket = "" if name == "node" else f"--socket /run/peer-{name}.sock"
    return json.loads(guest.run(f"dsdvctl {socket} show status --json"))["private"]


def wait_ping(guest, name, address, options=""):
    guest.until(on(name, f"ping -n -c1 -W3 {options} {address} >/dev/null"), 600)


def start_peers(guest, names="ac"):
    bssid = mesh.bssid_of(guest, "node")
    for name in names:
        guest.run(f"systemctl stop peer-{name} 2>/dev/null || true")
        mesh.join_peer(guest, name, bssid)
        rules = f"sed s/wlan0/wlan{RADIOS[name]}/g /etc/dsdvd/private.nft"
        guest.run(f"{rules} | {on(name, 'nft -f -')}")
        config = f'name = "{name}"\nprivate = true\nidentity_dir = "/opt/peer/{name}"\n'
        if name == "c":
            guest.run(f"ip -n c address replace {BEYOND}/32 dev lo")
            config += "announce_default = true\n"
        guest.run(f"echo {shlex.quote(config)} > /run/peer-{name}.toml")
        guest.run(
            f"systemd-run --collect --unit peer-{name} -p Type=notify -p TimeoutStartSec=300 "
            f"-p NetworkNamespacePath=/run/netns/{name} -p InaccessiblePaths=-/run/dsdvd-wireguard "
            f"-p KillSignal=SIGKILL dsdvd --socket /run/peer-{name}.sock --key-file /opt/peer/key "
            f"--state-dir /var/lib/peer-{name} --config /run/peer-{name}.toml wlan{RADIOS[name]}"
        )


def private_mesh(guest):
    """setup --private uses the kernel's WireGuard from the sandbox, and relays for two members"""
    address = f"--address {ADDRESS['node']}/16"
    guest.run(f"dsdvctl setup --private --internet --country GB {address} --yes", 1200)
    guest.run(
        "cp /etc/dsdvd/mesh.key /opt/peer/key; systemctl stop ap || true; "
        "iw dev wlan0 info | sed -n 's/^.ssid //p' > /opt/peer/ssid"
    )
    for name in "ac":
        guest.run(f"python3 -c {shlex.quote(_ISSUE)} {name} {ADDRESS[name]}")
    start_peers(guest)
    wait_ping(guest, "a", ADDRESS["c"], "-s 4000")
    assert "ttl=64" in guest.until(on("a", f"ping -n -c1 -W3 {ADDRESS['c']}")), "a hop was seen"
    wait_ping(guest, "node", BEYOND)
    assert tunnel(guest)["wireguard"] == tunnel(guest, "a")["wireguard"] == "kernel"
    assert (found := faults.complaints(guest)) == set(), found
    return f"{guest.run(f'ps -o rss= -p {mesh.main_pid(guest)}')} kB resident"


def private_restart(guest, address=BEYOND):
    """pings through the tunnel outlast a restart, which swaps no keys"""
    pid = guest.run(f"setsid ping -n -i 0.1 -c 36000 {address} > /run/flow 2>&1 & echo $!")
    flow = mesh.Flow(guest)
    flow.more_replies()
    guest.run("systemctl restart dsdvd")
    journal = f"journalctl -b -o cat _PID={mesh.main_pid(guest)}"
    guest.until(f"{journal} | grep -q tunnel_up")
    flow.more_replies(100)
    guest.run(f"kill {pid}; ! {journal} | grep peer_added")
    numbers = guest.run(r"sed -n 's/.*bytes from.*icmp_seq=\([0-9]*\).*/\1/p' /run/flow").split()
    flow.replies = dict.fromkeys(map(int, numbers))
    return flow.assert_lossless()


def private_clock(guest):
    """with its clock a day behind it works again, whether or not it has lost power"""
    guest.run("systemctl kill -s KILL dsdvd; ip link del wg-dsdvd; date -s '1 day ago'")
    guest.until("dsdvctl show status 2>&1 | grep -q 'yes: WireGuard'")
    wait_ping(guest, "node", BEYOND)
    # Taking the interface down ends its sessions, and keeps its key.
    guest.run("date -s '1 day ago'; ip link set wg-dsdvd down")
    guest.until("ip link show wg-dsdvd up | grep -q wg")
    wait_ping(guest, "node", BEYOND)
    counters = json.loads(guest.run("dsdvctl show status --json"))["counters"]
    assert counters["handshakes_repeated"], counters
    guest.run("date -s '2 days'")


def private_reboot(guest):
    """at boot the firewall is loaded before the radio joins its cell, and again after a flush"""
    guest.reboot()
    mesh.make_peers(guest)
    start_peers(guest)
    wait_ping(guest, "a", ADDRESS["node"])
    show = "systemctl show --value -p ExecMain{}TimestampMonotonic {}"
    sealed = int(guest.run(show.format("Exit", "dsdvd-private")))
    assert 0 < sealed < int(guest.run(show.format("Start", "dsdvd-cell-wlan0")))
    guest.run("nft flush ruleset")
    guest.until("nft list table inet dsdvd_private 2>&1 | grep -q heard")


def private_expel(guest):
    """an expelled node loses its tunnel, and the others keep theirs"""
    wait_ping(guest, "node", ADDRESS["c"])
    guest.run(f"dsdvctl expel {ADDRESS['c']} --yes", 900)
    assert ADDRESS["c"] not in [peer["address"] for peer in tunnel(guest)["peers"]]
    guest.refuse(on("c", f"ping -n -c3 -w10 {ADDRESS['node']}"), " 0 received")
    wait_ping(guest, "a", ADDRESS["node"])


def private_userspace(guest):
    """without the module, wireguard-go runs in a unit of its own, and outlasts a restart"""
    guest.run("systemctl stop dsdvd peer-a peer-c")
    guest.run("ip link del wg-dsdvd; ip -n a link del wg-dsdvd; ip -n c link del wg-dsdvd")
    guest.run("rmmod wireguard; echo install wireguard /bin/false > /etc/modprobe.d/none.conf")
    guest.run("systemctl start dsdvd")
    guest.until("dsdvctl show status | grep -q 'apt install wireguard-go'")
    guest.run("cp /share/wireguard-go /usr/bin; systemctl restart dsdvd")
    guest.until("dsdvctl show status | grep -q 'yes: WireGuard (wireguard-go)'")
    start_peers(guest, "a")
    wait_ping(guest, "node", ADDRESS["a"])
    return private_restart(guest, ADDRESS["a"])


def private_leave(guest):
    """stopping the services leaves the tunnel and the firewall, and leaving the mesh does not"""
    guest.run("systemctl stop dsdvd dsdvd-firewall; nft list table inet dsdvd_private")
    wait_ping(guest, "a", ADDRESS["node"])
    guest.run("systemctl stop peer-a; dsdvctl leave; ! nft list tables | grep dsdvd", 600)
    assert "26272" not in guest.run("ip rule; ip route show table all")
    guest.run("ip netns exec a nft flush ruleset; ip -n a link del wg-dsdvd || true")
    joining.start_access_point(guest)
    joining.assert_at_home(guest)


STEPS = [
    private_mesh,
    private_restart,
    private_clock,
    private_reboot,
    private_expel,
    private_userspace,
    private_leave,
]
