"""Keeping the owner's way in while a node moves into a private mesh, or out of one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from typing import Any

from dsdvd.client.control import CommandError
from dsdvd.daemon.config.model import TUNNEL, TUNNEL_PORT
from dsdvd.setup import lockout, private, settings
from dsdvd.setup.host import Host, query, say, systemd_is_running, wait_until
from dsdvd.setup.private import Privacy

_SHOWN = 8
_START_TIME, _ASK_TIME = 60.0, 5.0
_OUR_TABLES = re.compile(r"^table \w+ dsdvd.*?^}", re.DOTALL | re.MULTILINE)
_BY_INTERFACE = re.compile(r'(?:\biif(?:name)? |(?<!! )-i )(\{[^}]*\}|"[^"]*"|\S+)')
_NO_WAY_IN = re.compile(r"(?i)\b(drop|reject|oif|oifname)\b| -o |dports? \{? ?(53|67|262\d\d)\b")


def check(privacy: Privacy, interfaces: list[str], *, agreed: bool) -> bool:
    """Refuses a step that would cut someone off. Returns whether other members are in reach."""

    def refuse(action: str, reasons: list[str], cure: str) -> None:
        if len(reasons) > _SHOWN:
            reasons[_SHOWN:] = [f"and {len(reasons) - _SHOWN} more"]
        if reasons:
            say("\n  ".join([f"Warning: {action}:", *reasons]), error=True)
        if reasons and not agreed:
            raise CommandError(f"nothing was changed. {cure}, or add --yes")

    was, mode, config = privacy.was, privacy.mode, settings.read_config()
    if mode and not was:
        rules = "\n".join(map(query, ("iptables-save", "ip6tables-save")))
        rules += "\n" + query("nft", "--stateless", "list", "ruleset")
        refuse(
            f"members' packets will arrive on {TUNNEL}, which these rules do not let in",
            rules_for_radios_alone(rules, interfaces),
            f"Add the same rules for {TUNNEL}",
        )
    if was != "optional" or mode == was or privacy.files:
        return False
    try:
        items, result = private.call_roll(config)
    except CommandError as error:
        refuse("the other nodes could not be checked", [str(error)], "Mend that")
        return False
    if mode:
        missing: set[str] = set()
        with suppress(CommandError):  # The node may keep no history.
            missing = {one["address"] for one in settings.client(config).ask("missing").items}
        missing -= {address for item in items for address in item["addresses"]}
        refuse(
            "closing this node cuts these off",
            [f"{one['address']}: {one['error']}" for one in result["outsiders"]]
            + [f"{address}: it is missing, and was never invited" for address in sorted(missing)]
            + lockout.logins_in_the_clear(interfaces),
            "Move each node over first, with `sudo dsdvctl invite --move NODE`",
        )
    else:
        refuse(
            "leaving the tunnel cuts these off",
            [
                f"{item['addresses'][0]}: {item['error'] or 'it talks only to members'}"
                for item in items
                if item["private"] is True or item["reason"] == "unreachable"
            ],
            "Run `sudo dsdvctl setup --no-private` once on each first",
        )
    return sum(item["number"] is not None for item in items) > 1


def rules_for_radios_alone(rules: str, interfaces: Sequence[str]) -> list[str]:
    """The owner's rules that admit by a mesh interface, unless some name the tunnel too."""
    lines = [line.strip() for line in _OUR_TABLES.sub("", rules).splitlines()]

    def naming(*names: str) -> Iterator[str]:
        for line in lines:
            if (found := _BY_INTERFACE.search(line)) and not _NO_WAY_IN.search(line):
                patterns = re.findall(r"[\w.@*-]+", found[1].replace("+", "*"))
                if any(fnmatch(name, pattern) for name in names for pattern in patterns):
                    yield line

    return [] if any(naming(TUNNEL)) else list(dict.fromkeys(naming(*interfaces)))


def prove(host: Host, privacy: Privacy, seconds: float) -> None:
    """Fails, and so has all undone, unless the tunnel is up and a member answers in `seconds`."""
    changed = privacy.mode and (privacy.mode != privacy.was or privacy.files)
    if not (changed and systemd_is_running() and host.step("try the tunnel")):
        return
    config = settings.read_config()
    client = settings.client(config)

    def is_up() -> bool:
        with suppress(CommandError):
            return bool(client.ask("status").result["private"]["wireguard"])
        return False

    if not wait_until(is_up, _START_TIME):
        causes = [
            f"{one['part']}: {one['cause']}" for one in client.ask("status").result["failing"]
        ]
        raise CommandError("; ".join(["the tunnel did not come up", *causes]))
    if seconds and not wait_until(lambda: _hears_a_member(config), seconds):
        raise CommandError(
            f"no member answered through the tunnel in {seconds:g} s; "
            f"see that UDP port {TUNNEL_PORT} is let in, and that a member answers questions"
        )


def _hears_a_member(config: Mapping[str, Any]) -> bool:
    """A question to a peer takes the tunnel, as a login would. One to another makes it a peer."""
    client = settings.client(config, _ASK_TIME)
    with suppress(CommandError):
        tunnel = client.ask("status").result["private"]
        peers = {peer["address"] for peer in tunnel["peers"]} - set(tunnel["in_clear"])
        members = {at for item in client.ask("members").items for at in item["addresses"][:1]}
        hops = {one["destination"]: one["hops"] for one in client.ask("routes").items}
        nearest = sorted(filter(hops.get, peers | members), key=hops.__getitem__)[:_SHOWN]
        answers = client.ask("ask", addresses=nearest, timeout=_ASK_TIME).items
        return any(one["outcome"] == "answered" and one["address"] in peers for one in answers)
    return False
