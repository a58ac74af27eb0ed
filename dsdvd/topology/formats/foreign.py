"""Formats that are known but not read, so that a refusal can say which one it met."""

import re

_CONVERT = 'convert it to a list of links, such as [["a", "b"], ["b", "c"]]'
_NETDIFF = "convert it to NetJSON, as the Python package netdiff does"
_MAC = "(?:[0-9a-f]{2}:){5}[0-9a-f]{2}"

# The first that matches wins.
_FORMATS = (
    (
        "batadv-vis output",
        rf'"vis"\s*:\s*\[|"primary"\s*:\s*"{_MAC}"|subgraph "cluster_{_MAC}"',
        f"use its `-f jsondoc`, and {_NETDIFF}",
    ),
    (
        "a hopglass or ffmap list of nodes (nodes.json or raw.json)",
        r'"nodeinfo"\s*:',
        "use the same server's meshviewer.json or graph.json",
    ),
    ("bmx6 or bmx7 output", r'"(?:[rt]xRate|viaDev)"\s*:', _NETDIFF),
    ("batctl output", r'\A\[B\.A\.T\.M\.A\.N\. adv|"orig_address"\s*:', _CONVERT),
    ("a babeld dump", r"\ABABEL \d", _CONVERT),
    ("an OpenVPN status file", r"\A(?:OpenVPN CLIENT LIST|TITLE.OpenVPN)", _NETDIFF),
    ("CNML", r"<cnml\b", _NETDIFF),
    ("GraphML", r"<graphml\b", _CONVERT),
    ("GEXF", r"<gexf\b", _CONVERT),
    ("GML", r"(?m)^graph\s*\[", _CONVERT),
    ("Graphviz DOT", r"(?m)^(?:strict )?(?:di)?graph\b[^{\n]*\n?\{", _CONVERT),
    ("GeoJSON", r'"type"\s*:\s*"FeatureCollection"', _CONVERT),
    ("an ns-2 movement file", r"\$node_\(\d+\) set", "give it to `dsdvctl sim --movement`"),
)


def refusal(head: str) -> str | None:
    """For the start of a file that could not be read."""
    if re.search(r'"(?:source|target)"\s*:', head):  # One that is read, with a fault of its own.
        return None
    for name, pattern, cure in _FORMATS:
        if re.search(pattern, head):
            return f"this is {name}, which is not read as a topology; {cure}"
    return None
