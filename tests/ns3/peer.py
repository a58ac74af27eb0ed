"""Builds and runs peer.cc, which is ns-3's own DSDV."""

import fcntl
import hashlib
import shutil
import subprocess
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

from dsdvd.lab import Daemon

SOURCE = Path(__file__).with_name("peer.cc")
CACHE = Path(__file__).parents[2] / "build" / "ns3"
MODULES = ["core", "network", "internet", "dsdv", "fd-net-device"]


class Entry(NamedTuple):
    gateway: str
    hops: int
    sequence: int


@cache
def program():
    assert shutil.which("g++"), "install Debian's g++ and libns3-dev"
    command = ["g++", "-std=c++17", SOURCE, *(f"-lns3-{module}" for module in MODULES)]
    library = subprocess.check_output(["g++", "-print-file-name=libns3-dsdv.so"], text=True)
    inputs = SOURCE.read_bytes() + f"{MODULES} {Path(library.strip()).resolve()}".encode()
    binary = CACHE / f"peer-{hashlib.sha256(inputs).hexdigest()[:16]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Other test workers want it too.
        if not binary.exists():
            partial = binary.with_suffix(".partial")
            result = subprocess.run([*command, "-o", partial], capture_output=True, text=True)
            assert result.returncode == 0, f"is libns3-dev installed?\n{result.stderr[:2000]}"
            partial.rename(binary)
    return binary


def tables(output):
    """Each table that was printed, with its node's address."""
    for line in output.split("\n")[:-1]:
        if line.startswith("table "):
            _, address, *words = line.split()
            rows = (word.split(",") for word in words)
            yield address, {to: Entry(via, int(hops), int(seq)) for to, via, hops, seq in rows}


def simulated_hops(topology):
    """ns-3's hop count for each pair of addresses, with its default attributes.

    Its tables never come to rest where there are several paths, as each fresh number is taken
    from whichever brings it first. So this is the least count held from 150 s to 300 s.
    """
    links = ",".join(f"{link.a}-{link.b}" for link in topology.links)
    command = [program(), f"--nodes={topology.size}", f"--links={links}", "--seconds=300"]
    seen = defaultdict(set)
    for address, table in tables(subprocess.check_output(command, text=True)):
        for destination, entry in table.items():
            seen[address, destination].add(entry.hops)
    return {pair: min(counts) for pair, counts in seen.items()}


class Ns3Node(Daemon):
    """A real-time ns-3 node that takes over a lab node's radio and address."""

    def __init__(self, lab, node, talk_to=None, **attributes):
        node.ip("address flush dev wlan0")  # Or the kernel would answer too.
        command = [program(), "--interface=wlan0", f"--address={node.address}"]
        command += [f"--mac={lab.air.radios[node].mac}"]
        command += [f"--talk={talk_to.address}"] if talk_to else []
        command += [f"--ns3::dsdv::RoutingProtocol::{k}={v}" for k, v in attributes.items()]
        super().__init__(node, node.directory, command)

    def table(self):
        assert self.running, self.log()[-2000:]
        return dict(tables(self.log())).popitem()[1] if "\n" in self.log() else {}

    def echoes(self):
        """How many of its datagrams have come back from `talk_to`."""
        return self.log().count("echo ")
