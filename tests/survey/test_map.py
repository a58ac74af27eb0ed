"""The map of real daemons, of which some are silent or gone."""

import json

from dsdvd.lab import wait_for
from tests.faults.tools import ask
from tests.gateway.networks import start_each
from tests.survey.test_commands import chain, text


def test_a_silent_gateway_with_several_addresses_is_one_node_until_it_goes_missing(make_lab):
    lab = make_lab(chain("house", "barn", "mast"), family="dual")
    house, barn, mast = lab.nodes
    mast.ip("address add 10.0.0.33/24 dev wlan0")
    hidden = "answer_questions = false\nannounce_default = true"
    start_each({house: "", barn: "accept_default = true", mast: hidden})
    for version in (4, 6):
        lab.wait_routed(version=version)
    wait_for(lambda: house.route("10.0.0.33"), "the second address")
    wait_for(lambda: ask(house, "route", address="192.0.2.1").result["declined"], "the offer")

    def whole():
        graph = json.loads(text(house, "map", "--json"))
        return graph["nodes"][1]["properties"]["answered"] and len(graph["nodes"]) == 3 and graph

    graph = wait_for(whole, "a map of three nodes")
    last = graph["nodes"][2]
    assert (last["id"], last["local_addresses"]) == ("10.0.0.3", ["10.0.0.33", "fd00::3"])
    assert last["properties"]["gateway"] and last["properties"]["outcome"] == "silent"
    assert [link["target"] for link in graph["links"]] == ["10.0.0.2", "10.0.0.3"]

    hurried = text(house, "map", "--wait", 0)
    assert "Not asked: barn and 10.0.0.3" in hurried and "No answer" not in hurried

    mast.daemon.stop()
    wait_for(lambda: ask(house, "missing").items, "mast to be missed")
    (gone,) = json.loads(text(house, "map", "--json"))["missing"]
    assert (gone["address"], gone["via_name"]) == ("10.0.0.3", "barn")
