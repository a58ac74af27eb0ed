"""Wall clocks that jump, and nodes that share an address."""

import os
import time
from pathlib import Path

import pytest

from dsdvd.lab import RouteWatch, wait_for
from dsdvd.topology.generate import line
from dsdvd.wire.keys import generate_key
from tests.faults.tools import (
    ask,
    assert_lossless,
    assert_no_bug,
    counter,
    flowing,
    running,
    status,
    wait_event,
)


def test_a_wall_clock_that_jumps_either_way_changes_nothing(make_lab):
    libraries = list(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"))
    assert libraries, "install Debian's faketime"
    lab = make_lab(line(3))
    a, b, c = lab.nodes
    clock, key = lab.directory / "clock", lab.directory / "key"
    clock.write_text("+0")
    key.write_text(generate_key())
    faked = {
        "LD_PRELOAD": str(libraries[0]),
        "FAKETIME_TIMESTAMP_FILE": str(clock),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    b.run("mount", "-t", "tmpfs", "shm", "/dev/shm")  # faketime leaves files there.
    lab.start("--key-file", key, nodes=[a, c])
    b.start("--key-file", key, config="hello_interval = 0.3", env=os.environ | faked)
    lab.wait_routed()
    flows = [flowing(lab, a, c), flowing(lab, c, a)]
    with RouteWatch(lab.nodes) as watch:
        for years in (10, -20, 0):
            clock.with_suffix(".new").write_text(f"{years:+}y")
            clock.with_suffix(".new").replace(clock)
            ask(b, "reload")  # For a log line, which shows what time the daemon thinks it is.
            logged = int(b.daemon.events("reloaded")[-1]["timestamp"][:4])
            assert abs(logged - time.gmtime().tm_year - years) <= 1
            sent = counter(b, "datagrams_sent")
            wait_for(lambda n=sent: counter(b, "datagrams_sent") > n + 1, "its next hellos", 30)
            assert 0 < status(b)["uptime"] < 300
        assert_lossless(*flows)
        assert watch.changes() == 0


@pytest.mark.parametrize("size", [2, 5], ids=["adjacent", "far apart"])
def test_twins_are_reported_once_and_make_no_storm(make_lab, size):
    lab = make_lab(line(size + 2))
    source, sink, first, *_, twin = lab.nodes
    twin.ip("address flush dev wlan0", f"address add {first.address}/24 dev wlan0")
    running(lab, nodes=lab.nodes[:-1])
    flow = flowing(lab, source, sink)
    twin.start()

    def reports():
        return [(n, e) for n in (first, twin) for e in n.daemon.events("duplicate_address")]

    node, _ = wait_for(reports, "a twin to notice", 120)[0]
    wait_event(node, "duplicate_address", address=first.address)
    assert [(row["address"], row["ours"]) for row in status(node)["duplicates"]] == [
        (first.address, True)
    ]
    before, began = lab.air.sent("routing"), time.monotonic()
    flow.wait_delivering(150)
    seconds, after = time.monotonic() - began, lab.air.sent("routing")
    assert max((after[n] - before[n]).frames for n in lab.nodes) / seconds < 10
    assert len(node.daemon.events("duplicate_address")) == 1
    assert_lossless(flow)
    assert_no_bug(lab)
