"""The file, its bounds, and time across boots."""

import json
import random
from pathlib import Path

import pytest

from dsdvd.daemon.history import journal, quality
from dsdvd.daemon.history.journal import Journal
from dsdvd.daemon.history.quality import Span
from dsdvd.wire.records import Record
from tests.history.rig import PATIENCE, Node, hear, ip

FIRST_VERSION = Path(__file__).with_name("history-v1.jsonl")


def save(node, file):
    whole = file.wants_all
    file.write(node.archive.take_all() if whole else node.archive.take_unsaved(), whole=whole)


def flap(node, number=2):
    node.route(number)
    hear(number, {node: "..x."})
    node.unroute(number)
    node.wait(PATIENCE)


def kinds(archive):
    return [record.kind for record in archive.all_records()]


def test_a_file_of_the_first_version_opens_whole_and_what_later_ones_add_is_skipped():
    lines = [json.loads(line) for line in FIRST_VERSION.read_text().splitlines()]
    later = [{**line, "new": [1]} for line in lines] + [{"kind": "weather", "at": 1}]
    archive = journal.load("\n".join(map(json.dumps, later)).encode())
    again = journal.dump(archive.take_all(), whole=True).splitlines()
    assert list(map(json.loads, again))[1:] == lines[1:]
    assert archive.missing[ip(2)].strip and archive.links[ip(2), "wlan0"]


def test_a_file_of_another_version_is_set_aside(tmp_path):
    (path := tmp_path / "history.jsonl").write_text(
        text := '{"format":"dsdvd-history","version":2}'
    )
    assert Journal(path).read().all_records() == []
    assert (tmp_path / "history.other").read_text() == text


@pytest.mark.parametrize("debris", [b"", bytes(100)], ids=["cut short", "zeros"])
def test_a_power_cut_at_any_byte_loses_only_the_write_in_hand(tmp_path, debris):
    node, file = Node(1), Journal(tmp_path / "history.jsonl")
    flap(node)
    save(node, file)
    first, before = file.path.read_bytes(), kinds(node.archive)
    flap(node)
    save(node, file)
    both = file.path.read_bytes()
    assert both.startswith(first) and kinds(journal.load(both)) == kinds(node.archive)
    for size in range(len(first), len(both), 3):
        archive = journal.load(torn := both[:size] + debris)
        assert kinds(archive)[: len(before) - 1] == before[:-1] and "started" in kinds(archive)
        archive.add(Record("stopped", archive.timeline.now))
        appended = journal.dump(archive.take_unsaved(), whole=False)
        assert kinds(journal.load(torn + appended))[-1] == "stopped"


def test_a_write_that_failed_is_made_up_for(tmp_path):
    node, file = Node(1), Journal(tmp_path / "history.jsonl")
    save(node, file)
    file.path.unlink()
    flap(node)
    with pytest.raises(OSError):
        save(node, file)
    save(node, file)
    assert kinds(file.read()) == kinds(node.archive)


def test_endless_flapping_fills_neither_the_card_nor_memory_and_hides_no_other_loss(tmp_path):
    node, file, sizes = Node(1), Journal(tmp_path / "history.jsonl"), []
    flap(node, 3)
    flap(node)
    for _ in range(12):
        for _ in range(600):
            node.archive.add(node.archive.missing[ip(2)]._replace(at=node.now))
        save(node, file)
        sizes.append(file.path.stat().st_size)
    assert sizes != sorted(sizes) and max(sizes) < 1_500_000
    archive = file.read()
    assert len(archive.all_records()) == 2048 + 2 and ip(3) in archive.missing
    assert "started" in kinds(archive)


def test_a_month_of_readings_is_bounded_and_keeps_its_means_and_its_latest_detail():
    rng, spans, step, month = random.Random(1), [], 120, quality.KEPT_FOR
    for start in range(0, int(month), step):
        mean = 80 if start < month / 2 else 30
        quality.extend(spans, Span(start, start + step, last := mean + rng.choice((-20, 20)), 100))
    assert len(spans) <= 256
    old, new = quality.to_strip(spans, month, month / 2, 2).rx
    assert abs(old - 80) <= 3 and abs(new - 30) <= 3
    assert quality.to_strip(spans, month, step, 2).rx[-1] == last


@pytest.mark.parametrize(
    ("at_boot", "later", "off_for"),
    [(500, 0, 500), (-1e9, 0, 1), (-1800, 2300, 500), (1e8, 500 - 1e8, 500), (500, -1e9, 1)],
    ids=["right", "1970", "put right", "ahead and put right", "set back"],
)
def test_whatever_the_clock_does_events_stay_in_order(at_boot, later, off_for):
    node = Node(1, wall=5e8 + 1e9)
    first = node.now
    node.wait(100)
    node.wall += 86_400  # A time server answers.
    node.wait(100)
    node.reboot(node.wall + at_boot)
    node.wait(50)
    node.wall += later
    node.wait(10)
    timeline = node.archive.timeline
    assert timeline.from_now(node.started_at) == -60 and timeline.is_exact(node.started_at)
    assert timeline.from_now(first) == -260 - off_for and not timeline.is_exact(first)
