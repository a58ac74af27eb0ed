"""The recipes in docs/recipes.md, across a relay."""

import re
from pathlib import Path

import pytest

from dsdvd.lab import Daemon, Lab, wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.faults.tools import running

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
# Namespaces share the machine's clock, so chronyd is told not to set it, and may not.
CHRONYD = ("chronyd", "-x", "-d", "-u", "root")
NO_CLOCK = ("setpriv", "--bounding-set", "-sys_time", "--inh-caps", "-sys_time")
CAP_SYS_TIME = 25
DAYS = 3


def recipe(name):
    text = re.search(rf"<!-- tested: {name} -->\n```\w+\n(.*?)```", PAGE, re.DOTALL)[1]
    return text.replace("10.77.", "10.0.")


@pytest.fixture(scope="module")
def ends():
    with Lab(line(3)) as lab:
        for node in lab.nodes[::2]:
            debian.overlay(node, debian.unpacked("chrony", "iperf3"))
        for node in lab.nodes:
            lab.air.limit_rate(node, 2_000_000)
        yield running(lab).nodes[::2]


def test_iperf3_measures_each_way(ends):
    near, far = ends
    server = Daemon(
        far, far.directory, ["sh", "-c", f"{recipe('iperf3-server').strip()} --forceflush"]
    )
    commands = recipe("iperf3-client").replace("--time 10", "--time 1").splitlines()
    assert len(commands) == 3
    for number, command in enumerate(reversed(commands)):  # UDP's opening is not retried.
        wait_for(lambda n=number: server.log().count("listening") > n, "the server to be free")
        report = near.run("sh", "-c", command).stdout
        assert re.search(r"bits/sec .* receiver$", report, re.MULTILINE)


def start_chrony(node, name, *wrapper):
    node.run("tee", "/etc/chrony/chrony.conf", input=recipe(name))
    daemon = Daemon(node, node.directory, [*NO_CLOCK, *wrapper, *CHRONYD])
    wait_for(
        lambda: not node.run("env", "chronyc", "-n", "tracking", check=False).returncode, "chronyd"
    )
    return daemon


def test_a_slow_clock_learns_the_timekeepers_time(ends):
    keeper, follower = ends
    status = keeper.run(*NO_CLOCK, "cat", "/proc/self/status").stdout
    assert not int(re.search(r"CapPrm:\s(\w+)", status)[1], 16) >> CAP_SYS_TIME & 1
    follower.run("mount", "-t", "tmpfs", "shm", "/dev/shm")  # faketime leaves files there.
    start_chrony(keeper, "chrony-server")
    daemon = start_chrony(follower, "chrony-client", "faketime", "-f", f"-{DAYS}d")
    wait_for(lambda: "Could not step" in daemon.log(), "it to try to set the clock", 300)
    slow = float(re.search(r"wrong by (\S+) seconds", daemon.log())[1])
    assert slow == pytest.approx(DAYS * 86400, abs=10)
    assert " 10.0.0.1 " in follower.run("sh", "-c", recipe("chrony-check"), timeout=180).stdout
