"""Root's answer to one request of the daemon, which may change its cell's channel and no more."""

import json
import re
import sys
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.setup import channel, values
from dsdvd.setup.cell import load_cells, radios_in_cells
from dsdvd.setup.host import changing_host, query, read, say
from dsdvd.setup.layout import SYS_NET

_MAX_REQUEST = 4096
_LONGEST_HOLD = 3600.0


def serve() -> int:
    """systemd has made the connection our standard input and output."""
    reply, sys.stdout = sys.stdout, sys.stderr
    try:
        answer = _answer(json.loads(sys.stdin.readline(_MAX_REQUEST)))
    except (CommandError, OSError, ValueError, LookupError, TypeError) as error:
        say(str(error), error=True)
        answer = {"error": str(error).rpartition("\n")[2].strip()}
    print(json.dumps(answer), file=reply, flush=True)
    return 0


def own_radio(addresses: list[str]) -> str | None:
    """The one whose cell has an address from the member's certificate."""
    cells = load_cells()
    radios = (name for name in radios_in_cells() if name in cells)
    return next((name for name in radios if str(cells[name].address.ip) in addresses), None)


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    if not (radio := own_radio(request["addresses"])):
        return {}
    own = load_cells()[radio].channel
    wanted = values.channel(str(request["channel"] or own))
    match request["action"]:
        case "scan":
            here = channel.current(radio)
            return {"seen": [one for one in channel.seen(radio) if one != here]}
        case "check":
            _check(radio, wanted)
        case "try":
            channel.tune(radio, wanted, max(0.0, min(_LONGEST_HOLD, request["seconds"])))
        case "settle" if wanted == own:
            channel.tune(radio, wanted)
        case "settle":
            channel.tune(radio, wanted)  # This much even while an upgrade holds the lock.
            with changing_host(dry_run=False) as host:
                channel.keep(host, radio, wanted)
        case other:
            raise ValueError(f"{other!r} is not an action")
    return {"channel": wanted}


def _check(radio: str, wanted: int) -> None:
    phy = (read(SYS_NET / radio / "phy80211/name") or "").strip()
    listed = re.findall(
        rf"\* [25]\d\d\d[.\d]* MHz \[{wanted}\](.*)", query("iw", "phy", phy, "info")
    )
    if not listed:
        raise CommandError(f"{radio} has no channel {wanted}")
    if re.search("disabled|no IR", listed[0]):
        raise CommandError(f"{radio} may not start a cell on channel {wanted} in its country")
    for name, cell in load_cells().items():
        if name != radio and cell.channel == wanted and name in radios_in_cells():
            raise CommandError(f"its other radio, {name}, is on channel {wanted}")
