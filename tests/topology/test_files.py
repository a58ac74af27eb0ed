import json

import pytest

from dsdvd.topology.files import MAX_FILE_BYTES, load_topology
from dsdvd.topology.model import Link, TopologyError


def test_netjson_with_both_directions_and_a_lone_node(load):
    topology = load(
        {
            "type": "NetworkGraph",
            "protocol": "olsr",
            "nodes": [{"id": "roof"}, {"id": "barn", "label": "The barn"}, {"id": "shed"}],
            "links": [
                {"source": "roof", "target": "barn", "cost": 1.5, "properties": {"loss": 0.1}},
                {"source": "barn", "target": "roof", "cost": 2, "source_tq": 0.5},
            ],
        }
    )
    assert topology.names == ["roof", "barn", "shed"]
    assert topology.links == [Link(0, 1, 0.1, 0.5, 2.0)]


def test_a_bare_list_of_links(load):
    topology = load([{"source": 10, "target": "2"}, {"source": 2, "target": "gate"}])
    assert topology.names == ["2", "10", "gate"]
    assert topology.links == [Link(1, 0), Link(0, 2)]


def test_rows_give_loss_in_percent_for_each_direction(load):
    topology = load({"source": "a survey", "links": [[2, 0, 25, 50], [0, 1]]})
    assert topology.links == [Link(2, 0, 0.25, 0.5), Link(0, 1)]


def test_positions_are_kept(load):
    nodes = [{"id": 0, "x": 0, "y": 1}, {"id": 1, "properties": {"x": 2, "y": 3}}]
    assert load({"nodes": nodes, "links": [[0, 1]]}).positions == [(0, 1), (2, 3)]


@pytest.mark.parametrize("unit", [1024, 0.25])
def test_costs_in_another_unit_become_hops(load, unit):
    links = [{"source": 0, "target": n, "cost": unit * n} for n in (1, 3)]
    assert [link.cost for link in load(links).links] == [1, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows(load, encoding):
    text = '[\r\n{"source": "Küche", "target": "Dach"}\r\n]\r\n'
    assert load(text.encode(encoding)).names == ["Dach", "Küche"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "line 1, column 1: not valid JSON"),
        (b'{"links": [\n[0, 1]\n[1, 2]]}', "line 3, column 1: not valid JSON"),
        ('[\n["Küche", 1]]'.encode("cp1252"), "line 2: not valid UTF-8"),
        pytest.param(b"[" * 100_000, "nested too deeply", id="deep"),
        ({"edges": []}, 'an object with a "links" list'),
        ([], "1 to 10000 nodes, not 0"),
        ([[0, 1], [1, 2, 5]], "links[1]: expected an object"),
        ([[0, 1, 0, 101]], "links[0][3]: expected a number from 0 to 100, not 101"),
        ([[0, 1], [1, 1]], 'links[1]: joins node "1" to itself'),
        ([{"source": 0}], "links[0].target: expected a node's name or number, not nothing"),
        ([{"source": 0, "target": 1, "cost": -1}], "links[0].cost: expected a number"),
        (b'[{"source": 0, "target": 1, "loss": NaN}]', "links[0].loss: expected a number"),
        ([["a\x1b[2J", "b"]], "links[0][0]: expected a node's name"),
        ({"nodes": [{"id": 0}], "links": [[0, 7]]}, 'links[0]: node "7" is not in "nodes"'),
        ({"nodes": ["a", "a"], "links": []}, 'nodes[1].id: "a" is listed twice'),
        ([[0, 1], {"source": 1, "target": 2, "cost": 300}], 'from "1" to "2" costs 300'),
    ],
)
def test_a_bad_file_is_refused_with_the_place(load, content, message):
    with pytest.raises(TopologyError) as caught:
        load(content)
    assert "mesh.json: " in str(caught.value)
    assert message in str(caught.value)
    assert str(caught.value).isprintable()


def test_missing_and_huge_files(tmp_path):
    path = tmp_path / "mesh.json"
    with pytest.raises(TopologyError, match="No such file"):
        load_topology(path)
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(TopologyError, match="larger than the limit"):
        load_topology(path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"[" + b"[0,1]," * 5_000_000 + b"[0,1]]", "values than the limit of 1500000"),
        (lambda: b"[" + b"[]," * 10_000_000 + b"[]]", "values than the limit of 1500000"),
        (lambda: [[0, 1]] * 200_001, "rows are more than the limit of 200000"),
        (lambda: [[0, n] for n in range(1, 10_001)], "nodes than the limit of 10000"),
        (lambda: {"nodes": [{"node_id": n} for n in range(10_001)]}, "limit of 10000"),
        (lambda: [["a" * 1001, "b"]], "limit of 1000 characters"),
        (lambda: b"Table: Topology" + b"\na b" * 200_001, "limit of 200000"),
        (lambda: b"[" * 800 + b"]" * 800, "links[0]: expected an object"),
    ],
)
def test_every_shape_of_big_file_meets_a_named_limit(load, make, message):
    with pytest.raises(TopologyError) as caught:
        load(make())
    assert message in str(caught.value)


def test_a_field_that_was_meant_for_a_known_one_is_taken_or_named(tmp_path):
    nodes = [
        {"id": "a", "gateway": "TRUE", "colour": "red"},
        {"id": "b", "gateway": 1, "name": "barn"},
        {"id": "c", "gateway": "no", "name": "mill"},
        {"id": "d", "is_gateway": True},
    ]
    links = [{"source": "a", "target": "b", "Loss": 0.3}]
    path, notes = tmp_path / "mesh.json", []
    path.write_text(json.dumps({"nodes": nodes, "links": links, "gateways": ["d"]}))
    assert load_topology(path, notes.append).gateways == {0, 1}
    assert [note.removeprefix(f"{path}: ") for note in notes] == [
        '"gateways" is ignored; give each such node "gateway": true',
        'nodes[1]: "name" is ignored; did you mean "label"?',
        'nodes[3]: "is_gateway" is ignored; did you mean "gateway"?',
        'links[0]: "Loss" is ignored; did you mean "loss"?',
    ]
