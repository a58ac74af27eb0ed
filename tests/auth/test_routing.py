"""Authentication under real routers, in virtual time."""

import statistics

import pytest

from tests.auth.pair import KEY
from tests.protocol.mesh import Mesh


@pytest.mark.parametrize("profile", ["default", "classic"])
def test_honest_nodes_are_never_reported_as_they_start_and_restart(profile):
    mesh = Mesh("AB BC CD DE EF", profile, keys=[KEY])
    mesh.run(60)
    assert mesh.routed()
    mesh.start("C")
    mesh.run(60)
    assert mesh.routed()
    assert not mesh.rejected


def test_a_key_adds_under_two_seconds_on_a_link_that_loses_four_in_five():
    def mean_time(keys):
        times = []
        for seed in range(40):
            mesh = Mesh(keys=keys, seed=seed)
            mesh.link("A", "B", 0.8)
            mesh.start("A")
            for _ in range(2):
                mesh.start("B")
                began = mesh.now
                mesh.run(120, mesh.routed)
                times.append(mesh.now - began)
                mesh.run(20)
        return statistics.mean(times)

    assert mean_time([KEY]) < mean_time([]) + 2
