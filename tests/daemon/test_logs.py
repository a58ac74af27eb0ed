import json
import os
import time

import pytest
import structlog

from dsdvd.daemon.logs import BURST, REFILL_TIME, configure_logs, log, stderr


@pytest.fixture(autouse=True)
def restore_logging():
    yield
    structlog.reset_defaults()


def test_a_flood_is_cut_short_and_counted_without_hiding_other_events(capfd, monkeypatch):
    now = 0.0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    configure_logs("json", "info")
    for _ in range(1000):
        log.warning("noise")
    log.info("news")
    log.debug("detail")
    now += REFILL_TIME
    log.warning("noise")
    stderr.drain(60)
    records = [json.loads(line) for line in capfd.readouterr().err.splitlines()]
    assert [record["event"] for record in records] == ["noise"] * BURST + ["news", "noise"]
    assert records[-1]["suppressed"] == 1000 - BURST


def test_the_journal_gets_a_priority_and_text_cannot_forge_a_line(capfd, monkeypatch):
    stream = os.fstat(2)
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
    configure_logs("text", "info")
    log.warning("odd", name="a\n<0>b\x1b[2J")
    stderr.drain(60)
    assert capfd.readouterr().err == '<4>odd name="a\\n<0>b\\u001b[2J"\n'
