"""What the manual shows of the simulator is what it prints."""

import pytest

from tests.docs import moving_node
from tests.docs.simulations import PAGES, RUN, output_of

CURE = "run `python -m tests.docs.simulations`, and check the numbers that the prose quotes"
RUNS = {
    f"{page.stem}-{number}": run
    for page in PAGES
    for number, run in enumerate(RUN.finditer(page.read_text()), 1)
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_prints_what_its_page_shows(name, tmp_path):
    assert output_of(RUNS[name], tmp_path) == RUNS[name]["output"], CURE


def test_no_run_is_passed_over():
    assert len(RUNS) == sum(page.read_text().count("\n$ dsdvctl sim ") for page in PAGES) > 0


def test_the_figure_shows_the_simulated_routes():
    assert moving_node.FIGURE.read_text() == moving_node.draw(), CURE
