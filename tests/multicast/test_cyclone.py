"""Debian's Cyclone DDS with no configuration. scripts/multicast tries Fast DDS and Avahi."""

import re

from dsdvd.lab import Daemon, wait_for
from dsdvd.topology.generate import ring
from tests import debian
from tests.faults.tools import running
from tests.multicast.programs import PATIENCE, fail_relay


def samples(subscriber):
    return int(["0", *re.findall(r"total (\d+)", subscriber.log())][-1])


def test_cyclone_dds_is_found_three_hops_away_and_again_after_a_relay_fails(make_lab):
    lab = running(make_lab(ring(6)), config='multicast = "ros2"')
    a, far = lab.nodes[0], lab.nodes[3]
    for node in (a, far):
        debian.overlay(node, debian.unpacked("cyclonedds-tools"))

    def start(node, *role):
        return Daemon(node, node.directory, ["env", "ddsperf", "-D300", *role])

    start(far, "pub", "20Hz")
    first = start(a, "sub")
    wait_for(lambda: samples(first), "samples from three hops away", PATIENCE)
    fail_relay(lab, a, far)
    second, before = start(a, "sub"), samples(first)
    wait_for(lambda: samples(second), "a new subscriber to find the publisher", PATIENCE)
    wait_for(lambda: samples(first) > before + 50, "the first to go on", PATIENCE)
