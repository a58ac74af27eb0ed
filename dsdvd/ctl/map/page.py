"""The mesh as one web page, which needs no network."""

import base64
import hashlib
import json
from collections import Counter
from importlib import resources
from string import Template

from dsdvd.client.control import Json
from dsdvd.client.wording import cost, duration
from dsdvd.ctl.map.labels import shorten
from dsdvd.ctl.map.survey import FAIR, GOOD, Survey, Way
from dsdvd.ctl.text import FEW_SAMPLES, clean

_LONGEST_LABEL = 18
_SCRIPTS = ("cytoscape/cytoscape.min.js", "web/layout.js", "web/panel.js", "web/map.js")


def page(graph: Json) -> str:
    """To be written as UTF-8, since its policy has the hashes of its scripts."""
    scripts = [_read(name) for name in _SCRIPTS]
    style = _read("web/page.css")
    policy = (
        f"default-src 'none'; script-src {' '.join(map(_hash, scripts))}; "
        f"style-src {_hash(style)}; img-src data:; base-uri 'none'; form-action 'none'"
    )
    return Template(_read("web/page.html")).substitute(
        policy=policy,
        style=style,
        good=GOOD,
        fair=FAIR,
        # With no "<", nothing in the data can end its element or open a comment.
        mesh=json.dumps(_mesh(Survey(graph), graph["time"]), separators=(",", ":")).replace(
            "<", "\\u003c"
        ),
        scripts="\n".join(f"<script>{script}</script>" for script in scripts),
    )


def _read(name: str) -> str:
    return resources.files("dsdvd.ctl.map").joinpath(name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _mesh(survey: Survey, made_at: float) -> Json:
    """What the scripts show. They know a node by its place in the list, and never by its text."""
    nodes = [_node(survey, node) for node in survey.nodes]
    places = {
        address: survey.place[node]
        for node, known in survey.nodes.items()
        for address in (node, *known["local_addresses"])
    }
    for at, gone in enumerate(survey.missing, len(nodes)):
        places |= dict.fromkeys(gone["addresses"], at)
    for gone in survey.missing:
        via = survey.own if gone["via"] in gone["addresses"] else gone["via"]
        nodes.append(_missing(gone, places.get(via)))
    labels = shorten({node["address"]: node["name"] for node in nodes}, _LONGEST_LABEL)
    uses = Counter(labels.values())
    for node in nodes:
        label = labels[node["address"]]
        node["label"] = label if uses[label] == 1 else f"{label}\n{node['address']}"
    number = {frozenset(way[:2]): at for at, way in enumerate(survey.links)}

    def links(ways: list[Way]) -> list[Json]:
        return [{**_link(survey, way), "at": number[frozenset(way[:2])]} for way in ways]

    return {
        "time": made_at,
        "own": survey.place[survey.own],
        "nodes": nodes,
        "links": links(survey.links),
        "weakest": links(survey.weakest),
        "avoided": links(survey.avoided),
        "fewSamplesNote": FEW_SAMPLES,
        "splitting": [survey.place[node] for node in survey.splits],
    }


def _node(survey: Survey, node: str) -> Json:
    known, arrival = survey.nodes[node]["properties"], survey.arrival[node]
    cut_off, offline, from_here = survey.splits.get(node) or ([], [], False)
    facts = {
        "Address": list(dict.fromkeys([node, *survey.nodes[node]["local_addresses"]])),
        "Release": [known.get("release")],
        "Hops": [known.get("hops") or None],
        "Round trip": [duration(known["round_trip"]) if known.get("round_trip") else None],
        "Offers": known.get("offers") or [],
    }
    return {
        "name": clean(survey.name(node)),
        "address": clean(node),
        "silent": node in survey.silent,
        "unasked": node in survey.unasked,
        "gateway": node in survey.gateways,
        "apart": node in survey.apart,
        "parent": survey.place[arrival.start] if arrival else None,
        "cuts": [survey.place[other] for other in cut_off],
        "offline": [survey.place[other] for other in offline],
        "fromHere": from_here,
        "facts": _facts(facts),
    }


def _missing(node: Json, via: int | None) -> Json:
    return {
        "name": clean(node["name"] or node["address"]),
        "address": clean(node["address"]),
        "missing": {"since": node["since"], "exact": node["exact"], "via": via},
        "parent": None,
        "cuts": [],
        "offline": [],
        "facts": _facts({"Address": node["addresses"]}),
    }


def _facts(facts: Json) -> list[tuple[str, list[str]]]:
    return [
        (title, [clean(str(value)) for value in values])
        for title, values in facts.items()
        if any(values)
    ]


def _link(survey: Survey, way: Way) -> Json:
    out, back = way.percents
    return {
        "a": survey.place[way.start],
        "b": survey.place[way.end],
        "out": out,
        "back": back,
        "cost": cost(way.cost),
        "quality": way.quality,
        "grade": way.grade,
        "inferred": way.inferred,
        "fewSamples": way.few_samples,
    }
