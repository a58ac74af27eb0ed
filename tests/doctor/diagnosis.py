"""Running the doctor inside a lab node."""

import json
import socket

from dsdvd.lab.waiting import wait_for
from tests.ctl.served import DSDVCTL

POWERLESS = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", "--ambient-caps=-all")
BRISK = "hello_interval = 0.3\n"
DEAF = ("--listen", "0")


def faults(node, *arguments, prefix=()):
    """The first finding of each check that is not well, by the check's name."""
    config = node.directory / "doctor.toml"  # Never the config of the machine that runs the test.
    if not config.exists():
        config.write_text('interfaces = ["wlan0"]')
    command = [DSDVCTL, "--socket", node.directory / "dsdvd.sock", "doctor", "--config", config]
    result = node.run(*prefix, *command, "--json", *arguments, check=False)
    assert result.stderr == ""
    found = [
        finding
        for finding in json.loads(result.stdout)["findings"]
        # Whether a node that a test has taken away is missed yet is only a matter of time.
        if finding["level"] not in ("ok", "note") and finding["check"] != "missing"
    ]
    assert all(finding["cure"] for finding in found)
    assert result.returncode == any(finding["level"] == "problem" for finding in found)
    return {finding["check"]: finding for finding in reversed(found)}


def wait_fault(node, check, words, *arguments):
    def found():
        return words in faults(node, *arguments).get(check, {}).get("message", "")

    wait_for(found, f"the doctor to say {check}: {words}")


def apply_cure(node, finding):
    """Run it as an owner would, in a shell. The node's programs are root already."""
    # A cure for firewalld starts Python thirty times.
    node.run("sh", "-c", 'sudo() { "$@"; }; ' + finding["cure"], timeout=200)


def connects(source, sink, address=None, port=0, timeout=0.3):
    """Whether a TCP connection opens, which takes the way there and the way back."""
    address = address or sink.address
    version = 6 if ":" in address else 4
    with (
        sink.socket(socket.SOCK_STREAM, version) as server,
        source.socket(socket.SOCK_STREAM, version) as client,
    ):
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind(("", port))
        server.listen()
        client.settimeout(timeout)
        return client.connect_ex((address, server.getsockname()[1])) == 0


def wait_connects(source, sink, address=None, port=0):
    wait_for(lambda: connects(source, sink, address, port), f"{source} to reach {sink}", 30)
