from hypothesis import given, settings
from hypothesis import strategies as st

from dsdvd.daemon.private.holdings import find_holdings
from dsdvd.daemon.private.peers import Peer, Peers
from dsdvd.members.identity import Member
from dsdvd.protocol.addresses import contains, length_of, network_of, parse_prefix

RANGE = parse_prefix("10.0.0.0/29")
BASE = parse_prefix("10.0.0.0")
ADDRESSES = range(BASE, BASE + 64)
PREFIXES = st.builds(network_of, st.sampled_from(ADDRESSES), st.sampled_from([0, *range(26, 32)]))


def peer(number, *claimed):
    member = Member(f"{number:016x}", None, (BASE + number,))
    return Peer(member, bytes([number]) * 32, frozenset([BASE + number, *claimed]), frozenset())


def may_use(member, address):
    return address in member.addresses or address not in range(BASE + 1, BASE + 5)


def holdings(peers, origins):
    return find_holdings(peers, origins, origins, lambda one: contains(RANGE, one), may_use)


def longest(prefixes, address):
    return max((one for one in prefixes if contains(one, address)), key=length_of, default=None)


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(PREFIXES, st.sampled_from([BASE + 1, BASE + 2, BASE + 3]), max_size=6))
def test_a_packet_goes_to_the_origin_of_its_route_or_to_nobody(origins):
    peers = [peer(1), peer(2)]  # The third origin is no peer yet.
    allowed = holdings(peers, origins).allowed(peers, [RANGE])
    keys = {prefix: key for key, prefixes in allowed.items() for prefix in prefixes}
    for address in ADDRESSES:
        origin = address if contains(RANGE, address) else origins.get(longest(origins, address))
        expected = next((one.key for one in peers if origin in one.claimed), None)
        assert keys.get(longest(keys, address)) == expected


def test_a_member_gets_no_address_of_another_by_claiming_or_offering_it():
    free, outside = BASE + 6, parse_prefix("8.8.8.8")
    liar = peer(1, BASE + 2, free, outside)
    found = holdings([liar, peer(4, free)], {BASE + 3: BASE + 1})
    assert {to for to, owner in found.owners.items() if owner is liar} == {BASE + 1, free}


def test_a_new_card_takes_the_place_of_the_old_and_both_outlast_a_restart(tmp_path):
    peers, new = Peers(tmp_path / "peers"), peer(3)
    new.member = new.member._replace(addresses=(BASE + 1,))
    for one in (peer(1), peer(2, parse_prefix("fd00::2")), new):
        peers.add(one)
    peers.origins[parse_prefix("::/0")] = parse_prefix("fd00::2")
    peers.save()
    (again := Peers(peers.path)).load()
    assert list(again.by_identity.values()) == [peer(2, parse_prefix("fd00::2")), new]
    assert again.origins == peers.origins
