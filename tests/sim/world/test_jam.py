"""The channel must show what the lab shows: release 1.0.0 jams an idle village."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dsdvd.topology.layouts import village
from tests import released

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def idle_airtime(tmp_path_factory):
    tree = tmp_path_factory.mktemp("release")
    released.unpack(tree)
    shutil.copytree(ROOT / "dsdvd/sim/world", tree / "dsdvd/sim/world")

    def measure(profile, until):
        job = {"profile": profile, "points": village(1).positions, "settle": 6, "duration": until}
        output = subprocess.check_output(
            [sys.executable, Path(__file__).with_name("release_on_wifi.py")],
            input=json.dumps(job),
            env={**os.environ, "PYTHONPATH": str(tree)},
            text=True,
        )
        return json.loads(output)

    return measure


def test_the_released_default_profile_jams_and_arp_is_most_of_it(idle_airtime):
    airtime = idle_airtime("default", until=9)
    assert airtime["routing"] + airtime["arp"] > 0.5
    assert airtime["arp"] > airtime["routing"]


def test_the_released_classic_profile_does_not(idle_airtime):
    assert 0 < sum(idle_airtime("classic", until=60).values()) < 0.1
