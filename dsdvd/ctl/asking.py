"""Has the daemon ask other nodes, and shows how far it has come."""

import sys
import time
from dataclasses import replace
from typing import Any

from dsdvd.client.control import Client, Json
from dsdvd.client.documents import address_order
from dsdvd.client.names import Names

SILENCE = {
    "silent": "no answer",
    "late": "not asked in time",
    "unreachable": "no route",
}
WHY_SILENT = (
    "A node gives no answer if it runs release 1.0.0, has answer_questions = false,\n"
    "or has a firewall that stops UDP port 26270."
)


def ask(client: Client, timeout: float, **arguments: Any) -> list[Json]:
    done = 0

    def show(item: Json) -> None:
        nonlocal done
        done += 1
        if sys.stderr.isatty() and item["remaining"]:
            total = done + item["remaining"]
            print(f"\rAsking nodes: {done} of {total} ", end="", file=sys.stderr, flush=True)

    patient = replace(client, timeout=client.timeout + timeout)
    try:
        return patient.follow("ask", show, timeout=timeout, **arguments).items
    finally:
        if done > 1 and sys.stderr.isatty():
            print("\r" + " " * 32 + "\r", end="", file=sys.stderr, flush=True)


def everyone(client: Client, names: Names, timeout: float) -> list[Json]:
    """One item for each node, under its first address, and this node's first of all."""
    nodes: dict[str, Json] = {}
    ends_at = time.monotonic() + timeout
    answers = ask(client, timeout)
    names.learn(client)
    _group_addresses(client, answers, ends_at)
    for item in sorted(answers, key=lambda item: item["outcome"] != "answered"):
        if not any(address in nodes for address in item["addresses"]):
            node = {
                key: value for key, value in item.items() if key not in ("remaining", "lookups")
            }
            node["address"] = item["addresses"][0]
            node["name"] = next(filter(None, map(names.get, item["addresses"])), None)
            nodes |= dict.fromkeys([item["address"], *item["addresses"]], node)
    unique = {node["address"]: node for node in nodes.values()}.values()
    return sorted(unique, key=lambda node: (node["hops"] != 0, address_order(node["address"])))


def _group_addresses(client: Client, answers: list[Json], ends_at: float) -> None:
    """A node that does not answer cannot list its addresses, but its neighbours can."""
    answered = [item for item in answers if item["outcome"] == "answered"]
    told = {address for item in answered for address in item["addresses"]}
    unknown = {item["address"]: item for item in answers if item["address"] not in told}
    links = [(link, item) for item in answered for link in item["links"]]
    witnesses: dict[str, str] = {}
    for link, item in sorted(links, key=lambda pair: (pair[1]["hops"] or 0, pair[0]["cost"])):
        if link["neighbor"] in unknown:
            witnesses.setdefault(link["neighbor"], item["address"])
    loose = unknown.keys() - witnesses.keys()  # Neighbours list a node by only one address.
    for address, witness in witnesses.items():
        if not loose:
            break
        left = max(0, ends_at - time.monotonic())
        (item,) = ask(client, left, addresses=[witness], toward=[address])
        listed = [one for lookup in item["lookups"] for one in lookup.get("addresses", ())]
        group = [address, *(one for one in listed if one in loose)]
        loose.difference_update(group)
        members = [unknown[one] for one in group]
        offers = sorted({prefix for one in members for prefix in one["offers"]}, key=address_order)
        gateway = any(one["gateway"] for one in members)
        members[0].update(addresses=group, offers=offers, gateway=gateway)
        answers[:] = [one for one in answers if one["address"] not in group[1:]]
