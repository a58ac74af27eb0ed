"""The mesh as one web page, which needs no network."""

import base64
import hashlib
import json
from importlib import resources
from string import Template

from dsdvd.client.control import Json
from dsdvd.client.wording import cost, duration
from dsdvd.ctl.map.survey import FAIR, GOOD, Survey, Way
from dsdvd.ctl.text import FEW_SAMPLES, clean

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
        mesh=json.dumps(_mesh(Survey(graph)), separators=(",", ":")).replace("<", "\\u003c"),
        scripts="\n".join(f"<script>{script}</script>" for script in scripts),
    )


def _read(name: str) -> str:
    return resources.files("dsdvd.ctl.map").joinpath(name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _mesh(survey: Survey) -> Json:
    """What the scripts show. They know a node by its place in the list, and never by its text."""
    return {
        "own": survey.place[survey.own],
        "nodes": [_node(survey, node) for node in survey.nodes],
        "links": [_link(survey, way) for way in survey.links],
        "weakest": [_link(survey, way) for way in survey.weakest],
        "fewSamplesNote": FEW_SAMPLES,
        "splitting": [survey.place[node] for node in survey.splits],
    }


def _node(survey: Survey, node: str) -> Json:
    known, arrival = survey.nodes[node]["properties"], survey.arrival[node]
    addresses = dict.fromkeys([node, *survey.nodes[node].get("local_addresses", ())])
    facts = {
        "Address": list(addresses),
        "Release": [known.get("release")],
        "Hops": [known.get("hops") or None],
        "Round trip": [duration(known["round_trip"]) if known.get("round_trip") else None],
        "Offers": known.get("offers") or [],
    }
    return {
        "name": clean(survey.name(node)),
        "address": clean(node),
        "silent": node in survey.silent,
        "gateway": node in survey.gateways,
        "apart": node in survey.apart,
        "parent": survey.place[arrival.start] if arrival else None,
        "cuts": [survey.place[other] for other in survey.splits.get(node, ())],
        "facts": [
            [title, [clean(str(value)) for value in values]]
            for title, values in facts.items()
            if any(values)
        ],
    }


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
