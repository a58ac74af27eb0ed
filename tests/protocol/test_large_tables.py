"""No one call deals with a whole large table, and yet all of it follows at once."""

import pytest

from dsdvd.protocol.addresses import parse_address
from tests.protocol.mesh import RADIO, Mesh, address

MANY = [parse_address("10.64.0.0") + n for n in range(1500)]


def lose_the_neighbor(mesh):
    mesh.nodes["B"].remove_interface(RADIO, mesh.now)


def deny_them(mesh):
    mesh.routers["B"].reconfigure(mesh.settings, lambda to: to < MANY[0], mesh.now)


@pytest.mark.parametrize("profile", ["default", "classic"])
@pytest.mark.parametrize("change", [lose_the_neighbor, deny_them])
def test_a_large_change_is_made_in_parts(profile, change):
    mesh = Mesh("AB", profile)
    mesh.start("A", own=[address("A"), *MANY])
    assert mesh.run(120, until=lambda: len(mesh.kernel["B"]) > len(MANY))
    change(mesh)
    mesh.step("B")
    assert len(MANY) / 2 < len(mesh.kernel["B"]) < len(MANY)
    assert mesh.run(0.001, until=lambda: mesh.kernel["B"].keys().isdisjoint(MANY))
