"""Why the daemon does not offer an uplink, or declines a route that would capture a tunnel."""

from collections.abc import Iterator
from ipaddress import ip_address

from dsdvd.client.control import Json
from dsdvd.client.documents import MAIN_TABLE
from dsdvd.daemon.policy.uplink import Cause
from dsdvd.doctor import host
from dsdvd.doctor.findings import Finding, as_root, run_tool
from dsdvd.doctor.lookups import look_up

_CURES = {
    Cause.LOOP: "plug it into a real router, or stop sharing it: sudo dsdvctl setup --no-share",
    Cause.PORTAL: "log in to the portal, or ask its owner to let this node through",
}
_USUAL_CURE = "see to its cable, its DHCP lease and the router behind it"


def check(status: Json) -> Iterator[Finding]:
    if best := status.get("uplink"):
        # A family with no default route is no fault, if the other has one.
        others = [one for one in best.get("families", ()) if one["leads_by"]]
        said = set()
        for uplink in (best, *others):
            if (facts := (uplink["reason"], uplink.get("warning"))) not in said:
                said.add(facts)
                yield from _check_family(uplink, "" if uplink is best else f"IPv{uplink['family']}")
    yield from (_capture(one, status["kernel_table"]) for one in status.get("captures", ()))


def _check_family(uplink: Json, family: str) -> Iterator[Finding]:
    which = " ".join(filter(None, ["the", family, "uplink", uplink["interface"]]))
    cause, reason = uplink.get("cause"), uplink["reason"]
    if cause == Cause.PENDING:
        yield Finding("note", "uplink", f"{which} is still being tried: {reason}")
    elif uplink["state"] != "up":
        state = "has failed its check" if uplink["state"] == "failed" else "is down"
        cure = _CURES.get(cause, _USUAL_CURE) if cause else _USUAL_CURE
        if cause == Cause.DIVERTED:
            state, cure = "is not offered", _diversion_cure(uplink["leads_by"])
        yield Finding(
            "warning", "uplink", ": ".join(filter(None, (f"{which} {state}", reason))), cure
        )
    elif uplink.get("warning"):
        message = f"{which} passes its check, but {uplink['warning']}"
        cure = as_root([["dsdvctl", "setup", "--check-uplink", "example.org:443"]])
        yield Finding("warning", "uplink", message, cure)


def _diversion_cure(leads_by: str | None) -> str:
    if leads_by is None:
        return "mend that rule or route where it is made, as in a VPN's config"
    share = as_root([["dsdvctl", "setup", "--share", leads_by]])
    if leads_by in host.tunnels(host.read_links()):
        return share
    return f"{_USUAL_CURE}; or, to share {leads_by} instead: {share}"  # It may be a metered spare.


def _capture(capture: Json, table: int) -> Finding:
    address, tunnel = ip_address(capture["address"]), capture["interface"]
    message = (
        f"the route to {capture['destination']} is declined: it holds {address}, the outer "
        f"address of {tunnel}, whose packets would go into {tunnel} itself"
    )
    way = look_up([address]).get(address, {})
    if "gateway" not in way or way["dev"] == tunnel:
        cure = f"give {address} a route of its own outside {tunnel}, in the tunnel's config"
        return Finding("warning", "tunnel", message, cure)
    link, router, alone = way["dev"], way["gateway"], f"{address}/{address.max_prefixlen}"
    profile = (run_tool("nmcli", "-g", "GENERAL.CONNECTION", "device", "show", link) or "").strip()
    if profile and table == MAIN_TABLE:
        setting = [f"+ipv{address.version}.routes", f"{alone} {router}"]
        commands = [["nmcli", "connection", "modify", profile, *setting]]
        commands.append(["nmcli", "device", "reapply", link])
    else:
        commands = [["ip", "route", "replace", alone, "via", router, "dev", link]]
        commands[0] += [] if table == MAIN_TABLE else ["table", str(table)]
        message += f". Have {tunnel} run the cure whenever it starts, as by WireGuard's PostUp"
    return Finding("warning", "tunnel", message, as_root(commands))
