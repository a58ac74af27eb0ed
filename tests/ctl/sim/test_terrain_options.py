"""`dsdvctl sim` with walls, unequal aerials and fades that last."""

import argparse
import json

import pytest

from dsdvd.ctl.sim.options import build_scenario
from dsdvd.ctl.sim.parser import add_arguments
from dsdvd.topology.terrain import Terrain


def scenario(options):
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return build_scenario(parser.parse_args(options.split()), print)


@pytest.mark.parametrize(
    ("options", "terrain"),
    [
        ("--room 3 --walls 5", Terrain(5, 0, 0, 2)),
        ("--mobile 3 --aerials 3", Terrain(0, 3, 0, 2)),
        ("--spacing 9 --walls 1 --aerials 2 --fades 3 --fade-time 500ms", Terrain(1, 2, 3, 0.5)),
        ("--line 300 --fades 4", Terrain(0, 0, 4, 2)),
        ("--line 301 --walls 0", None),
    ],
)
def test_each_option_selects_802_11_and_adds_only_itself(options, terrain):
    assert scenario(options).channel.terrain == terrain


def test_the_seed_draws_the_walls():
    def links(seed):
        return scenario(f"--line 6 --spacing 80 --walls 5 --seed {seed}").topology.links

    assert links(1) == links(1) != links(2)


def test_fades_alone_need_no_positions_and_cost_packets(sim):
    def delivery(options):
        line = f"--line 2 --flow 0,1 --duration 60 --algorithm rip --json {options}"
        return json.loads(sim(line)[1])["delivery"]

    assert delivery("--fades 20") < 0.95 < delivery("--fades 0")


def test_moving_nodes_route_over_terrain(sim):
    options = "--mobile 4 --area 200x100 --walls 5 --aerials 3 --fades 4 --flows 2 --duration 20"
    assert json.loads(sim(f"{options} --json")[1])["delivery"] > 0.9


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--walls 5", "--walls needs nodes that are placed"),
        ("--aerials 3 --fades 4", "--aerials needs nodes that are placed"),
        ("--channel ideal --fades 4", "--fades needs --channel 802.11"),
        ("--fades 4 --delay 1ms", "--delay is for the ideal channel"),
        ("--room 3 --walls -1", "from 0 to 20"),
        ("--room 3 --aerials 21", "from 0 to 20"),
        ("--fades nan", "from 0 to 20"),
        ("--fade-time 5", "--fade-time needs --fades"),
        ("--fades 4 --fade-time 0", "at least 0.001 s"),
        ("--fades 4 --fade-time inf", "not a time"),
        ("--line 301 --fades 4", "limit of 300"),
        ("--village 2000 --walls 5", "limit of 300"),
    ],
)
def test_bad_options(sim, options, complaint):
    status, output, error = sim(options)
    assert (status, output) == (2, "")
    assert complaint in error
