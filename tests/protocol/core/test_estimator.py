"""What the estimator makes of samples."""

import random
import statistics

import pytest

from dsdvd.protocol.core.estimator import FEW_SAMPLES, Estimator
from dsdvd.protocol.messages import HOP_COST


def fed(pattern, *, gap=1.0, busy=False, estimator=None, first=1):
    """A `.` is a broadcast that is heard, and an `x` one that is missed."""
    estimator = estimator or Estimator(280.0)
    for counter, sample in enumerate(pattern, first):
        if sample == ".":
            estimator.note_broadcast(counter & 0xFFFF, True, counter * gap, busy)
    return estimator


def hops(estimator, now=0.0):
    return estimator.cost(HOP_COST, now) / HOP_COST


@pytest.mark.parametrize("loss", [0.03, 0.1, 0.3, 0.5, 0.8])
def test_a_steady_loss_reads_right_on_average(loss):
    rng, estimator, readings = random.Random(1), Estimator(280.0), []
    for counter in range(1, 20_000):
        if rng.random() >= loss:
            estimator.note_broadcast(counter, True, 5.0 * counter)
        readings.append(estimator.rx)
    assert statistics.fmean(readings) == pytest.approx(1 - loss, abs=0.02)


def test_few_samples_are_doubted_in_the_cost_and_not_in_the_reading():
    costs = []
    for samples in (1, 4, 8, FEW_SAMPLES - 1):
        estimator = fed("." * samples)
        assert (estimator.rx, estimator.samples, estimator.few_samples) == (1, samples, True)
        costs.append(hops(estimator))
    assert costs == sorted(costs, reverse=True) and costs[0] > 50 and costs[-1] == 1
    assert not fed("." * FEW_SAMPLES).few_samples


def test_a_figure_of_the_far_end_can_rest_on_few_samples_too():
    estimator = fed("." * 100)
    estimator.tx_is_unsure = True
    assert estimator.few_samples


def test_a_clear_change_is_followed_either_way_with_less_confidence():
    worse = fed("." * 100 + "xx.x.xx.")
    assert worse.rx < 0.5 and worse.few_samples
    better = fed(".xx" * 30 + "." * 12)
    assert better.rx == 1 and better.few_samples


def test_a_fade_that_has_passed_still_counts():
    estimator = fed("." * 60 + "xxxx" + "." * 36)
    assert (estimator.rx, estimator.samples) == (0.96, 100)
    assert hops(estimator) > 2


def test_old_losses_are_forgotten_in_time():
    pattern = "." * 20 + "xx" + "." * 45
    assert fed(pattern, gap=1).rx < 1
    assert fed(pattern, gap=7).rx == 1


def test_overdue_hellos_count_until_the_next_datagram_shows_that_none_was_sent():
    estimator = fed("." * 50)
    estimator.note_overdue(4)
    assert hops(estimator) > 50
    assert fed(".", estimator=estimator, first=51).rx == 1


def test_an_overtaken_broadcast_is_not_lost():
    estimator = fed("." * 50 + "x.")
    assert estimator.rx < 1
    estimator.note_broadcast(51, True, 52.0)
    assert estimator.rx == 1


@pytest.mark.parametrize("before", [10, 514, 40_000, 65_000])
def test_a_counter_that_begins_again_is_followed(before):
    estimator = fed("." * 10, first=before - 9, gap=0)
    assert fed(".x" * 100, estimator=estimator, gap=0).rx == pytest.approx(0.5, abs=0.01)


def test_the_counter_wraps_round_without_loss():
    estimator = fed("." * 60, first=0xFFFF - 30)
    assert (estimator.rx, estimator.samples) == (1, 60)


def test_a_late_unicast_does_not_set_the_counter_back():
    estimator = fed("." * 60)
    estimator.note_broadcast(40, False, 60.0)
    assert fed(".", estimator=estimator, first=61).rx == 1


@pytest.mark.parametrize(("busy", "low", "high"), [(False, 0.2, 0.6), (True, 0.9, 1.01)])
def test_loss_under_load_says_little_about_a_link(busy, low, high):
    assert low < fed("xx." * 6, busy=busy, estimator=fed("." * 60), first=61).rx < high


def test_repeated_failures_add_up_for_a_while_and_leave_the_reading_alone():
    estimator = fed("." * 60)
    estimator.note_failure(60.0)
    assert hops(estimator, 60.0) == 1
    for _ in range(2):
        estimator.note_failure(60.0)
    assert estimator.rx == 1
    assert hops(estimator, 60.0) == 7
    assert hops(estimator, 201.0) == 1
    estimator.note_restart()
    assert hops(estimator, 60.0) == 1


@pytest.mark.parametrize(
    ("mbps", "jitter", "low", "high"),
    [(54, 0.0002, 1, 1), (6, 0.0002, 1.9, 2.4), (1, 0.0002, 3, 3), (54, 0.1, 1, 1)],
)
def test_a_lossless_link_costs_more_if_padded_probes_are_clearly_slower(mbps, jitter, low, high):
    rng, estimator = random.Random(1), fed("." * 60)
    while estimator.wants_timing(60.0):
        padded = estimator.wants_padding
        seconds = 0.002 + rng.uniform(0, jitter) + padded * 8 * 1200 / mbps / 1e6
        estimator.note_round_trip(seconds, padded, 60.0)
    assert low <= hops(estimator) <= high
    assert estimator.wants_timing(400.0)


@pytest.mark.parametrize("busy", [False, True])
def test_the_totals_count_a_miss_only_once_the_neighbor_is_heard_again(busy):
    estimator = fed("." * 40 + "x.xx.", busy=busy)
    estimator.note_overdue(5)
    assert (estimator.sent, estimator.heard) == (45, 42)
    estimator.start_over()
    fed(".", estimator=estimator, first=51)
    assert (estimator.sent, estimator.heard) == (51, 43)
