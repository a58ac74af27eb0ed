"""Walls, unequal aerials and fades that last, as the radios of the 802.11 channel meet them."""

import math
import random
import statistics

import pytest
from pytest import approx

from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.scenario import Wifi
from dsdvd.sim.world.wifi.fades import Fades
from dsdvd.sim.world.wifi.medium import WifiMedium, placed
from dsdvd.sim.world.wifi.phy import to_db
from dsdvd.topology.terrain import Terrain

AT_10_M = 16.02 - 40 - 30


def signals(wifi, metres=10, count=1, gap=0.05):
    """The dBm of each broadcast that node 1 hears from node 0."""
    return both_ways(wifi, metres, count, gap, senders=[0])[1]


def both_ways(wifi, metres=10, count=1, gap=0.05, senders=(0, 1)):
    """By receiver. Node 1 speaks 5 ms after node 0."""
    clock, heard = Clock(), ([], [])
    medium = WifiMedium(placed([(0, 0), (metres, 0)], wifi), wifi, clock, random.Random(1))

    def send(sender):
        medium.send(
            sender, [1 - sender], lambda to, db: heard[to].append(db), unicast=False, size=60
        )

    for number in range(count):
        for sender in senders:
            clock.at(number * gap + sender * 0.005, send, sender)
    clock.run_until(count * gap + 1)
    return heard


def test_shade_is_per_direction():
    terrain = Terrain(walls=5, aerials=3, fades=0)
    shade = terrain.shade(2, seed=3)
    (back,), (there,) = both_ways(Wifi(fading=0, terrain=terrain, seed=3))
    assert (there, back) == approx((AT_10_M - shade[0, 1], AT_10_M - shade[1, 0]))
    assert abs(there - back) > 0.5


def test_walls_are_alike_both_ways_and_aerials_only_weaken():
    def links(terrain):
        points = [(x, 0) for x in range(0, 800, 40)]
        return {link.pair: link for link in placed(points, Wifi(terrain=terrain)).links}

    flat, walls, aerials = links(None), links(Terrain(5, 0, 0)), links(Terrain(0, 3, 0))
    assert all(link.loss_ab == link.loss_ba for link in walls.values())
    assert walls.keys() - flat.keys(), "a clear line of sight reaches further"
    assert flat.keys() - walls.keys()
    assert aerials.keys() < flat.keys()
    assert max(abs(link.loss_ab - link.loss_ba) for link in aerials.values()) > 0.2


@pytest.mark.parametrize(("deviation", "memory"), [(4, 2), (2, 10)])
def test_fades_are_symmetric_with_the_stated_deviation_and_memory(deviation, memory):
    wifi = Wifi(fading=0, terrain=Terrain(0, 0, deviation, memory))
    back, there = both_ways(wifi, count=2400, gap=memory / 2)
    assert statistics.correlation(there, back) > 0.98
    assert statistics.fmean(there) == approx(AT_10_M, abs=0.15 * deviation)
    assert statistics.pstdev(there) == approx(deviation, rel=0.1)
    for lag in (1, 2, 6):
        kept = statistics.correlation(there[:-lag], there[lag:])
        assert kept == approx(math.exp(-lag / 2), abs=0.08)


def test_each_pair_fades_by_itself():
    fades = Fades(3, 4, 1, random.Random(1))
    powers = [fades.apply(0, {1: 1.0, 2: 1.0}, now) for now in range(1000)]
    first, second = ([to_db(power[to]) for power in powers] for to in (1, 2))
    assert abs(statistics.correlation(first, second)) < 0.15


def test_fades_depend_on_the_seed_and_not_on_what_is_sent():
    def heard(seed, count):
        wifi = Wifi(fading=0, terrain=Terrain(0, 0, 4), seed=seed)
        return signals(wifi, count=count, gap=10 / count)

    assert heard(1, 10) == heard(1, 20)[::2] != heard(2, 10)


@pytest.mark.parametrize("wifi", [Wifi(), Wifi(seed=7), Wifi(terrain=Terrain(0, 0, 0))])
def test_without_terrain_a_seed_keeps_its_run(wifi):
    """The figures are those of the channel without any code for terrain."""
    heard = signals(wifi, metres=170, count=400)
    assert (len(heard), statistics.fmean(heard)) == (227, approx(-89.890557, abs=1e-6))
