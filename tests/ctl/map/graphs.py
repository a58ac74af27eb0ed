"""NetJSON graphs of the kind that `dsdvctl map` makes."""

import itertools
import math
import random

from dsdvd.protocol.core.estimator import Estimator
from dsdvd.protocol.messages import HOP_COST
from dsdvd.topology import layouts

MADE_AT = 1_758_464_000  # 21 September 2025, 14:13 UTC.
PLACES = ("house", "barn", "mast", "mill", "school", "pump", "chapel", "bakery", "orchard", "pi")
HOSTILE = (
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "<!--<script>",
    "one\u2028two\u202eowt",
    "שלום",
    "$mesh ${policy} &amp;",
    "\x1b[2J\x07\r\n\ud800",
    "村の公民館の屋根の上にあるアンテナ",
    "x" * 300,
)


def address(number):
    return f"10.77.{(number + 1) // 256}.{(number + 1) % 256}"


def node(number, label, **properties):
    """One with no label did not answer."""
    answered = label is not None
    known = {
        "answered": answered,
        "outcome": "answered" if answered else "silent",
        "release": "1.1.0" if answered else None,
        "gateway": False,
        "offers": [],
        "hops": None,
        "round_trip": 0.012 if answered and number else None,
        "critical": False,
    }
    named = {"label": label} if answered else {}
    return {"id": address(number), **named, "local_addresses": [], "properties": known | properties}


def link(a, b, forward=0.0, back=0.0):
    out, home = (1 - (loss or 0) for loss in (forward, back))
    return {
        "source": address(a),
        "target": address(b),
        "cost": Estimator(0, rx=home, samples=100, tx=out).cost(HOP_COST, 0) / HOP_COST,
        "properties": {
            "loss_forward": forward,
            "loss_back": back,
            "few_samples": None,
            "base_cost": 1.0,
            "inferred": forward is None and back is None,
        },
    }


def graph(nodes, links):
    head = {"type": "NetworkGraph", "protocol": "DSDV", "version": "1.1.0", "metric": "loss"}
    body = {"nodes": nodes, "links": links, "time": MADE_AT, "missing": []}
    return {**head, "router_id": nodes[0]["id"], **body}


def gone(number, name, via, lost_ago=720, exact=True):
    """`via` is the number and name of the neighbour by which it was last reached."""
    return {
        "address": address(number),
        "addresses": [address(number)],
        "name": name,
        "since": MADE_AT - lost_ago,
        "lost_ago": lost_ago,
        "exact": exact,
        "via": via and address(via[0]),
        "via_name": via and via[1],
    }


def plain(size, pairs):
    return graph([node(n, f"pi{n + 1}") for n in range(size)], [link(*pair) for pair in pairs])


def chain(size):
    return plain(size, itertools.pairwise(range(size)))


def farm():
    """A triangle with a tail, which has a weak link and a silent node; and a node with no link."""
    nodes = [node(n, name) for n, name in enumerate(("house", "barn", "mast", "mill", None, None))]
    nodes[2] = node(2, "mast", gateway=True, offers=["192.168.5.0/24"], hops=1)
    nodes[2]["local_addresses"] = ["fd00::3"]
    links = [link(0, 1), link(0, 2, 0.02, 0.05), link(1, 2, 0.2, 0.1), link(3, 2, 0.4, 0.3)]
    return graph(nodes, [*links, link(3, 4, None, None)])


def bereft():
    """The farm, of which one node was not asked, with three that are missing."""
    mesh = farm()
    mesh["nodes"][5]["properties"]["outcome"] = "late"
    mesh["missing"] = [
        gone(8, None, None, 200_000, exact=False),
        gone(6, "rover", (1, "barn")),
        gone(7, "shed", (7, "shed"), 4000),
    ]
    return mesh


def young(graph, *places):
    """These of its links, or all, rest on few samples."""
    for at, one in enumerate(graph["links"]):
        one["properties"]["few_samples"] = at in places or not places
    return graph


def hostile():
    nodes = [node(n, name, release=name, offers=[name]) for n, name in enumerate(HOSTILE)]
    missing = [gone(20 + n, name, (n, name)) for n, name in enumerate(HOSTILE)]
    return graph(nodes, chain(len(nodes))["links"]) | {"missing": missing}


def village(size, seed=1):
    return _by_distance(layouts.village(seed, size), seed)


def room(size, seed=1):
    return _by_distance(layouts.room(seed, size), seed)


def _by_distance(layout, seed):
    rng = random.Random(seed)
    nodes = []
    for n in range(layout.size):
        name = f"{PLACES[n % len(PLACES)]}{n // len(PLACES) or ''}"
        nodes.append(node(n, None if n % 17 == 11 else name, gateway=n % 40 == 2))
    links = []
    for (a, here), (b, there) in itertools.combinations(enumerate(layout.positions), 2):
        if (metres := math.dist(here, there)) < 115:
            felt = (metres + rng.gauss(0, 7) for _ in range(2))
            links.append(link(a, b, *(round(1 / (1 + math.exp((102 - m) / 10)), 2) for m in felt)))
    return graph(nodes, links)
