"""ns-2 movement files, and the pauses of random waypoint movement."""

import gzip
import math

import pytest

from dsdvd.topology import ns2
from dsdvd.topology.files import MAX_FILE_BYTES
from dsdvd.topology.model import TopologyError
from dsdvd.topology.movement import RandomWaypoint

START = "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n"

# From `setdest -v 1 -n 3 -p 2 -M 20 -t 30 -x 400 -y 100`, with its middle node and tail cut.
SETDEST = """\
#
# nodes: 3, pause: 2.00, max speed: 20.00, max x: 400.00, max y: 100.00
#
$node_(0) set X_ 220.759005732339
$node_(0) set Y_ 77.064487018952
$node_(0) set Z_ 0.000000000000
$node_(2) set X_ 206.006575014761
$node_(2) set Y_ 88.213020807204
$node_(2) set Z_ 0.000000000000
$god_ set-dist 0 2 1
$ns_ at 2.000000000000 "$node_(0) setdest 295.018736870004 4.848358665700 19.563539244518"
$ns_ at 2.000000000000 "$node_(2) setdest 156.474557553117 48.727433834063 19.471209042243"
$ns_ at 5.253241869600 "$node_(2) setdest 156.474557553117 48.727433834063 0.000000000000"
$ns_ at 7.253241869600 "$node_(2) setdest 101.527728680001 40.020704973560 18.867005073544"
$ns_ at 7.294755322004 "$node_(0) setdest 295.018736870004 4.848358665700 0.000000000000"
"""


@pytest.fixture
def load(tmp_path):
    def load(content, tell=pytest.fail):
        path = tmp_path / "moves.ns2"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ns2.load_movement(path, 250, tell)

    return load


def path_of(movement, *times):
    return [tuple(round(value, 6) for value in movement.positions(t)[0]) for t in times]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_nodes_arrive_when_setdest_says_that_they_do(load, encoding):
    names, movement = load(SETDEST.replace("\n", "\r\n").encode(encoding))
    assert names == ["0", "2"]
    assert movement.positions(2) == movement.positions(0)
    for node, when, where in [
        (1, 5.2532418, (156.47456, 48.72743)),
        (0, 7.2947553, (295.01874, 4.84836)),
    ]:
        assert math.dist(movement.positions(when)[node], where) < 0.001
        assert math.dist(movement.positions(when - 0.1)[node], where) > 1.9


def test_turns_stops_and_jumps_in_any_order(load):
    lines = [
        "set god_ [God instance]",
        '$ns_ at 30 "$node_(0) set Y_ -7";',
        '$ns_ at 0.0 "$node_(0) setdest 1.0E3 0 10"  # It never gets there.',
        '# $ns_ at 3.0 "$node_(0) setdest 5 5 0.0"',
        '$ns_ at 4 "$god_ set-dist 0 1 16777215"',
        '$ns_  at\t5 "$node_(0) setdest 50 100 5 "',
        '$ns_ at 15 "$node_(0) setdest 999 999 0"',
    ]
    _, movement = load("\n".join(lines) + f"\n{START}")
    expected = [(20, 0), (50, 0), (50, 25), (50, 50), (50, 50), (50, -7)]
    assert path_of(movement, 2, 5, 10, 15, 29.9, 30) == expected
    _, again = load("".join(ns2.movement_lines(movement, ["0"], 60)))
    assert path_of(again, 2, 5, 10, 15, 29.9, 30) == expected


@pytest.mark.parametrize(("speeds", "pause"), [((1, 20), 0), ((5, 5), 7), ((0, 0), 0)])
def test_what_is_written_reads_back(load, speeds, pause):
    movement = RandomWaypoint(4, 300, 100, 250, speeds, seed=1, pause=pause)
    _, again = load("".join(ns2.movement_lines(movement, list("0123"), 200)))
    for t in range(201):
        assert max(map(math.dist, movement.positions(t), again.positions(t))) < 1e-6


def test_a_node_pauses_before_each_journey_and_then_keeps_its_speed():
    movement = RandomWaypoint(1, 100, 100, 250, (4, 4), seed=1, pause=10)
    (track,) = movement.tracks(200)
    assert len(track.times) > 10
    for leg, (start, end) in enumerate(zip(track.times, track.times[1:], strict=False)):
        length = math.dist(*(movement.positions(t)[0] for t in (start, end)))
        if leg % 2:
            assert length / (end - start) == pytest.approx(4)
        else:
            assert (length, end - start) == (0, pytest.approx(10))


def test_a_seed_moves_its_nodes_as_in_earlier_releases():
    assert path_of(RandomWaypoint(3, 1200, 300, 250, seed=7), 0, 500) == [
        (847.120691, 185.049871),
        (677.310733, 114.22178),
    ]


def test_heights_get_a_note(load):
    notes = []
    load(f'{START}$node_(0) set Z_ 1\n$ns_ at 1 "$node_(0) set Z_ 9"', notes.append)
    assert len(notes) == 1
    assert "heights" in notes[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('$ns_ at 1 "$node_(0) setdest 1 2"', "line 3: expected"),
        ('$ns_ at -1 "$node_(0) setdest 1 2 3"', "line 3: the time"),
        ('$ns_ at 1 "$node_(0) setdest 1,5 2 3"', "line 3: x: expected a number"),
        ('$ns_ at 1 "$node_(0) setdest 1 nan 3"', "line 3: y"),
        ('$ns_ at 1 "$node_(0) setdest 1 2 -3"', "line 3: the speed"),
        ('$ns_ at 1 "$node_(4) setdest 1 2 3"', r"line 3: no `\$node_\(4\) set X_`"),
        ("$node_($i) set X_ 1", "line 3: expected a node"),
        ("\x1b[2J" * 999, r"line 3: .{,170}\\u001b.{,60}$"),
    ],
    ids=range(8),
)
def test_a_bad_line_is_named(load, line, message):
    with pytest.raises(TopologyError, match=f"moves.ns2: {message}"):
        load(START + line)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "# nothing\n", "no nodes"),
        (lambda: gzip.compress(b"0.0 1.0 2.0"), "bm NSFile"),
        (lambda: "x" * (MAX_FILE_BYTES + 1), "limit of 32 MiB"),
        (lambda: "x\r" * (ns2.MAX_LINES + 1), "more lines than the limit"),
        (lambda: "".join(f"$node_({n}) set X_ 1\n" for n in range(10_002)), "line 10001: more"),
    ],
)
def test_a_bad_file_is_refused(load, make, message):
    with pytest.raises(TopologyError, match=message):
        load(make())
