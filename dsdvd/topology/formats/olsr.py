"""What olsrd's jsoninfo and txtinfo plugins print."""

import re
from functools import partial
from typing import Any

from dsdvd.topology.formats.draft import Draft, better_link
from dsdvd.topology.formats.values import (
    LimitError,
    as_float,
    fields_of,
    label_of,
    list_at,
    name_of,
    number_of,
)
from dsdvd.topology.model import MAX_COST, MAX_LINKS, Link, TopologyError

TXTINFO_TABLE = re.compile(r"^Table: (\w+)", re.MULTILINE)
_BROKEN = 1 << 22
_OLD_UNIT = 1024
_LEAST_OLD_COST = 100  # An Ethernet link's 0.1, in the old unit.
_QUALITIES = ("neighborLinkQuality", "linkQuality")  # From the reporting node, and back to it.
_ENDS_AND_COST = {
    "topology": ("lastHopIP", "destinationIP", "tcEdgeCost"),
    "links": ("localIP", "remoteIP", "linkCost"),
}
_COLUMNS = {
    "topology": ("destinationIP", "lastHopIP", "linkQuality", "neighborLinkQuality", "tcEdgeCost"),
    "links": ("localIP", "remoteIP", "hyst", "linkQuality", "neighborLinkQuality", "linkCost"),
    "mid": ("ipAddress", "aliases"),
}


def is_jsoninfo(document: dict[str, Any]) -> bool:
    return any(
        isinstance(row, dict) and far_end in row and "source" not in row
        for table, (_, far_end, _) in _ENDS_AND_COST.items()
        if isinstance(rows := document.get(table), list)
        for row in rows
    )


def from_txtinfo(text: str) -> dict[str, Any]:
    """The tables as jsoninfo would give them."""
    if text.count("\n") + text.count(";") > MAX_LINKS:
        raise LimitError(f"more lines and aliases than the limit of {MAX_LINKS}")
    document: dict[str, list[dict[str, Any]]] = {table: [] for table in _COLUMNS}
    table = ""
    for line in text.split("\n"):
        cells = line.split(maxsplit=8)
        if title := TXTINFO_TABLE.match(line):
            table = title[1].lower()
        elif table in _COLUMNS and cells and "IP" not in cells[:2]:  # Every heading has that word.
            row: dict[str, Any] = dict(zip(_COLUMNS[table], cells, strict=False))
            if "aliases" in row:
                row["aliases"] = row["aliases"].split(";")
            document[table].append(row)
    return document


def read(document: dict[str, Any]) -> Draft:
    draft = Draft(export=True)
    main_of: dict[str, str] = {}

    def read_aliases(entry: Any, place: str) -> None:
        fields = fields_of(entry, place)
        main = _address(fields.get("main", fields), place)
        for alias in list_at(fields, "aliases"):
            main_of[_address(alias, f"{place}.aliases")] = main

    def read_link(table: str, entry: Any, place: str) -> None:
        fields = fields_of(entry, place)
        *ends, cost = _ENDS_AND_COST[table]
        near, far = (name_of(fields.get(key), f"{place}.{key}") for key in ends)
        a, b = draft.ends(main_of.get(near, near), main_of.get(far, far), place)
        draft.add_link(Link(a, b, *_figures(fields, cost, place)), better_link)

    draft.read("mid", list_at(document, "mid"), read_aliases)
    draft.read("topology", list_at(document, "topology"), partial(read_link, "topology"))
    # Every local address is the exporting router's, though "mid" lists only other routers.
    links = list_at(document, "links")
    local = [label_of(row.get("localIP")) for row in links if isinstance(row, dict)]
    if local := [main_of.get(address, address) for address in local if address]:
        config = document.get("config")
        stated = label_of(config.get("mainIp")) if isinstance(config, dict) else ""
        own = next((name for name in (stated, *local) if name in draft.nodes), local[0])
        main_of |= dict.fromkeys(local, own)
    draft.read("links", links, partial(read_link, "links"))
    return draft


def check_cost(value: Any, place: str) -> None:
    if value == "INFINITE" or as_float(value) >= _BROKEN:
        raise TopologyError(f"{place}: infinite, so the link is down")


def _address(value: Any, place: str) -> str:
    return name_of(value.get("ipAddress") if isinstance(value, dict) else value, place)


def _figures(fields: dict[str, Any], cost_key: str, place: str) -> tuple[float, float, float]:
    """Loss each way, and cost. ETX is made of the two qualities, so only one of them counts."""
    check_cost(fields.get(cost_key), f"{place}.{cost_key}")
    if all(fields.get(key) is not None for key in _QUALITIES):
        forward, back = (1 - number_of(fields[key], f"{place}.{key}") for key in _QUALITIES)
        return forward, back, 1.0
    cost = number_of(fields.get(cost_key, 1), f"{place}.{cost_key}", 0, _BROKEN)
    if cost >= _LEAST_OLD_COST and cost.is_integer():
        cost /= _OLD_UNIT
    return 0.0, 0.0, min(max(cost, 1.0), MAX_COST)
