"""Whatever fails, and whenever, the mesh comes to rest on one channel, with no visit."""

from contextlib import suppress
from functools import partial
from itertools import pairwise
from random import Random

import pytest

from dsdvd.moves.conductor import MoveError, conduct
from dsdvd.moves.follower import Follower
from dsdvd.moves.plan import Plan
from tests.moves.world import NEW, OLD, TICK, OwnerGoneError, World

LINE = list(pairwise(range(6)))
PLAN = Plan("one", OLD, NEW)
HOURS = 3 * 3600


def move(world, plan=PLAN):
    return conduct(world, plan, patience=120)


def test_a_whole_mesh_moves_and_then_never_scans():
    world = World(1, LINE, unused=2)
    assert set(move(world)) == {"6", "7"}
    assert world.settle(30) == NEW
    assert not any(node.scans for node in world.nodes)


@pytest.mark.parametrize("link", LINE)
def test_it_goes_back_however_many_are_stranded_together(link):
    world = World(1, LINE, broken=[link])
    with pytest.raises(MoveError, match=rf"not whole on channel 6(.|\n)*{link[1]}: no answer"):
        move(world)
    assert world.settle(90) == OLD


def test_nothing_moves_unless_the_owner_agrees_to_leave_some_behind():
    world = World(1, LINE)
    world.off, world.agreed = {5}, False
    with pytest.raises(MoveError):
        move(world)
    assert world.plan() == Plan("one", OLD)
    assert {node.channel for node in world.nodes} == {OLD}


@pytest.mark.parametrize("first_off", range(1, 6))
@pytest.mark.parametrize("away", [0, 7200])
def test_those_that_were_off_find_the_mesh_whether_they_are_few_or_most(first_off, away):
    world = World(first_off, LINE)
    world.off = set(range(first_off, 6))
    move(world)
    world.at(world.now + 30 + away, partial(world.switch_on, *range(6)))
    assert world.settle(away + HOURS) == NEW


def _mishaps(world):
    def kill_command():
        world.owner_gone = True

    def cut_power(*indexes):
        world.off.update(indexes)
        world.owner_gone |= 0 in indexes
        world.at(world.now + world.random.choice([20, 400]), partial(world.switch_on, *indexes))

    def part(link):
        world.links = [other for other in LINE if other != link]
        world.at(world.now + 300, lambda: setattr(world, "links", LINE))

    yield kill_command
    yield from (partial(cut_power, *which) for which in ([0], [2], [3, 4, 5], range(6)))
    yield from (world.nodes[index].restart for index in (0, 3))
    yield from (partial(part, link) for link in ((1, 2), (3, 4)))


@pytest.mark.parametrize("kind", range(9))
def test_one_mishap_at_every_moment_of_a_move(kind):
    outcomes = set()
    for moment in range(1, 18):
        world = World(moment, LINE)
        world.at(moment * TICK, list(_mishaps(world))[kind])
        with suppress(MoveError, OwnerGoneError):
            move(world)
        outcomes.add(world.settle(HOURS))
    assert outcomes == {OLD, NEW}


@pytest.mark.parametrize("seed", range(15))
def test_many_mishaps_with_radios_that_fail_and_moves_that_follow_each_other(seed):
    world = World(seed, LINE)
    world.failures = 0.1
    for number in range(3):
        for mishap in world.random.sample(list(_mishaps(world)), 2):
            world.at(world.now + world.random.uniform(0, 70), mishap)
        world.owner_gone, home = False, world.nodes[0].saved
        with suppress(MoveError, OwnerGoneError):
            move(world, Plan(str(number), home, OLD + NEW - home))
    world.settle(2 * HOURS)


def test_a_part_that_stays_cut_off_scans_ever_more_seldom():
    world = World(1, LINE)
    world.off = {2, 3, 4, 5}
    while world.now < 6 * 3600:
        world.tick()
    assert 8 <= world.nodes[0].scans <= 12


def test_a_later_change_by_hand_stands():
    follower = Follower(Random(1), stamp=Plan("one", NEW).stamp)
    follower.set_plan(Plan("one", NEW), 0)
    assert follower.next_step(60).channel is None


def test_a_verdict_does_not_undo_another_owners_move():
    world, other = World(1, LINE), Plan("two", OLD, 11)
    world.at(4 * TICK, partial(world.publish, other))
    with pytest.raises(MoveError):
        move(world)
    assert world.plan() == other


@pytest.mark.parametrize("fields", [None, 6, {"move": "a", "home": "6", "trial": None}, {}])
def test_a_plan_that_cannot_be_read_is_no_plan(fields):
    assert Plan.parse(fields) is None
    assert Plan.parse(PLAN.fields() | {"later": 1}) == PLAN
