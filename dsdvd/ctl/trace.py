"""`dsdvctl trace`: asks each node on the way for its next hop, there and back."""

import argparse
from dataclasses import asdict, dataclass, field

from dsdvd.client.control import VERSION, Client, CommandError, Json
from dsdvd.client.names import Names
from dsdvd.client.wording import cost, count, duration, percent
from dsdvd.ctl import asking
from dsdvd.ctl.explain import OBJECTIONS, own_fate
from dsdvd.ctl.text import FEW_SAMPLES, Table, print_json, print_table, say, say_wrapped

_MAX_HOPS = 64
_WAIT = 10.0  # For each node, should the airtime budget be spent.
_QUALITIES = ("tx_quality", "rx_quality")


@dataclass
class Path:
    """`end` is how it ends, at `last`: `arrives`, `exit`, `unseen`, `outside`, or a fault."""

    hops: list[Json] = field(default_factory=list)
    end: str = "arrives"
    last: str = ""
    reason: str | None = None


class _Tracer:
    def __init__(self, client: Client, own: str, target: str) -> None:
        self._client, self._ends = client, [target, own]
        self._answers: dict[str, Json] = {}

    def answer(self, address: str) -> Json:
        if address not in self._answers:
            (item,) = asking.ask(self._client, _WAIT, addresses=[address], toward=self._ends)
            self._answers |= dict.fromkeys([address, *item["addresses"]], item)
        return self._answers[address]

    def walk(self, start: str, goal: str) -> Path:
        path, at, seen = Path(), start, set()
        while len(path.hops) < _MAX_HOPS and at not in seen:
            node = self.answer(at)
            seen.update(node["addresses"])
            path.last = at
            if goal in node["addresses"] and node["outcome"] == "answered":
                return path
            if len(node["lookups"]) < len(self._ends):
                path.end = "silent"
                return path
            lookup = node["lookups"][self._ends.index(goal)]
            if lookup["state"] != "via" or not lookup["link"]:
                path.end = "arrives" if lookup["state"] == "local" else lookup["state"]
                path.reason = lookup["reason"]
                return path
            link = dict(lookup["link"])
            link.setdefault("few_samples", None)  # Our daemon may be of release 1.1.0.
            at = link.pop("neighbor")
            path.hops.append({"address": at, **link, "round_trip": self.answer(at)["round_trip"]})
        path.end = "loop"
        return path


def run(client: Client, names: Names, args: argparse.Namespace) -> int:
    target = names.resolve(args.node, client)
    addresses = client.ask("names").result["own_addresses"]
    own = next((one for one in addresses if (":" in one) == (":" in target)), None)
    if own is None:
        raise CommandError(f"this node has no IPv{6 if ':' in target else 4} address in the mesh")
    tracer = _Tracer(client, own, target)
    items, result = client.ask("route", address=target)
    fate = own_fate({"routes": items, **result}, names.label(target), "path")
    there, back = tracer.walk(own, target), None
    if fate and fate.diverted and result["lookup"]["to"] == "local":
        there = Path(last=own)
    elif fate and fate.diverted and there.hops:
        there = Path(end="outside", last=own)
    elif fate and there.end == "none" and result["lookup"]["to"] == "link":
        there.end = "outside"
    if there.end == "silent" and tracer.answer(target)["outcome"] == "answered":
        there.end = "unseen"
    if there.hops and there.end in ("arrives", "exit", "unseen"):
        back = tracer.walk(target if there.end == "unseen" else there.last, own)
        back.end = "unseen" if back.end == "silent" else back.end  # Its answer has come back.
    names.learn(client)
    paths = [there, *([back] if back else [])]
    hops = [hop for path in paths for hop in path.hops]
    worst = max(map(_weakness, hops), default=(0.0, 0.0))
    for path in paths:
        weakest = max(path.hops, key=_weakness, default=None)
        for hop in path.hops:
            hop["name"] = names.get(hop["address"])
            hop["weakest"] = hop is weakest and worst[0] > 0 and _weakness(hop)[0] > 0
    if args.json:
        ways = {"there": asdict(there), "back": back and asdict(back)}
        ends = {"source": own, "destination": target}
        print_json({"version": VERSION, **ends, "lookup": result["lookup"], **ways})
    else:
        if fate:
            say_wrapped(fate.text, "yellow")
        _print(f"From {names.label(own)} to {names.label(target)}", there, names)
        if back:
            say()
            _print("And back", back, names)
        if any(hop["few_samples"] for hop in hops):
            say_wrapped(FEW_SAMPLES)
        if any(path.end in ("silent", "unseen") for path in paths):
            print(asking.WHY_SILENT)
    return 0 if all(path.end in ("arrives", "exit", "unseen") for path in paths) else 1


def _weakness(hop: Json) -> tuple[float, float]:
    shares = [hop[key] for key in _QUALITIES if hop[key] is not None]
    return sum(1 - share for share in shares), hop["cost"]


def _print(title: str, path: Path, names: Names) -> None:
    whole = path.end in ("arrives", "exit")
    say_wrapped(title + (f": {count(len(path.hops), 'hop')}" if whole else ""), "bold")
    # Any link that is little measured may yet prove the weakest.
    weakest = "weakest so far" if any(hop["few_samples"] for hop in path.hops) else "weakest"
    rows = [
        [
            str(number),
            names.label(hop["address"]),
            *(percent(hop[key], hop["few_samples"]) for key in _QUALITIES),
            cost(hop["cost"]),
            duration(hop["round_trip"] or None),
            weakest if hop["weakest"] else "",
        ]
        for number, hop in enumerate(path.hops, 1)
    ]
    if rows:
        print_table(Table((">HOP", "NODE", ">TX", ">RX", ">COST", ">RTT", ""), rows))
    last, why = names.label(path.last), OBJECTIONS.get(path.reason or "", path.reason)
    if path.end == "exit":
        say(f"It leaves the mesh at {last}.")
    elif path.end == "outside":
        say("It takes no route of the mesh.")
    elif path.end == "unseen":
        say_wrapped(f"It goes on past {last}, which forwards but does not answer.", "yellow")
    elif path.end != "arrives":
        ending = {
            "silent": "which does not answer: it is off, or the path ends there",
            "declined": f"which has declined the route: {why}",
            "refused": "whose kernel has refused the route",
            "loop": "from where it goes round in a circle",
        }.get(path.end, "which has no route")
        say_wrapped(f"The path is lost at {last}, {ending}.", "red")
