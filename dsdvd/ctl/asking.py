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
                key: value
                for key, value in item.items()
                if key not in ("remaining", "lookups", "node")
            }
            node["address"] = item["addresses"][0]
            node["name"] = next(filter(None, map(names.get, item["addresses"])), None)
            nodes |= dict.fromkeys([item["address"], *item["addresses"]], node)
    unique = {node["address"]: node for node in nodes.values()}.values()
    return sorted(unique, key=lambda node: (node["hops"] != 0, address_order(node["address"])))


def _group_addresses(client: Client, answers: list[Json], ends_at: float) -> None:
    """A node that gave no answer has an item for each of its addresses, of which one remains."""
    answered = [item for item in answers if item["outcome"] == "answered"]
    told = {address for item in answered for address in item["addresses"]}
    unknown = {item["address"]: item for item in answers if item["address"] not in told}
    node_of = {address: item.get("node", address) for address, item in unknown.items()}
    node_of |= _ask_neighbors(client, answered, set(unknown), ends_at)
    groups: dict[str, list[Json]] = {}
    for address in sorted(unknown, key=address_order):
        groups.setdefault(node_of[address], []).append(unknown[address])
    answers[:] = answered
    for group in groups.values():
        offers = {prefix for item in group for prefix in item["offers"]}
        together = {
            "addresses": [item["address"] for item in group],
            "offers": sorted(offers, key=address_order),
            "gateway": any(item["gateway"] for item in group),
        }
        answers.append(group[0] | together)


def _ask_neighbors(
    client: Client, answered: list[Json], unknown: set[str], ends_at: float
) -> dict[str, str]:
    """The node that each address belongs to. A node's links name only one of them."""
    links = [
        (item["hops"] or 0, link["cost"], link, item) for item in answered for link in item["links"]
    ]
    links.sort(key=lambda one: one[:2], reverse=True)
    nearest = {link["neighbor"]: item["address"] for *_, link, item in links}
    loose, node_of = unknown - nearest.keys(), dict[str, str]()
    for address in sorted(unknown - loose):
        if loose <= node_of.keys():
            break
        left = max(0, ends_at - time.monotonic())
        (item,) = ask(client, left, addresses=[nearest[address]], toward=[address])
        for lookup in item["lookups"]:
            node_of |= dict.fromkeys(lookup.get("addresses", ()), address)
    return node_of
