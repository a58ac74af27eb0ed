"""The tables that `show` and `top` share."""

from dsdvd.client.control import Json
from dsdvd.client.names import Names
from dsdvd.client.wording import REJECTIONS, ago, cost, duration, percent, plain
from dsdvd.ctl.asking import SILENCE
from dsdvd.ctl.text import Table

QUALITIES = ("rx_quality", "tx_quality")


def _table(headings: tuple[str, ...], rows: list[list[str]], optional: set[str]) -> Table:
    """Leaves out the optional columns that have nothing in them."""
    table = Table(headings, rows)
    return table.without(
        heading
        for at, heading in enumerate(headings)
        if heading in optional and all(row[at] == "-" for row in rows)
    )


def routes(items: list[Json], names: Names) -> Table:
    headings = (
        *("DESTINATION", "NAME", "ORIGIN", "NEXT-HOP", "IFACE", ">HOPS", ">COST", ">SEQ"),
        *(">INSTALLED", ">SETTLING", "STATE", "KERNEL", "ERROR"),
    )
    rows = [
        [
            item["destination"],
            plain(item["name"]),
            names.label(item["origin"]),
            plain(item["next_hop"]),
            plain(item["interface"]),
            plain(item["hops"]),
            cost(item["cost"]),
            plain(item["sequence"]),
            ago(item["installed_ago"]),
            duration(item["settling_time"]),
            item["state"],
            plain(item["kernel"]),
            plain(item["kernel_error"]),
        ]
        for item in items
    ]
    return _table(headings, rows, {"NAME", "ORIGIN", "ERROR"})


def _round_trip(seconds: float | None) -> str:
    return "<1ms" if seconds is not None and seconds < 0.001 else duration(seconds)


def _qualities(neighbor: Json) -> list[str]:
    down = neighbor["state"] == "down"  # Its last estimates would look like good news.
    few = neighbor.get("few_samples")  # A daemon of release 1.1.0 does not say.
    return [percent(None if down else neighbor[key], few) for key in QUALITIES]


def shows_few_samples(neighbors: list[Json]) -> bool:
    return any(one.get("few_samples") and one["state"] != "down" for one in neighbors)


def neighbors(items: list[Json]) -> Table:
    headings = (
        *("NEIGHBOUR", "NAME", "IFACE", "STATE", ">RX", ">TX", ">COST", ">RTT", ">HEARD"),
        *(">FOR", ">ROUTES", "PROFILE"),
    )
    rows = [
        [
            item["address"],
            plain(item["name"]),
            item["interface"],
            item["state"],
            *_qualities(item),
            cost(item["cost"]),
            _round_trip(item["round_trip"]),
            ago(item["heard_ago"]),
            duration(item["changed_ago"] and round(item["changed_ago"])),
            str(item["routes"]),
            item["profile"],
        ]
        for item in items
    ]
    return _table(headings, rows, {"NAME"})


def nodes(items: list[Json]) -> Table:
    def note(item: Json) -> str:
        offers = [prefix for prefix in item["offers"] if not prefix.endswith("/0")]
        offers[2:] = [f"{len(offers) - 2} more"] if len(offers) > 2 else []
        notes = {
            "this node": item["hops"] == 0,
            SILENCE.get(item["outcome"]): True,
            "gateway": item["gateway"],
            "cannot relay": item["relaying"] is False,
            f"offers {', '.join(offers)}": offers,
        }
        return ", ".join(text for text, applies in notes.items() if text and applies) or "-"

    rows = [
        [
            item["address"],
            plain(item["name"]),
            plain(item["hops"]),
            cost(item["cost"]),
            duration(item["round_trip"] or None),
            plain(len(item["links"]) if item["outcome"] == "answered" else None),
            plain(item["release"]),
            note(item),
        ]
        for item in items
    ]
    headings = ("NODE", "NAME", ">HOPS", ">COST", ">RTT", ">LINKS", "RELEASE", "NOTE")
    return _table(headings, rows, {"NAME"})


def clash(item: Json, names: Names) -> str:
    *others, last = map(names.label, item["addresses"])
    return (
        f"{', '.join(others)} and {last} have the same name, {item['name']}. "
        "Run `sudo dsdvctl setup --name NEW` on all but one."
    )


def senders(title: str, items: list[Json], names: Names) -> Table:
    rows = [
        [
            names.label(item["address"]),
            item["interface"],
            str(item["count"]),
            ago(item["last_ago"]),
            item["reason"],
            REJECTIONS.get(item["reason"], "-"),
        ]
        for item in items
    ]
    return Table((title, "IFACE", ">DATAGRAMS", ">LAST", "REASON", "MEANING"), rows)
