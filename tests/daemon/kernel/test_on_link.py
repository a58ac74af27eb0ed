"""How often hosts without a daemon are sought, in virtual time."""

from collections import Counter
from types import SimpleNamespace

from dsdvd.daemon.kernel.on_link import OnLinkHosts
from dsdvd.linux.routes import Route, Slot
from dsdvd.protocol.addresses import parse_address, parse_prefix
from dsdvd.protocol.airtime import Budget

FIRST = parse_address("10.0.0.2")


def searches(packets, state=lambda interface, address: 0):
    """When each round of broadcasts went out, and for whom. `packets` are (tick, address)."""
    rounds = []
    fib = SimpleNamespace(indexes={"wlan0": 2}, on_link={})
    table = SimpleNamespace(state=state, resolve=lambda _, to: rounds.append((now, to)))
    hosts = OnLinkHosts(fib, table, {"wlan0": Budget()}, {address for _, address in packets})
    hosts.configure([Route(parse_prefix("10.0.0.0/24"), Slot(254, 2, 0), interface=2)], [])
    for tick in range(3000):
        now = tick / 100
        for address in (address for at, address in packets if at == tick):
            hosts.seek(address, now, delay=0)
        if now >= hosts.due_at:
            hosts.advance(now)
    return rounds


def test_a_lone_host_is_sought_several_times():
    assert [round(at) for at, _ in searches([(0, FIRST)])] == [0, 4, 10]


def test_a_sweep_seeks_every_address_but_does_not_start_over():
    rounds = searches([(n, FIRST + n) for n in range(250)])
    assert len({address for _, address in rounds}) == 250
    assert len([at for at, _ in rounds if at > 8]) <= 16


def test_a_host_that_is_wanted_again_during_a_sweep_is_sought_again():
    rounds = searches([(n, FIRST + n) for n in range(250)] + [(700, FIRST)])
    assert [round(at) for at, address in rounds if address == FIRST][:2] == [0, 7]


def test_a_sweep_does_not_have_the_kernel_asked_about_every_address_at_every_check():
    asked = Counter()
    searches([(0, FIRST + n) for n in range(250)], lambda _, to: asked.update([to]) or 0)
    assert len(asked) == 250
    assert len([to for to, times in asked.items() if times > 4]) <= 16
