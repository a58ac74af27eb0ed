"""Seeded property tests of the table and the values that it is built from."""

import ipaddress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsdvd.protocol import addresses
from dsdvd.protocol.sequence import MASK, newer, next_even
from tests.protocol.mesh import Mesh, address, hop, record

seeded = settings(derandomize=True, deadline=None, database=None)
networks = st.builds(
    lambda ip, share: ipaddress.ip_network((ip, round(share * ip.max_prefixlen)), strict=False),
    st.ip_addresses(),
    st.floats(0, 1),
)


@seeded
@given(st.integers(0, MASK), st.integers(1, 2**31 - 1))
def test_order_survives_wrap_around(number, step):
    later = (number + step) & MASK
    assert newer(later, number)
    assert not newer(number, later)
    assert newer(next_even(number), number)
    assert next_even(number) % 2 == 0


@seeded
@given(networks, networks)
def test_prefixes_agree_with_the_standard_library(one, other):
    packed, other_packed = (addresses.parse_prefix(str(n)) for n in (one, other))
    assert addresses.format_prefix(packed) == str(one)
    inside = one.version == other.version and other.subnet_of(one)
    assert addresses.contains(packed, other_packed) == inside


def test_host_bits_are_refused_with_the_corrected_form():
    with pytest.raises(ValueError, match=r"use 10\.1\.2\.0/24"):
        addresses.parse_prefix("10.1.2.3/24")


@seeded
@given(
    st.sampled_from([0, 2**31 - 10, 2**32 - 10]),
    st.lists(st.tuples(st.sampled_from("BCD"), st.integers(1, 20), st.integers(1, 6)), max_size=30),
)
def test_the_classic_table_holds_the_newest_then_shortest_offer(base, offers):
    mesh = Mesh(profile="classic")
    mesh.start("A")
    mesh.run(1)
    offers = [("B", 0, 6), *offers]
    for sender, step, hops in offers:
        mesh.tell("A", sender, record("Z", (base + step) & MASK, hops))
    sender, step, hops = min(offers, key=lambda offer: (-offer[1], offer[2]))
    route = mesh.route("A", "Z")
    assert route.sequence == (base + step) & MASK
    assert route.hops == (None if step % 2 else hops + 1)
    assert mesh.kernel["A"].get(address("Z")) == (None if step % 2 else hop(sender))
