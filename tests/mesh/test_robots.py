"""The recipes in docs/robots.md, with real daemons."""

import re
from pathlib import Path

from dsdvd.lab import Daemon, wait_for
from dsdvd.topology.generate import line
from tests import debian
from tests.faults.tools import flowing, running, status

PAGE = (Path(__file__).parents[2] / "docs" / "robots.md").read_text()


def recipe(name):
    return re.search(rf"<!-- tested: {name} -->\n```\w+\n(.*?)```", PAGE, re.DOTALL)[1]


def test_the_hosts_sysctls_are_all_that_a_contained_relay_needs(make_lab):
    lab = make_lab(line(3))
    a, relay, c = lab.nodes
    relay.set_sysctls({"net.ipv4.conf.all.rp_filter": 2, "net.ipv4.conf.wlan0.rp_filter": 2})
    relay.run("sysctl", "--load=-", input=recipe("sysctls"))
    relay.run("mount", "--bind", "-o", "ro", "/proc/sys", "/proc/sys")
    relay.hide_tun()
    running(lab)
    flowing(lab, a, c)
    assert not relay.daemon.events("sysctls_not_set")
    assert not status(relay)["queue"]["enabled"]


def test_cyclone_dds_crosses_a_relay_with_the_list_of_peers(make_lab):
    lab = running(make_lab(line(3)))
    programs = []
    for node, role in ((lab.nodes[0], ["sub"]), (lab.nodes[2], ["pub", "20Hz"])):
        debian.overlay(node, debian.unpacked("cyclonedds-tools"))
        text = recipe("cyclone").replace("10.77.", "10.0.")
        node.run("tee", "/etc/cyclonedds.xml", input=text)
        command = ["env", re.search(r"CYCLONEDDS_URI=[^`]+", PAGE)[0], "ddsperf", "-D60", *role]
        programs.append(Daemon(node, node.directory, command))
    wait_for(lambda: re.search(r"total [1-9]", programs[0].log()), "samples from two hops away")
