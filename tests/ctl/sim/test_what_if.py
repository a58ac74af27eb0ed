"""Asking what happens to a mapped mesh when a node fails."""

import json

import pytest

PAIRS = [(1, 2), (1, 3), (2, 3), (3, 4), (4, 5)]


@pytest.fixture
def ask(sim, tmp_path):
    def ask(line, labels=("pi1", "pi2", "pi3", "pi4", "pi5"), home=1):
        nodes = [
            {"id": f"10.77.0.{n}", "label": label, "properties": {"gateway": n == 1}}
            for n, label in enumerate(labels, 1)
        ]
        links = [{"source": f"10.77.0.{a}", "target": f"10.77.0.{b}"} for a, b in PAIRS]
        graph = {"type": "NetworkGraph", "protocol": "DSDV", "router_id": f"10.77.0.{home}"}
        (tmp_path / "mesh.json").write_text(json.dumps(graph | {"nodes": nodes, "links": links}))
        return sim(f"--topology {tmp_path}/mesh.json --duration 20 {line}")

    return ask


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--fail pi2", ["switched off (1): pi2", "no node is cut off"]),
        ("--fail PI3", ["cut off from pi1 (2): pi4, pi5", "left with no gateway (2): pi4, pi5"]),
        ("--fail 10.77.0.1@5", ["no node is cut off", "no gateway (4): pi2, pi3, pi4, pi5"]),
        ("--fail pi1 --fail pi3", ["cut off from the rest (1): pi2"]),
        ("--stop pi4@5", ["no node is cut off", "behind a stopped daemon (1): pi5"]),
        ("--cut pi4,10.77.0.5@5 --algorithm rip", ["cut off from pi1 (1): pi5"]),
        ("--table pi2 --algorithm modified", ["Table of node pi2"]),
        ("--transfer pi1,pi2@5+0.1", ["transfer 1, pi1 to pi2"]),
    ],
)
def test_the_answer_uses_names(ask, line, expected):
    status, out, err = ask(line)
    assert (status, err) == (0, "")
    assert [text for text in expected if text not in out] == []
    assert "10.77.0" not in out


def test_the_map_is_seen_from_the_node_that_made_it(ask):
    assert "cut off from pi5 (3): pi1, pi2, pi3" in ask("--fail pi4", home=5)[1]


def test_a_node_that_returns_leaves_nothing_to_report(ask):
    assert "At the end" not in ask("--fail pi3@5+2")[1]


def test_json_names_nodes_by_id(ask):
    result = json.loads(ask("--fail pi4 --table pi1 --json")[1])
    assert (result["off"], result["cut_off"]) == (["10.77.0.4"], ["10.77.0.5"])
    assert result["tables"]["10.77.0.1"][1]["next_hop"] == "10.77.0.2"
    assert result["labels"]["10.77.0.5"] == "pi5"


def test_labels_that_clash(ask):
    labels = ("pi", "pi", "10.77.0.4", "me@barn", None)
    assert "could be pi (10.77.0.1), pi (10.77.0.2)" in ask("--fail pi", labels)[2]
    for name in ("10.77.0.4", "me@barn"):
        out = ask(f"--fail {name}", labels)[1]
        assert "switched off (1): me@barn" in out
        assert "cut off from pi (10.77.0.1) (1): 10.77.0.5" in out
    assert "did you mean me@barn?" in ask("--table me@bran", labels)[2]


def test_parts_that_were_never_joined_are_not_cut_off(ask):
    _, out, _ = ask("--fail pi2", labels=[f"pi{n}" for n in range(1, 8)])
    assert "in 3 separate parts (the largest has 5)" in out
    assert "no node is cut off" in out
    assert "gateway" not in out
