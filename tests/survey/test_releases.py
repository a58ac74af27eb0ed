"""Reports between this daemon and the real one of release 1.1.0."""

import json

from tests import released
from tests.survey.test_commands import chain, hops, text, trace
from tests.survey.test_questions import KEY, keyed


def reported(asker):
    """Each node's links, by its name."""
    return {node["name"]: node["links"] for node in asker.daemon.show("nodes")["nodes"]}


def test_each_reads_the_others_links_and_only_the_new_says_how_well_they_are_measured(make_lab):
    lab = make_lab(chain("a", "b", "old"))
    a, b, old = lab.nodes
    config = keyed(lab, KEY)
    lab.start(nodes=[old], config=config, executable=released.executable("1.1.0"))
    lab.start(nodes=[a, b], config=config)
    lab.wait_routed()

    def marks_at_b():
        return {(n["address"], n["few_samples"]) for n in b.daemon.show("neighbors")["neighbors"]}

    before, links, after = marks_at_b(), reported(a), marks_at_b()
    told = {(link["neighbor"], link["few_samples"]) for link in links["b"]}
    assert told <= before | after and [type(few) for _, few in told] == [bool, bool]
    assert [(link["neighbor"], link["few_samples"]) for link in links["old"]] == [(b.address, None)]
    found = trace(a, "old")
    kinds = [type(hop["few_samples"]) for way in ("there", "back") for hop in found[way]["hops"]]
    assert kinds == [bool, bool, type(None), bool]

    links = reported(old)["b"]
    assert {link["neighbor"] for link in links} == {a.address, old.address}
    assert all(link["rx_quality"] and "few_samples" not in link for link in links)
    assert hops(trace(old, "a")["there"]) == ["b", "a"]

    # The new dsdvctl against the old daemon, as between an upgrade and its restart.
    socket = ("--socket", old.daemon.socket_path)
    graph = json.loads(text(a, *socket, "map", "--json"))
    assert [link["properties"]["few_samples"] for link in graph["links"]] == [None, None]
    for command in (("show", "neighbors"), ("trace", "a"), ("map",)):
        assert "~" not in text(a, *socket, *command)
