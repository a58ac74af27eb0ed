import argparse
from datetime import datetime

import pytest

from dsdvd.ctl.times import seconds_since

NOW = datetime(2026, 5, 31, 14, 30)
HOUR = 3600


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        *[("90s", 90), ("10m", 600), ("1h30m", 5400), ("1.5 Hours ago", 5400), ("-2d", 48 * HOUR)],
        *[("1w", 168 * HOUR), ("14:05", 1500), ("14:29:30", 30), ("15:30", 23 * HOUR)],
        *[("today", 14.5 * HOUR), ("yesterday", 38.5 * HOUR), ("yesterday 14:30", 24 * HOUR)],
        *[("2026-05-30", 38.5 * HOUR), ("2026-05-31 14:00", 1800), ("2026-05-31t14:00", 1800)],
    ],
)
def test_times_are_read_as_people_type_them(text, seconds):
    assert seconds_since(text, NOW) == seconds


@pytest.mark.parametrize(
    "text", ["", "10", "5 months", "25:00", "2027-01-01", "\x1b[2J", "9" * 999]
)
def test_others_are_refused_in_one_plain_line(text):
    with pytest.raises(argparse.ArgumentTypeError) as refusal:
        seconds_since(text, NOW)
    assert str(refusal.value).isprintable() and len(str(refusal.value)) < 150
