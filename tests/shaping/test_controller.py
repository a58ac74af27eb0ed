"""The controller against a model of a driver's queue, in virtual time."""

import heapq
import random

import pytest

from dsdvd.daemon.shaping.controller import FRAME, Controller

MBIT = 125_000
STEP = 0.005


class Radio:
    """`capacity` and `offered` are bytes a second. `elsewhere` delays both kinds of echo."""

    def __init__(self, capacity, offered, loss=0.0):
        self.capacity, self.offered, self.loss = capacity, offered, loss
        self.elsewhere = lambda now: 0.003
        self.now = self.sent = self.carried = 0.0
        self.controller = Controller(0, 0, 0.0)
        self.echoes, self.limited = 0, False
        self._queued, self._answers, self._step_at = [], [], self.controller.wait
        self._rng = random.Random(1)

    def run(self, seconds):
        """Returns the share of the capacity that was used, and the longest delay."""
        carried, longest = self.carried, 0.0
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            self.sent += STEP * min(self.offered, self.controller.rate or self.offered)
            self.carried = min(self.sent, self.carried + STEP * self.capacity)
            longest = max(longest, (self.sent - self.carried) / self.capacity)
            while self._queued and self._queued[0][0] <= self.carried:
                self._answer(self._queued.pop(0)[1])
            if self.now >= self._step_at:
                self._step()
        return (self.carried - carried) / seconds / self.capacity, longest

    def _answer(self, number):
        if self._rng.random() >= self.loss:
            heapq.heappush(self._answers, (self.now + self.elsewhere(self.now), number))

    def _step(self):
        while self._answers and self._answers[0][0] <= self.now:
            self.controller.answered(*heapq.heappop(self._answers)[::-1])
        sent = int(self.sent)
        for number, twin in self.controller.step(sent, sent // FRAME, self.now):
            self.echoes += 1
            self._answer(number) if twin else self._queued.append((sent, number))
        self.limited |= self.controller.rate is not None
        self._step_at = self.now + self.controller.wait


@pytest.mark.parametrize("loss", [0, 0.05])
@pytest.mark.parametrize(("mbits", "delay"), [(0.3, 0.6), (2, 0.15), (30, 0.15)])
def test_an_overload_leaves_a_short_queue_and_a_busy_radio(mbits, delay, loss):
    radio = Radio(mbits * MBIT, 1.5 * mbits * MBIT, loss)
    radio.run(5)
    used, longest = radio.run(30)
    assert used > 0.95
    assert longest < delay
    assert radio.echoes < 35 * 12


def test_the_limit_follows_the_path_and_ends_with_the_load():
    radio = Radio(8 * MBIT, 12 * MBIT)
    radio.run(10)
    radio.capacity = 2 * MBIT
    radio.run(5)
    assert radio.run(5)[1] < 0.2
    radio.capacity = 8 * MBIT
    radio.run(4)
    assert radio.run(1)[0] > 0.95
    radio.offered = 0
    radio.run(4)
    assert radio.controller.rate is None
    assert radio.controller.done


def test_a_load_that_fits_is_not_limited_and_then_no_longer():
    radio = Radio(2 * MBIT, 1.8 * MBIT, loss=0.01)
    radio.run(30)
    assert not radio.limited
    radio.offered = 3 * MBIT
    radio.run(5)
    assert radio.limited
    radio.offered = 1.8 * MBIT
    radio.run(5)
    assert radio.controller.rate is None


@pytest.mark.parametrize("elsewhere", [lambda now: 0.3, lambda now: 0.003 + now % 5 / 10])
def test_a_slow_link_or_anothers_queue_is_not_taken_for_ours(elsewhere):
    radio = Radio(10 * MBIT, 2 * MBIT)
    radio.elsewhere = elsewhere
    radio.run(4.9)
    assert not radio.limited


def test_with_no_answers_nothing_is_limited_and_little_is_asked():
    radio = Radio(2 * MBIT, 3 * MBIT)
    radio.run(5)
    radio.loss = 1
    radio.run(4)
    assert radio.controller.rate is None
    radio.limited, radio.echoes = False, 0
    radio.run(20)
    assert not radio.limited
    assert radio.controller.delay is None
    assert 0 < radio.echoes <= 2 * 20


def test_a_counter_that_wraps_round_ends_the_spell():
    radio = Radio(2 * MBIT, 3 * MBIT)
    radio.run(5)
    radio.controller.step(100, 10_000, radio.now + 0.05)
    assert radio.controller.rate is None
    assert radio.controller.done
