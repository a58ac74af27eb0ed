from dataclasses import astuple, replace

import pytest

from dsdvd.protocol.core.liveness import TRANSITIONS, LinkEvent, LinkState
from dsdvd.protocol.pacing import back_off
from dsdvd.protocol.settings import Settings
from dsdvd.protocol.timing import CROWD, derive


def test_the_defaults_are_those_that_the_fields_state():
    stated = (7, 1, 0.3, 280, 0.2, 3, 0.05, 0.28, 1.5, 0.1, 0.01, 42, 0)
    assert astuple(derive(Settings())) == pytest.approx(stated)


def test_a_crowd_slows_hellos_and_news_but_not_probes():
    alone, crowded = derive(Settings()), derive(Settings(), neighbors=3 * CROWD)
    assert crowded.fast_hello == pytest.approx(3 * alone.fast_hello)
    assert crowded.trigger_gap > alone.trigger_gap and crowded.crowd_wait > 0
    assert (crowded.retry, crowded.watch_gap) == (alone.retry, alone.watch_gap)


def test_no_hello_is_slower_than_the_interface_asks():
    timing = derive(replace(Settings(), probe_timeout=3.0), hello_interval=0.5, neighbors=100)
    assert timing.first_hello == timing.fast_hello == timing.slow_hello == 0.5


def test_back_off_doubles_up_to_its_limit_however_long_it_goes_on():
    assert [back_off(1, attempts, 5) for attempts in (0, 1, 2, 3, 10**6)] == [1, 2, 4, 5, 5]


def test_an_answer_brings_any_link_up_and_a_hello_all_but_a_failed_one():
    def raised_by(event):
        return {state for state in LinkState if TRANSITIONS[state].get(event) is LinkState.UP}

    assert raised_by(LinkEvent.ANSWERED) == set(LinkState) - {LinkState.UP}
    assert raised_by(LinkEvent.HEARS_US) == set(LinkState) - {LinkState.UP, LinkState.FAILED}
