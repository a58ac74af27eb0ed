import random

import pytest

from tests.fuzz.corpus import TARGETS, mutants


@pytest.mark.parametrize("name", TARGETS)
def test_no_input_breaks(name):
    target, make_seeds, count = TARGETS[name]
    seeds = make_seeds()
    for data in [*seeds, *mutants(seeds, count, random.Random(1))]:
        try:
            target(data)
        except Exception as error:
            error.add_note(f"input to {name}: {data[:600]!r}")
            raise
