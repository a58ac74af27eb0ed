"""Authentication under real routers, in virtual time."""

import statistics

import pytest

from dsdvd.topology.generate import line
from dsdvd.topology.model import Link, Topology
from tests.auth.air import Air
from tests.auth.pair import KEY


@pytest.mark.parametrize("profile", ["default", "classic"])
def test_honest_nodes_are_never_reported_as_they_start_and_restart(profile):
    air = Air(line(6), profile=profile, keys=[KEY])
    air.run(60)
    assert air.routed()
    air.stations[2].start()
    air.run(60)
    assert air.routed()
    assert not any(station.rejected for station in air.stations)


def test_a_key_adds_under_two_seconds_on_a_link_that_loses_four_in_five():
    def mean_time(keys):
        times = []
        for seed in range(40):
            air = Air(Topology(["a", "b"], [Link(0, 1, 0.8, 0.8)]), keys=keys, seed=seed)
            times.append(air.run(120, air.routed))
            air.run(20)
            air.stations[1].start()
            times.append(air.run(120, air.routed))
        return statistics.mean(times)

    assert mean_time([KEY]) < mean_time([]) + 2
