"""The demo tells its whole story, and its prompt works."""

import json
import re
import subprocess
import sys


def demo(*arguments, typed=""):
    command = [sys.executable, "-m", "dsdvd.lab.demo", *arguments]
    return subprocess.run(command, input=typed, capture_output=True, text=True)


def test_the_tour_and_the_prompt():
    typed = "path a c\na dsdvctl show neighbours\nz ping\nlink a a\nlink a c 7\nstop f\nnodes\n"
    result = demo("--keep", typed=typed)
    assert (result.returncode, result.stderr) == (0, "")
    tour, prompt = result.stdout.split("The mesh is up.")
    assert "bytes from 10.0.0.3" in tour
    assert re.findall(r"f received packet (\d)", tour) == list("12345")
    assert "a → e → d → c" in tour
    trace, drawing = tour.split("dsdvctl trace f")[1].split("dsdvctl map")
    assert "to 10.0.0.6 (f): 3 hops" in trace and "c and f lose this node" in drawing
    for expected in ("a → e → d → c", "10.0.0.5", "no node", "different", "0 to 1", "stopped  f"):
        assert expected in prompt


def test_a_topology_files_gateways_and_labels_are_real(tmp_path):
    nodes = [{"id": 7, "label": "Old Barn"}, {"id": 8}, {"id": 9, "label": "mast", "gateway": True}]
    links = [[7, 8], {"source": 8, "target": 9, "cost": 3}]
    (tmp_path / "mesh.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    retry = "for n in $(seq 60); do ping -c1 -W1 203.0.113.9 && break; sleep 0.5; done"
    ping = f"'old barn' sh -c '{retry}'"
    typed = f"stop mast\nstart 9\n{ping}\nnodes\nmast dsdvctl show nodes\n"
    result = demo("--topology", tmp_path / "mesh.json", typed=typed)
    for expected in ("bytes from 203.0.113.9", "mast  (gateway)", "old-barn", "costs are left out"):
        assert expected in result.stdout, result.stderr


def test_a_bad_topology_file_gets_one_line(tmp_path):
    (tmp_path / "mesh.json").write_text("{")
    result = demo("--topology", tmp_path / "mesh.json")
    assert result.returncode == 1
    assert re.fullmatch(r"demo: .*mesh\.json.*\n", result.stderr)
