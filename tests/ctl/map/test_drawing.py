import contextlib
import io
import re

import pytest
from rich.cells import cell_len

from dsdvd.ctl.map.drawing import draw
from dsdvd.ctl.map.labels import shorten
from tests.ctl.map import graphs

FARM = """\
NODE             ADDRESS    LINK  OUT BACK  NOTES
house            10.77.0.1                  this node
├ barn           10.77.0.2  ████ 100% 100%  also mast
└ mast           10.77.0.3  ████  98%  95%  gateway, also barn
  └ mill         10.77.0.4  ██░░  70%  60%
    └ 10.77.0.5  10.77.0.5  ?       -    -  no answer

No known path from this node:
10.77.0.6        10.77.0.6                  no answer

6 nodes and 5 links: 2 good, 1 fair, 1 weak, 1 unknown.
The tree has the cheapest paths. OUT and BACK are the shares of broadcasts that
arrive on the link to each node, and back from it. A link is fair under 90%
either way, and weak under 75%.
Gateway: mast.
No answer from 10.77.0.5 and 10.77.0.6.

The weakest links in the tree:
  mast to mill: 70% out, 60% back

The weakest links that the tree avoids:
  barn to mast: 80% out, 90% back

What one node's loss may do:
  mast: mill and 10.77.0.5 lose this node; house, barn, mill and 10.77.0.5
    lose the Internet
  mill: 10.77.0.5 loses this node and the Internet
A node that gave no answer may have links that this map lacks.
"""


def ipv6(graph):
    long = "fd12:3456:789a:bcde:1234:5678:9abc:"
    for item in (graph, *graph["nodes"], *graph["links"]):
        for key in {"router_id", "id", "source", "target"} & item.keys():
            item[key] = item[key].replace("10.77.0.", long)
    return graph


MESHES = {
    "alone": graphs.chain(1),
    "chain": graphs.chain(100),
    "village": graphs.village(100),
    "room": graphs.room(40),
    "young": graphs.young(graphs.village(100)),
    "hostile": graphs.hostile(),
    "ipv6": ipv6(graphs.village(30)),
}


def drawn(graph, width=80, encoding="utf-8", terminal=False):
    class Output(io.TextIOWrapper):
        def isatty(self):
            return terminal

    with contextlib.redirect_stdout(Output(io.BytesIO(), encoding)) as output:
        draw(graph, width)
    output.seek(0)
    return output.read()


def test_a_small_mesh():
    assert drawn(graphs.farm()) == FARM


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "latin-1"])
@pytest.mark.parametrize("width", [50, 60, 80, 132])
@pytest.mark.parametrize("name", MESHES)
def test_every_node_is_shown_within_the_width(name, width, encoding):
    text = drawn(MESHES[name], width, encoding)
    assert all(line.isprintable() and cell_len(line) <= width for line in text.split("\n"))
    assert {node["id"] for node in MESHES[name]["nodes"]} <= set(re.split(r"[\s,]+", text))


def test_figures_from_few_samples_are_marked_and_stay_in_their_columns():
    text = drawn(graphs.young(graphs.farm(), 0, 2, 3))
    assert text.splitlines()[:5] == [
        "NODE             ADDRESS    LINK   OUT  BACK  NOTES",
        "house            10.77.0.1                    this node",
        "├ barn           10.77.0.2  ████ ~100% ~100%  also mast",
        "└ mast           10.77.0.3  ████   98%   95%  gateway, also barn",
        "  └ mill         10.77.0.4  ██░░  ~70%  ~60%",
    ]
    assert "3 links may yet be graded otherwise" in text and "~ rests on few samples" in text
    assert "mast to mill: ~70% out, ~60% back" in text
    off_the_tree = drawn(graphs.young(graphs.farm(), 2))
    assert (
        "1 link may yet be graded otherwise" in off_the_tree
        and "~" not in off_the_tree.split("\n\n")[0]
    )
    assert "barn to mast: ~80% out" in off_the_tree and "~ rests on few samples" in off_the_tree


def test_a_dense_room_takes_a_line_for_each_node():
    assert len(drawn(MESHES["room"]).split("\n\n")[0].splitlines()) == 1 + 40


def test_a_deep_branch_goes_on_below():
    text = drawn(graphs.chain(1024))
    assert len(re.findall("└ pi", text)) == 1023
    assert re.findall(r"(pi\d+) .*more below", text) == re.findall(r"Beyond (pi\d+):", text) != []


def test_the_tree_takes_the_cheapest_path():
    text = drawn(graphs.plain(3, [(0, 2, 0.5, 0.5), (0, 1), (1, 2)]))
    assert re.search(r"^  └ pi3 .* also pi1$", text, re.MULTILINE)
    assert "links in the tree" not in text and "avoids:\n  pi1 to pi3: 50% out, 50% back\n" in text
    assert "No single node's loss would split the mesh." in text


def test_nothing_is_hedged_when_all_answered():
    assert drawn(graphs.chain(3)).endswith("would do:\n  pi2: pi3 loses this node\n")


def test_nodes_of_one_name_are_told_apart():
    graph = graphs.chain(3)
    graph["nodes"][1]["label"] = graph["nodes"][2]["label"] = "raspberrypi"
    assert "  10.77.0.2: 10.77.0.3 loses" in drawn(graph)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (
            "greenhouse-sensor-north greenhouse-sensor-south",
            "greenhouse-s…north greenhouse-s…south",
        ),
        ("greenhouse-sensor-north greenhouse-sensor-n", "greenhouse-s…north greenhouse-s…n"),
        ("greenhouse-sensor-north barn", "greenhouse-sensor… barn"),
        (f"{'x' * 30}1{'y' * 30} {'x' * 30}2{'y' * 30}", f"xxx…1{'y' * 12}… xxx…2{'y' * 12}…"),
        ("fd12:3456:789a:bcde::1 fd12:3456:789a:bcde::2", "fd12:3456:789a:b…1 fd12:3456:789a:b…2"),
    ],
)
def test_long_names_keep_what_tells_them_apart(names, labels):
    assert [*shorten({name: name for name in names.split()}, 18).values()] == labels.split()


def test_on_the_gateway_it_is_the_others_who_are_cut_off():
    graph = graphs.plain(4, [(0, 1), (1, 2), (1, 3), (2, 3)])
    graph["nodes"][0]["properties"]["gateway"] = True
    assert drawn(graph).endswith(
        "  pi1: all others lose the Internet\n  pi2: pi3 and pi4 lose this node and the Internet\n"
    )


def test_missing_nodes_and_those_that_were_not_asked():
    text = " ".join(drawn(graphs.bereft()).split())
    assert "No answer from 10.77.0.5. Not asked: 10.77.0.6." in text
    assert re.search(
        r"3 nodes missing: rover \(10.77.0.7\): since 2025-09-2. ..:.. \(12m00s ago\), "
        r"last reached by way of barn shed .* last reached directly 10.77.0.9: since about 2025",
        text,
    )


def test_a_terminal_gets_colours(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    text = drawn(graphs.farm(), terminal=True)
    assert "\x1b[31m██░░\x1b[0m" in text
    assert re.sub(r"\x1b\[\d+m", "", text) == FARM
