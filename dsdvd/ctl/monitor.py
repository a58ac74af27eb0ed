"""`dsdvctl monitor`."""

import json
import sys
import time
from typing import NamedTuple

from dsdvd.client.control import Client, Json
from dsdvd.client.names import Names
from dsdvd.client.wording import count, duplicate
from dsdvd.ctl.text import COLOR_OF, clean, paint


class Line(NamedTuple):
    clock: str
    subject: str
    change: str
    detail: str


def run(client: Client, names: Names, *, as_json: bool) -> int:
    if not as_json:
        names.learn(client, wait=1)
    for event in client.events():
        if as_json:
            print(json.dumps(event))
        else:
            clock, subject, change, detail = describe(event, names)
            print(f"{clock}  {subject:9} {paint(f'{change:7}', COLOR_OF.get(change))} {detail}")
        sys.stdout.flush()
    return 0


def describe(event: Json, names: Names) -> Line:
    """Cleaned for a terminal. An event from a later release is shown as it came."""
    subject, change = event["type"], event.get("change", "")
    match subject:
        case "route":
            detail = names.label(event["destination"])
            if event["next_hop"]:
                detail += f" via {event['next_hop']} on {event['interface']}"
            if event["old_next_hop"]:
                detail += f", was via {event['old_next_hop']}"
                if event["old_interface"] != event["interface"]:
                    detail += f" on {event['old_interface']}"
        case "neighbor":
            subject = "neighbour"
            detail = f"{names.label(event['address'])} on {event['interface']}"
            detail += f": {event['reason']}" if event["reason"] else ""
        case "interface":
            detail = event["interface"]
        case "gateway":
            change, detail = (
                "changed",
                names.label(event["address"]) if event["address"] else "none",
            )
        case "duplicate":
            change, detail = "problem", duplicate(event, names)
        case "limit":
            change, detail = "warning", f"no room for more {event['limit']}"
        case "subscribed":
            subject, change, detail = "monitor", "started", "waiting for changes"
        case "lost":
            subject, change = "monitor", "warning"
            detail = f"{count(event['count'], 'event')} came too fast to be shown"
        case _:
            detail = json.dumps(event)
    whole, millis = divmod(round(event["time"] * 1000), 1000)
    clock = f"{time.strftime('%H:%M:%S', time.localtime(whole))}.{millis:03}"
    return Line(clock, clean(subject), clean(change), clean(detail))
