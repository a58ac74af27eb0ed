"""Four radios in one guest, and traffic between them.

The node is the guest itself, on wlan0, set up by the product alone. The peers a, b and c each
have a radio in a network namespace, and run a copy of the package as first installed.

    a ---- node
    |       |
    b ----- c        b is out of range until a step wants it
"""

import contextlib
import itertools
import json
import re

RADIOS = {"node": 0, "a": 1, "b": 2, "c": 3}
# As the first node, 10.77.0.1, invites them.
ADDRESS = {"a": "10.77.0.2", "b": "10.77.0.3", "c": "10.77.0.4", "node": "10.77.0.5"}
LINE = [("a", "node"), ("node", "c")]
RING = [*LINE, ("a", "b"), ("b", "c")]

INSTALL = "apt-get install -y /share/{}/dsdvd_*_all.deb"
BLOCK_RADIO = "echo 1 | tee /sys/class/ieee80211/phy0/rfkill*/soft"
INSTALL_TIMEOUT = 1800


def on(name, command):
    return command if name == "node" else f"ip netns exec {name} {command}"


def set_range(guest, links):
    """hwsim radios hear each other if their group masks share a bit: one bit per link."""
    script = ""
    for name, index in RADIOS.items():
        mask = sum(1 << bit for bit, link in enumerate(links) if name in link)
        script += f"echo {mask} > /sys/kernel/debug/ieee80211/phy{index}/hwsim/group; "
    guest.run(script)


def make_peers(guest):
    set_range(guest, LINE)
    for name in "abc":
        guest.run(f"ip netns add {name}; iw phy phy{RADIOS[name]} set netns name {name}")
        guest.run(f"ip -n {name} link set lo up")


def join_peer(guest, name, bssid=""):
    radio = f"wlan{RADIOS[name]}"
    commands = [
        f"ip address flush dev {radio}",
        f"ip link set {radio} down",
        f"iw dev {radio} set type ibss",
        f"ip link set {radio} up",
        f'iw dev {radio} ibss join "$(cat /opt/peer/ssid)" 2412 fixed-freq {bssid}',
        f"ip address add {ADDRESS[name]}/16 broadcast + dev {radio}",
    ]
    guest.run("; ".join(on(name, command) for command in commands))
    guest.until(on(name, f"iw dev {radio} link | grep -q Joined"))


def bssid_of(guest, name):
    return guest.until(on(name, f"iw dev wlan{RADIOS[name]} link | grep Joined")).split()[2]


def assert_in_cell(guest, shown=None, channel=1):
    guest.until("iw dev wlan0 link | grep -q 'Joined IBSS'")
    assert f"channel {channel} " in guest.run("iw dev wlan0 info")
    assert f"SSID: {shown or guest.run('cat /opt/peer/ssid')}" in guest.run("iw dev wlan0 link")
    assert "country GB" in guest.run("iw reg get")
    assert guest.run("iw dev wlan0 get power_save") == "Power save: off"
    assert "yes" not in guest.run("rfkill list")


def start_peer(guest, name, options="--key-file /opt/peer/key", config=""):
    guest.run(f"printf '%s\\n' 'name = \"{name}\"' '{config}' > /run/peer-{name}.toml")
    guest.run(
        f"systemd-run --collect --unit peer-{name} -p Type=notify -p TimeoutStartSec=300 "
        f"-p NetworkNamespacePath=/run/netns/{name} /opt/peer/bin/dsdvd "
        f"--socket /run/peer-{name}.sock --state-dir /var/lib/peer-{name} {options} "
        f"--config /run/peer-{name}.toml wlan{RADIOS[name]}"
    )


def next_hop(guest, name, destination):
    """By the kernel's table; None without a host route."""
    routes = json.loads(guest.run(on(name, f"ip -json route show {ADDRESS[destination]}")))
    names = {address: name for name, address in ADDRESS.items()}
    return names[routes[0].get("gateway", ADDRESS[destination])] if routes else None


def wait_for_two_hops(guest, source="a", destination="c"):
    # The reply has been forwarded exactly once.
    guest.until(on(source, f"ping -n -c1 -W2 {ADDRESS[destination]} | grep -q ttl=63"))


def service(guest, field):
    return guest.run(f"systemctl show --value --property={field} dsdvd")


def main_pid(guest):
    return service(guest, "MainPID")


class Flow:
    """Pings, ten a second, that run while something is done to the mesh."""

    def __init__(self, guest):
        self.guest = guest
        self.replies = {}

    def more_replies(self, count=20):
        received = "$(grep -c 'bytes from' /run/flow || true)"
        self.guest.run(f"n={received}; until [ {received} -ge $((n + {count})) ]; do sleep 1; done")

    @property
    def lost(self):
        return max(self.replies) - len(self.replies)

    @property
    def longest_gap(self):
        times = sorted(self.replies.values())
        return max(later - earlier for earlier, later in itertools.pairwise(times))

    def assert_lossless(self):
        missing = sorted(set(range(1, max(self.replies))) - set(self.replies))
        assert not missing, f"{len(missing)} of {max(self.replies)} pings lost: {missing[:30]}"
        return f"0 of {len(self.replies)} pings lost"


@contextlib.contextmanager
def flowing(guest, source="a", destination="c"):
    wait_for_two_hops(guest, source, destination)
    ping = on(source, f"ping -n -D -i 0.1 -c 36000 {ADDRESS[destination]}")
    pid = guest.run(f": > /run/flow; setsid {ping} >> /run/flow 2>&1 & echo $!")
    flow = Flow(guest)
    try:
        flow.more_replies()
        yield flow
        flow.more_replies()
    finally:
        guest.run(f"kill {pid}")
    pattern = r"^\[([\d.]+)\] \d+ bytes from .* icmp_seq=(\d+) .*ms$"
    for stamp, number in re.findall(pattern, guest.run("cat /run/flow"), re.MULTILINE):
        flow.replies.setdefault(int(number), float(stamp))


def reboot(guest):
    """The peers go down with the guest and are set up again. The node gets no help."""
    guest.reboot()
    make_peers(guest)
    start_peers(guest)


def start_peers(guest):
    """In the node's cell."""
    guest.run("systemctl stop ap peer-a peer-b peer-c 2>/dev/null || true")
    bssid = bssid_of(guest, "node")
    set_range(guest, LINE)
    for name in "abc":
        join_peer(guest, name, bssid)
    for name in "abc":
        start_peer(guest, name)
    wait_for_two_hops(guest)
