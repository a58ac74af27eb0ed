"""What the running daemon has noticed about other nodes."""

from collections.abc import Iterator

from dsdvd.client.control import Json
from dsdvd.client.documents import RECENT
from dsdvd.client.names import Names
from dsdvd.client.wording import REJECTIONS, ago, airtime, count, duplicate, percent
from dsdvd.doctor.findings import Finding, Level, as_root

_CONFIRMING_TIME = 2.0
_POOR_QUALITY = 0.5
_EXHAUSTED_LATELY = 10.0

SAME_KEY = "copy one key file to both nodes and reload; `dsdvctl show status` shows fingerprints"
NEW_ADDRESS = "give one of the two a new address; a cloned SD card is the usual cause"
_TUNNEL = (
    "see to the network that carries the tunnel, and check with `ip route get` that neither end "
    "sends the other's outer address into it"
)
_REFUSALS = {
    "wrong-key": ("key", SAME_KEY),
    "unsigned": ("key", f'{SAME_KEY}. To admit it meanwhile, set auth = "optional" here'),
    "version": ("version", "upgrade the node that has the older `dsdvd --version`"),
    "malformed": ("datagrams", "check that it runs dsdvd, with the same wire setting"),
    "replay": ("key", "if this goes on, someone is replaying its traffic, or shares its address"),
    "unproven": ("one-way", "it probably cannot hear this node; run dsdvctl doctor there"),
    "bad-source": ("address", "give that node an ordinary unicast address of its own"),
    "limit": ("datagrams", "look for a host that floods the channel with invented senders"),
}


def refusal(address: str, reason: str, detail: str = "") -> Finding:
    check, cure = _REFUSALS.get(reason, ("datagrams", "run dsdvctl doctor on that node"))
    certain = reason in ("wrong-key", "unsigned", "version", "unproven")
    message = f"{address} is rejected: {REJECTIONS.get(reason, reason)}{detail}"
    return Finding("problem" if certain else "warning", check, message, cure)


def check(interface: str, report: Json, profile: str, *, tunnel: bool = False) -> Iterator[Finding]:
    neighbors = [one for one in report["neighbors"] if one["interface"] == interface]
    up = {one["address"]: one for one in neighbors if one["state"] == "up"}
    for item in report["rejected"]:
        if item["interface"] != interface:
            continue
        detail = f" ({count(item['count'], 'datagram')}, the last {ago(item['last_ago'])})"
        accepted = up.get(item["address"])
        if item["last_ago"] > RECENT or (accepted and accepted["heard_ago"] < item["last_ago"]):
            message = f"{item['address']} was rejected earlier: {item['reason']}{detail}"
            yield Finding("note", "datagrams", message)
        else:
            yield refusal(item["address"], item["reason"], detail)
    for item in report["tolerated"]:
        if item["interface"] == interface and item["last_ago"] <= RECENT:
            why = REJECTIONS.get(item["reason"], item["reason"])
            message = f"{item['address']} is let in only because auth is optional: {why}"
            yield Finding("warning", "key", message, SAME_KEY)
    for neighbor in neighbors:
        yield from _check_link(neighbor, profile, tunnel)
    if up:
        yield Finding("ok", "neighbors", f"{count(len(up), 'neighbour')} up")
    else:
        yield Finding(
            "problem",
            "neighbors",
            "there is no working neighbour",
            "mend what else is found here, then run dsdvctl doctor on the other node "
            "and compare the two",
        )


def _check_link(neighbor: Json, profile: str, tunnel: bool) -> Iterator[Finding]:
    address, state = neighbor["address"], neighbor["state"]
    spare = neighbor.get("reachable") and not neighbor["routes"]
    heard, heard_by = neighbor["rx_quality"], neighbor["tx_quality"]
    poor = any(share is not None and share < _POOR_QUALITY for share in (heard, heard_by))
    few = neighbor.get("few_samples")  # A daemon of release 1.1.0 does not say.
    caveat = " (judged from few samples)" if few else ""
    wait = "run dsdvctl doctor again in a few minutes. If it says the same, " if few else ""
    if spare and (poor or state == "down" or neighbor["heard_ago"] > RECENT):
        message = f"{address} is at the edge of range, and is reached by way of other nodes"
        yield Finding("note", "link-quality", message + caveat)
    elif state == "down" or (state == "one-way" and neighbor["heard_ago"] > RECENT):
        message = f"{address} has gone silent; it was last heard {ago(neighbor['heard_ago'])}"
        cure = "check its power, its range and its daemon"
        yield Finding("warning", "neighbors", message, _TUNNEL if tunnel else cure)
    elif state == "one-way" and neighbor["changed_ago"] < _CONFIRMING_TIME:
        yield Finding("note", "one-way", f"the link with {address} is still being confirmed")
    elif state == "one-way":
        cure = "move the nodes or their aerials, or raise this one's transmit power"
        yield Finding(
            "problem",
            "one-way",
            f"this node hears {address}, but {address} does not hear this node{caveat}",
            "run dsdvctl doctor there, to see if its key or firewall turns this node away; "
            f"otherwise {_TUNNEL if tunnel else cure}",
        )
    elif poor:
        message = (
            f"the link with {address} {'seems' if few else 'is'} poor: {percent(heard)} of its "
            f"broadcasts arrive here, and {percent(heard_by)} of ours there{caveat}"
        )
        cure = "move the nodes or their aerials, try another channel, or add a node between"
        yield Finding("warning", "link-quality", message, wait + (_TUNNEL if tunnel else cure))
    if neighbor["profile"] != profile:
        message = f"{address} runs the {neighbor['profile']} profile, and this node the {profile}"
        yield Finding("warning", "profile", message, "set the same profile on every node")


def check_mtu(interface: str, mtu: int, report: Json) -> Iterator[Finding]:
    theirs = {
        one["address"]: one["mtu"]
        for one in report["neighbors"]
        if one["interface"] == interface and one["state"] != "down" and one.get("mtu")
    }
    least = min([mtu, *theirs.values()])
    for address, size in theirs.items():
        message = f"{address} has an MTU of {size} and this node {mtu}, so large packets get lost"
        if size < mtu:
            cure = as_root([["ip", "link", "set", interface, "mtu", str(least)]])
            yield Finding("problem", "mtu", message, cure)
        elif size > mtu:
            cure = f"lower the MTU of {address} to {least}; dsdvctl doctor there gives the command"
            yield Finding("warning", "mtu", message, cure)


def check_airtime(interface: Json) -> Iterator[Finding]:
    if (use := interface.get("airtime")) is None:  # The daemon is still of release 1.0.0.
        return
    figures = f"takes {airtime(use['used'])} of the airtime, and may take {airtime(use['budget'])}"
    if use["exhausted_ago"] is not None and use["exhausted_ago"] <= _EXHAUSTED_LATELY:
        yield Finding(
            "warning",
            "airtime",
            f"the budget is exhausted, so routing news has to wait: it {figures}",
            "it passes soon after a start or a large change; if it lasts, look for links that come "
            "and go in dsdvctl monitor, or offer fewer routes. On a cable, set this interface's "
            "bitrate",
        )
    else:
        yield Finding("ok", "airtime", f"routing {figures}")


def check_duplicates(report: Json) -> Iterator[Finding]:
    for item in report["duplicates"]:
        message = f"{duplicate(item, Names())} (last seen {ago(item['last_ago'])})"
        level: Level = "problem" if item["last_ago"] <= 5 * RECENT else "note"
        yield Finding(level, "duplicate-address", message, NEW_ADDRESS)
