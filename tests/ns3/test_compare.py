"""The comparison's ns-3 program meets the same movement, range and traffic as our simulator."""

import pytest

from tools.compare.__main__ import run

TRAFFIC = "--range 250 --bitrate 2 --flow 0,2 --flow-start 20 --duration 40"


@pytest.mark.parametrize("protocol", ["dsdv", "aodv", "olsr"])
def test_a_flow_ends_when_its_target_leaves_the_relays_range(protocol, tmp_path):
    lines = [f"$node_({n}) set X_ {240 * n}\n$node_({n}) set Y_ 0\n" for n in range(3)]
    lines.append('$ns_ at 29 "$node_(2) setdest 600 0 10"')  # 250 m from the relay at 30 s.
    (path := tmp_path / "moves.ns2").write_text("".join(lines))
    ours, theirs = (
        run(name, f"--movement {path} {TRAFFIC}") for name in ("classic", f"ns3-{protocol}")
    )
    assert ours["sent"] == theirs["sent"] == 76
    assert [ours["delivered"], theirs["delivered"]] == pytest.approx([40, 40], abs=1)
    assert theirs["control_frames"] > 0
