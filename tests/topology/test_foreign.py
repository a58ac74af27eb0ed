"""A file in a known format that is not read is refused by that name."""

import pytest

from dsdvd.topology.files import load_topology
from dsdvd.topology.model import TopologyError

MAC = "02:00:00:00:00:01"
FILES = [
    (
        "batadv-vis",
        f'{{"source_version": "2021.0", "algorithm": 4, "vis": [{{"primary": "{MAC}"}}]}}',
    ),
    ("batadv-vis", f'{{ "primary" : "{MAC}" }}\n{{ "router" : "{MAC}", "label" : "1.0" }}\n'),
    ("batadv-vis", f'digraph {{\n\tsubgraph "cluster_{MAC}" {{\n\t\t"{MAC}"\n\t}}\n}}\n'),
    ("hopglass", '{"version": 2, "nodes": [{"nodeinfo": {"node_id": "a1"}, "flags": {}}]}'),
    ("hopglass", '{"version": 1, "nodes": {"a1": {"flags": {}, "nodeinfo": {"node_id": "a1"}}}}'),
    ("hopglass", '{"a1": {"nodeinfo": {"node_id": "a1"}, "neighbours": {"batadv": {}}}}'),
    ("bmx6", '[{"name": "a", "links": [{"name": "b", "rxRate": 91, "txRate": 80}]}]'),
    ("bmx7", '{"links": [{"globalId": "b.65A3", "viaDev": "eth1", "rxRate": 100}]}'),
    ("batctl", "[B.A.T.M.A.N. adv 2021.1, MainIF/MAC: wlan0]\n   Originator  last-seen\n"),
    ("babeld", "BABEL 1.0\nversion babeld-1.12.1\n"),
    ("OpenVPN", "OpenVPN CLIENT LIST\nUpdated,Thu Jun 18 08:12:15 2015\n"),
    ("CNML", '<?xml version="1.0"?>\n<cnml version="0.1"></cnml>'),
    ("GraphML", '<?xml version="1.0"?>\n<graphml></graphml>'),
    ("GEXF", '<?xml version="1.0"?>\n<gexf></gexf>'),
    ("GML", "graph [\n  node [ id 0 ]\n]\n"),
    ("DOT", 'digraph topology\n{\n"a" -> "b"\n}\n'),
    ("GeoJSON", '{"type": "FeatureCollection", "features": []}'),
    ("ns-2 movement.*--movement", "#\n$node_(0) set X_ 1.5\n"),
]


@pytest.mark.parametrize(("name", "text"), FILES, ids=[name for name, _ in FILES])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_it_is_named(tmp_path, name, text, encoding):
    (path := tmp_path / "mesh").write_text(text, encoding)
    with pytest.raises(TopologyError, match=f"mesh: this is .*{name}"):
        load_topology(path)


def test_our_own_format_is_not_mistaken_for_one_by_its_extra_fields(tmp_path):
    text = '{"links": [{"source": "a", "target": "b", "rxRate": 91, "loss": LOSS}], "vis": []}'
    (path := tmp_path / "mesh").write_text(text.replace("LOSS", "0.1"))
    assert load_topology(path).size == 2
    path.write_text(text.replace("LOSS", "7"))
    with pytest.raises(TopologyError, match=r"links\[0\]\.loss"):
        load_topology(path)
