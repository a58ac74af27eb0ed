"""Runs the radio's shell scripts against world.sh, with a private /etc, /run and /sys/class/net."""

import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

from dsdvd.setup.layout import BUNDLED
from dsdvd.setup.radio import as_iw_prints

SSID = " a b;$HOME %n \"é'\\x41 "
LOW, OURS, HIGH = (f"02:00:00:00:00:{n}" for n in (11, 55, 77))
ENTER = """
set -e
for folder in /run /sys/class/net /var/lib; do mount -t tmpfs tmpfs $folder; done
mkdir /run/upper /run/work
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work overlay /etc
rm -rf /etc/NetworkManager /etc/netplan /etc/systemd/system/dsdvd*
. "$WORLD"
create
"""
PI = "ln -s /sys/bus/sdio/drivers/brcmfmac /run/bus/mmc/driver"
JOIN = 'run cell join wlan0 10.77.0.5/16 GB 2412 "$SSID_WANTED"'


def shell(script):
    variables = {"WORLD": Path(__file__).with_name("world.sh"), "SCRIPTS": BUNDLED}
    variables |= {"SSID_WANTED": SSID, "SHOWN": as_iw_prints(SSID), "PATH": "/usr/bin:/usr/sbin"}
    command = ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    done = subprocess.run(
        [*command, "sh", "-c", ENTER + script], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def air(*cells):
    """Each is (MHz, BSSID, kind), and an SSID if not ours. Kinds: talks, silent, stale and ap."""
    return "air " + shlex.join(" ".join(map(str, cell)) for cell in cells)


MESH = (2412, OURS, "talks")


@dataclass
class Outcome:
    steps: list[tuple[int, str]]  # What was done to the radio, and when.
    place: tuple[int, str]
    addresses: int

    def times(self, start):
        return [time for time, step in self.steps if step.startswith(start)]


def watch(seconds, events=(), *, before="", join=JOIN):
    """The node joins MESH, and is then watched. `events` are shell commands, by their time."""
    script = f"{air(MESH)}\n{before}\n{join}\n: >$W/log\n"
    for time, event in {**dict(events), seconds: "exit 1"}.items():
        script += f"printf '%s\\n' {shlex.quote(event)} >$W/at/{time:06}\n"
    script += """
        run watch wlan0 >&2 || test -z "$(ls $W/at)"
        fetch
        echo $w_mhz ${w_bssid:-none} $(ip -o address show dev wlan0 | wc -l)
        cat $W/log
    """
    state, *log = shell(script).splitlines()
    mhz, bssid, addresses = state.split()
    steps = [(int(time), " ".join(words)) for time, *words in map(str.split, log)]
    return Outcome(steps, (int(mhz), bssid), int(addresses))
