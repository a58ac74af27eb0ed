"""`dsdvctl history` and `dsdvctl forget`."""

import argparse
import sys
import textwrap
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from dsdvd.client import documents
from dsdvd.client.control import VERSION, Client, CommandError, Json
from dsdvd.client.names import SUFFIX, Names
from dsdvd.client.wording import ago, count, duration, moment, percent, plain
from dsdvd.ctl.text import Table, print_json, print_table, say, say_wrapped, terminal_width

_CAUSES = {
    "sudden": ("suddenly", "Its link was good to the end, as when the power fails."),
    "faded": ("faded away", "Its links grew worse until none was left."),
    "weak": ("on a weak link", "Its links were too weak to tell a fade from a sudden end."),
    "stopped": ("stopped", "Its daemon said goodbye: it was stopped, or shut down."),
    "hung": ("hung", "Its radio went on answering, but its daemon had crashed or hung."),
    "cut-off": ("cut off", ""),
    "own-interface": ("as this node's interface went down", ""),
    "unknown": ("cause unknown", "No node that answered was its neighbour then."),
}
_MEANWHILE = {
    "rebooted": "It had rebooted when it came back.",
    "restarted": "Its daemon had restarted when it came back.",
    "started": "It came back with no history, as with a new card.",
    "ran": "It was running all the while.",
}
_STYLES = {"lost": "red", "returned": "green"}
_MOST_WITNESSES, _PICTURE_WIDTH = 4, 56
_ENDS = ("address", "neighbor")


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    names.learn(client)
    about = {"address": _resolve(args.node, client, names)} if args.node else {}
    patient = replace(client, timeout=client.timeout + args.wait)
    items, result = patient.ask("history", since=args.since, timeout=args.wait, **about)
    if not result.pop("known"):
        raise CommandError(f"this node knows of no node {args.node}; `show nodes` lists them")
    names.learn(client)
    for item in items:
        names.suggest(item["address"], item.get("given_name"))
    for item in items:
        for one in (item, *item.get("witnesses", ())):
            one["name"] = names.get(one["address"])
    events = sorted((one for one in items if one["type"] != "link"), key=lambda one: -one["ago"])
    links = [one for one in items if one["type"] == "link"]
    links.sort(key=lambda one: [documents.address_order(one[k] or "::") for k in _ENDS])
    if args.json:
        print_json({"version": VERSION, **result, "events": events, "links": links})
    else:
        _print(events, links, result, names)
    return 0


def forget(client: Client, names: Names, args: argparse.Namespace) -> int:
    names.learn(client)
    missing = documents.missing(client, names, required=True)
    if not (args.nodes or args.all):
        raise CommandError("name the nodes to forget, or say --all; `show nodes` lists the missing")
    chosen = {node["address"]: node for node in missing if args.all}
    for text in args.nodes:  # All are checked first, so that a slip forgets nothing.
        address = _resolve(text, client, names)
        if not (found := [node for node in missing if address in node["addresses"]]):
            raise CommandError(f"{text} is not missing; `dsdvctl show nodes` lists those that are")
        chosen[found[0]["address"]] = found[0]
    for address in chosen:
        client.ask("forget", address=address)
    if args.json:
        print_json({"version": VERSION, "forgotten": list(chosen.values())})
    elif chosen:
        forgotten = ", ".join(map(names.label, chosen))
        say_wrapped(f"Forgot {forgotten}. Each other node has to be told for itself.")
    else:
        say("No node is missing.")
    return 0


def print_missing(missing: Sequence[Json], names: Names) -> None:
    """For `show nodes`."""
    if not missing:
        return
    rows = [
        [
            node["address"],
            plain(node["name"]),
            moment(node["since"], exact=node["exact"]),
            ago(node["lost_ago"]),
            "directly" if node["via"] == node["address"] else names.label(node["via"]),
        ]
        for node in missing
    ]
    table = Table(("MISSING", "NAME", "SINCE", ">LOST", "LAST-REACHED-BY"), rows)
    say()
    print_table(table.without(["NAME"] * all(row[1] == "-" for row in rows)), [">LOST"])
    say_wrapped(
        "`dsdvctl history` says why. `dsdvctl forget NODE` is for one that has gone for good."
    )


def _resolve(text: str, client: Client, names: Names) -> str:
    """A missing node comes first, even if another now has its name."""
    typed = text.strip().casefold().removesuffix(".").removesuffix(SUFFIX)
    missing = documents.missing(client, names, required=True)
    found = [node["address"] for node in missing if typed == (node["name"] or "").casefold()]
    if len(found) > 1:
        raise CommandError(f"several missing nodes are called {typed}; say {' or '.join(found)}")
    return found[0] if found else names.resolve(text, client)


def _print(events: list[Json], links: list[Json], result: Json, names: Names) -> None:
    def short(address: str | None) -> str:
        return names.get(address) or address or "this node"

    if not events:
        say(f"Nothing has happened since {moment(result['since'])}.")
    width, day = max((len(short(event["address"])) for event in events), default=0), None
    lost_at: dict[str, float] = {}
    for event in events:
        if day != (day := time.strftime("%A %Y-%m-%d", time.localtime(event["time"]))):
            say(day, "bold")
        stamp = ("~", " ")[event["exact"]] + _clock(event["time"])
        words = _headline(event, names, lost_at.pop(event["address"], None))
        say(f"{stamp}  {short(event['address']):{width}}  {words}", _STYLES.get(event["type"]))
        if event["type"] == "lost":
            lost_at[event["address"]] = event["time"]
            for line in _account(event, names):
                say(" " * 11 + line)
    if links:
        say()
        say("Links' delivery, the worse way", "bold")
        for line in _pictures(
            [(f"{short(a['address'])} - {short(a['neighbor'])}", a) for a in links]
        ):
            say(line)
    for note in _notes(events, result, names):
        say_wrapped(note)


def _headline(event: Json, names: Names, lost_at: float | None) -> str:
    kind: str = event["type"]
    match kind:
        case "lost":
            cause = _CAUSES.get(event["cause"], (event["cause"],))[0]
            words = f"lost, {cause}" if cause else "lost"
            if behind := event["behind"]:
                return f"{words} behind {names.get(behind) or behind}"
            if event["last_heard"]:
                return f"{words}; last heard {_clock(event['last_heard'])}"
            return words + ((way := _way(event, names)) and f"; last reached{way}")
        case "returned":
            return f"returned{_way(event, names)}" + (
                f", after {duration(event['time'] - lost_at)}" if lost_at else ""
            )
        case "restarted" if not event["clean"]:
            return "restarted, after a crash"
        case "rebooted" if not event["clean"]:
            return "rebooted, after a power cut or a crash"
        case "gateway":
            uses = f"uses the gateway {names.label(event['gateway'])}"
            return (uses if event["gateway"] else "has no gateway") + " for IPv6" * bool(
                event["family"] == 6
            )
        case "interface":
            return f"{event['interface']} is {event['state']}"
        case "clock":
            way = "on" if event["jump"] > 0 else "back"
            return f"clock set {way} by {duration(abs(event['jump']))}"
    return kind


def _clock(at: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(at))


def _way(event: Json, names: Names) -> str:
    via = event["via"]
    return f" by way of {names.get(via) or via}" if via and via != event["address"] else ""


def _account(event: Json, names: Names) -> Iterator[str]:
    why = _CAUSES.get(event["cause"], ("", ""))[1]
    way = event["last_heard"] and (way := _way(event, names)) and f"It was last reached{way}."
    text = " ".join(filter(None, (why, way, _MEANWHILE.get(event["meanwhile"]))))
    yield from textwrap.wrap(text, max(20, (terminal_width() or sys.maxsize) - 11))
    best = sorted(event["witnesses"], key=lambda one: -(one["quality_at_end"] or 0))
    witnesses = best[:_MOST_WITNESSES]
    width = max((len(one["name"] or one["address"] or "") for one in witnesses), default=0)
    for one in witnesses:
        # Each picture ends when the last of them heard it.
        late = round((event["last_heard"] - one["last_heard"]) / one["step"])
        picture = (_bars(one) + " " * late)[-len(one["rx_quality"]) :]
        heard, name = _clock(one["last_heard"]), one["name"] or one["address"] or ""
        yield f"{name:{width}} |{picture}| {percent(one['quality_at_end']):>4}, until {heard}"


def _pictures(links: list[tuple[str, Json]]) -> Iterator[str]:
    """Those of one node share their times, which follow them."""
    width = max(len(label) for label, _ in links)
    if folded := width + _PICTURE_WIDTH > (terminal_width() or sys.maxsize):
        width = 0
    for (label, link), after in zip(links, [*links[1:], None], strict=True):
        shares = [share for share in _worse_way(link) if share is not None]
        mean = percent(sum(shares) / len(shares) if shares else None)
        yield from [label] * folded
        yield f"{'' if folded else label:{width}} |{_bars(link)}| {mean:>4}"
        if after is None or after[1]["address"] != link["address"]:
            start = f"{moment(link['start'])} "
            yield f"{'':{width}}  {start:{max(0, len(link['rx_quality']) - 3)}}now"


def _worse_way(link: Json) -> list[float | None]:
    ways = zip(link["rx_quality"], link["tx_quality"], strict=True)
    return [rx if rx is None or tx is None else min(rx, tx) for rx, tx in ways]


def _bars(link: Json) -> str:
    """A blank is a time when nothing was heard."""
    bars = "▁▂▃▄▅▆▇█" if "utf" in (sys.stdout.encoding or "").lower() else "_.:-=+*#"
    return "".join(" " if one is None else bars[min(7, int(8 * one))] for one in _worse_way(link))


def _notes(events: list[Json], result: Json, names: Names) -> Iterator[str]:
    if not all(event["exact"] for event in events):
        yield "~ is uncertain: the node has rebooted since, or was not running at the time."
    if left := sum(event["type"] == "lost" and not event["cause"] for event in events):
        yield f"Nobody was asked about {count(left, 'outage')}; name a node, or give --since."
    for key, text in (("unanswered", "No answer from"), ("without_history", "No history on")):
        if addresses := result[key]:
            more = f" and {len(addresses) - 5} more" * (len(addresses) > 5)
            yield f"{text} {', '.join(map(names.label, addresses[:5]))}{more}."
