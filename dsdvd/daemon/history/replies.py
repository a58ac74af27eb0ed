"""History as JSON. The field names are public: see docs/history.md."""

import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, TypeAlias

from dsdvd.daemon.history.archive import Archive
from dsdvd.daemon.history.causes import Verdict, Witness
from dsdvd.daemon.history.testimony import dated
from dsdvd.daemon.survey.directory import Listing
from dsdvd.protocol.addresses import Address, format_address
from dsdvd.wire.records import UNKNOWN, Record

Json: TypeAlias = dict[str, Any]


def nodes(archive: Archive, listings: Mapping[Address, Listing]) -> list[Json]:
    """Every other node that is known. One that is present has no `since`."""
    addresses, items, clock = defaultdict(list), [], time.time()
    for known in archive.known.values():
        addresses[known.node].append(known)
    for node, own in addresses.items():
        listing = listings.get(node)
        name = own[0].name if node in archive.missing or not listing else listing.name
        item: Json = {"address": format_address(node), "given_name": name or None}
        item["addresses"] = [format_address(known.address) for known in sorted(own)]
        if node in archive.missing:
            loss = dated(archive, archive.missing[node])
            item |= {"since": round(clock + loss.at, 1), "lost_ago": _ago(loss.at)}
            item |= {"exact": loss.exact and loss.note != "unseen", "via": _address(loss.via)}
        items.append(item)
    return items


def event(record: Record, teller: Address, clock: float) -> Json:
    """`teller` is the node whose record it is, and `clock` the time from which that counts."""
    item: Json = {"type": record.kind, **_when(record.at, clock), "exact": record.exact}
    item["address"] = _address(teller)
    match record.kind:
        case "lost" | "returned" | "forgotten":
            item |= {"address": _address(record.node), "given_name": record.name or None}
            item |= {"via": _address(record.via), "exact": record.exact and record.note != "unseen"}
        case "started" | "restarted" | "rebooted":
            item["clean"] = record.note != "unclean"
        case "gateway":
            item |= {"gateway": _address(record.node), "family": 6 if record.note == "ipv6" else 4}
        case "interface":
            item |= {"interface": record.name, "state": record.note}
        case "clock":
            item["jump"] = round(record.amount, 1)
        case "link":
            item |= {"neighbor": _address(record.node), "interface": record.name}
            item |= _quality(record, clock)
    return item


def explanation(verdict: Verdict | None, meanwhile: str | None, clock: float) -> Json:
    """There is no verdict on a loss that nobody was asked about."""
    witnesses = verdict.witnesses if verdict else ()
    return {
        "cause": verdict and verdict.cause,
        "behind": _address(verdict.behind) if verdict else None,
        "last_heard": round(clock + witnesses[0].heard_at, 1) if witnesses else None,
        "meanwhile": meanwhile,
        "witnesses": [_witness(one, clock) for one in witnesses],
    }


def _witness(witness: Witness, clock: float) -> Json:
    at_best, at_end = (share and round(share, 2) for share in (witness.at_best, witness.at_end))
    return {
        "address": _address(witness.address),
        "last_heard": round(clock + witness.heard_at, 1),
        "exact": witness.loss.exact,
        "quality_at_best": at_best,
        "quality_at_end": at_end,
        **_quality(witness.loss, clock),
    }


def _quality(record: Record, clock: float) -> Json:
    end, step, *ways = record.strip or (0.0, 1.0, b"", b"")
    rx, tx = ([None if percent == UNKNOWN else percent / 100 for percent in way] for way in ways)
    start = clock + record.at + end - step * len(rx)
    return {"start": round(start, 1), "step": step, "rx_quality": rx, "tx_quality": tx}


def _when(at: float, clock: float) -> Json:
    return {"time": round(clock + at, 3), "ago": _ago(at)}


def _ago(at: float) -> float:
    return round(max(0.0, -at), 3)


def _address(address: Address) -> str | None:
    return format_address(address) if address else None
