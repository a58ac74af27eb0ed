"""Compares the daemon's routes with what the kernel's own lookup does, and says why they differ."""

from collections.abc import Iterator, Sequence
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from dsdvd.client.control import Client, Json
from dsdvd.client.documents import MAIN_TABLE
from dsdvd.client.wording import count
from dsdvd.daemon.config.model import RELAYED_MARK, TUNNEL, TUNNEL_TABLE
from dsdvd.daemon.kernel.transit import MARKED_TABLE, TRANSIT_TABLE
from dsdvd.doctor import host, lasting
from dsdvd.doctor.duties import INTERNET, Duties, hosts_in, is_default, is_queue
from dsdvd.doctor.findings import Finding, as_root, find_tool, run_tool
from dsdvd.doctor.lookups import End, Ip, Network, listing, look_up
from dsdvd.doctor.setup import Setup

_SAMPLE = 100
_USUAL_PRIORITY = 1000
_UNSAVED = ". A reboot undoes the cure, so put it where the rules are made, as in a VPN's PostUp"


class _Miss(NamedTuple):
    network: Network
    target: Ip
    sender: End | None
    table: int  # Where the daemon has the route.
    answer: Json | None


def check(client: Client, carried: Sequence[Duties], setup: Setup) -> Iterator[Finding]:
    findings = []
    for duties in carried:
        found = list(_Comparison(duties, setup, setup.routes).findings())
        if found:  # A route may have changed since the daemon listed it.
            found = list(_Comparison(duties, setup, client.ask("routes").items).findings())
        findings += found
    yield from findings
    used = any(route["kernel"] == "installed" for route in setup.routes)
    if used and all(finding.level == "note" for finding in findings):
        yield Finding("ok", "routes", "the kernel's lookups follow dsdvd's routes")


class _Comparison:
    def __init__(self, duties: Duties, setup: Setup, routes: Sequence[Json]) -> None:
        self._duties, self._family, self._status = duties, duties.family, setup.status or {}
        self._table: int = self._status["kernel_table"]
        self._in_transit = bool(listing(self._family, "route", "show", "table", str(TRANSIT_TABLE)))
        # Of the private routes that only the firewall's mark can close, those that matter now.
        rows = listing(self._family, "route", "show", "table", str(MARKED_TABLE))
        self._doubtful = [row["dst"] for row in rows if "gateway" in row]
        self._mark = RELAYED_MARK if self._doubtful and _marks_relayed(setup) else 0
        self._ranges = [ip_network(one) for one in setup.mesh_ranges]
        ours = [(ip_network(route["destination"]), route) for route in routes]
        ours = [(network, route) for network, route in ours if network.version == self._family]
        self._local = [net for net, one in ours if one["state"] == "local" and not is_default(net)]
        self._routes = {
            network: route
            for network, route in ours
            if route["kernel"] == "installed" and route["interface"]
        }

    def findings(self) -> Iterator[Finding]:
        for network in self._duties.nowhere:
            message = f"this node offers {network}, but has no route there"
            cure = 'bring that network up, or stop offering it; see "if-uplink" and redistribute'
            yield Finding("problem", "routes", message, cure)
        senders: list[End | None] = [None]
        for sender in self._senders():
            key = host.forwarding_key(sender.interface or "", self._family)
            if host.read_sysctl(key):
                senders.append(sender)
            elif sender.interface not in [link.name for link in self._duties.mesh]:
                message = f"{host.dotted(key)} is 0, so nothing from {sender.interface} is relayed"
                cure = lasting.sysctl(f"{host.dotted(key)}=1")
                yield Finding("problem", "sysctl", message, cure)
        if not self._routes:
            return
        targets = self._targets()
        misses: list[_Miss] = []
        for origin in senders:
            answers = look_up(targets, origin, self._mark_of(origin))
            misses += self._misses(targets, origin, answers)
            if origin is None:
                yield from self._check_sources(targets, answers)
        yield from self._explain(misses)
        if self._doubtful and not self._mark:
            yield from self._check_private()

    def _mark_of(self, sender: End | None) -> int:
        inside = {*self._duties.nodes, *(client.interface for client in self._duties.clients)}
        return self._mark if sender and sender.interface in inside else 0

    def _check_private(self) -> Iterator[Finding]:
        networks = [ip_network(one) for one in self._doubtful if one != "default"]
        targets = {next(hosts_in(one)): one for one in networks[:_SAMPLE] if not is_default(one)}
        sender = next(iter(self._duties.nodes.values()))[0]
        leaks = [
            f"{targets[target]} leave by {answer['dev']}"
            for target, answer in look_up(targets, sender).items()
            if answer["dev"] not in (*self._duties.nodes, *self._duties.outer, "lo")
        ]
        if leaks:
            message = f"others' packets for {', and for '.join(leaks)}, which is not shared"
            yield Finding("warning", "private-routes", message, _marking_cure())

    def _senders(self) -> list[End]:
        duties = self._duties
        # Two from the mesh, since neither can stand for packets to itself.
        ends = [end for nodes in (duties.nodes | duties.outer).values() for end in nodes[:2]]
        others = [*duties.lans.values(), *duties.clients, *filter(None, [duties.uplink])]
        return ends + list({end.interface: end for end in others}.values())

    def _targets(self) -> dict[Ip, Network]:
        """An address for each route of a sample, and for each foreign route inside a network."""
        hosts = [network for network in self._routes if network.num_addresses == 1]
        wide = sorted(self._routes.keys() - hosts, key=lambda network: network.prefixlen)
        targets = {net[0]: net for net in hosts[:: len(hosts) // _SAMPLE + 1]}
        rows = listing(self._family, "route", "show", "table", str(self._table)) if wide else []
        foreign = [
            ip_network(row["dst"])
            for row in rows
            if row["dst"] != "default"
            and row.get("protocol") != str(self._status["kernel_protocol"])
        ]
        inside = [one for one in foreign[:_SAMPLE] if not is_default(one)]
        for network in [*wide[:: len(wide) // _SAMPLE + 1], *inside]:
            address = INTERNET[self._family] if is_default(network) else next(hosts_in(network))
            covering = (
                ip_network((address, n), False) for n in range(address.max_prefixlen, -1, -1)
            )
            best = next((one for one in covering if one in self._routes), None)
            own = any(address in one for one in self._local)
            if best and not own and is_default(best) == is_default(network):
                targets[address] = best
        return targets

    def _misses(
        self, targets: dict[Ip, Network], sender: End | None, answers: dict[Ip, Json]
    ) -> Iterator[_Miss]:
        for target, network in targets.items():
            route, answer, table = self._routes[network], answers.get(target), self._table
            if sender and sender.interface in self._duties.outer:
                if network.num_addresses > 1:
                    continue  # A private node relays only to other nodes.
            elif self._duties.outer and answer and _is_tunnelled(answer):
                continue
            if is_default(network) and self._in_transit:
                if sender is None or sender.interface not in self._duties.nodes:
                    continue  # These rightly leave by this node's own uplink.
                table = TRANSIT_TABLE
            if not _follows(answer, route, target) and (not sender or sender.address != target):
                yield _Miss(network, target, sender, table, answer)

    def _check_sources(
        self, targets: dict[Ip, Network], answers: dict[Ip, Json]
    ) -> Iterator[Finding]:
        for target, answer in answers.items():
            if self._local and _follows(answer, self._routes[targets[target]], target):
                source = ip_address(answer.get("prefsrc", self._local[0][0]))
                if not any(source in network for network in self._local):
                    message = (
                        f"packets for {target} leave from {source}, which the mesh cannot answer"
                    )
                    cure = f"remove {source}, or widen mesh_prefix on every node to hold it"
                    yield Finding("problem", "source", message, cure)
                    return

    def _explain(self, misses: Sequence[_Miss]) -> Iterator[Finding]:
        rules = [one for one in listing(self._family, "rule") if one["priority"]] if misses else []
        groups: dict[tuple[object, ...], list[_Miss]] = {}
        for miss in misses:
            answer = miss.answer or {}
            # Who sends matters for a default route: a VPN may rightly take this node's packets.
            kind = is_default(miss.network) and (miss.sender.interface if miss.sender else "lo")
            key = miss.table, answer.get("table"), answer.get("dev"), kind
            groups.setdefault(key, []).append(miss)
        seen = set()
        for group in groups.values():
            finding = self._cause(group, rules)
            if (finding.cure or finding.message) not in seen:
                seen.add(finding.cure or finding.message)
                yield finding

    def _cause(self, misses: Sequence[_Miss], rules: Sequence[Json]) -> Finding:
        _, target, sender, table, answer = misses[0]
        ip = ["ip", "-6"] if self._family == 6 else ["ip"]
        unmarked = "default" in self._doubtful and not self._mark
        relayed = sender and sender.interface in self._duties.nodes
        if sender and answer and relayed and unmarked and is_default(misses[0].network):
            message = f"packets from {sender.interface} for {target} leave by {answer['dev']}"
            message += ", this node's own VPN, and not by the mesh's gateway"
            return Finding("problem", "routes", message, _marking_cure())
        first = min([_USUAL_PRIORITY, *(max(1, rule["priority"] - 1) for rule in rules)])
        add, lookup = [*ip, "rule", "add", "pref", str(first)], ["lookup", str(table)]
        ours = [rule for rule in rules if rule.get("table") == str(table)]
        if not ours:
            message = f"no rule makes the kernel look in table {table}, where dsdvd's routes are"
            only = ["iif", sender.interface or ""] if sender and table == TRANSIT_TABLE else []
            return Finding("problem", "routes", message, as_root([[*add, *only, *lookup]]))

        networks = list(dict.fromkeys(miss.network for miss in misses))
        whose = f"packets from {sender.interface}" if sender else "this node's packets"
        more = f" (and {count(len(networks) - 1, 'more route')})" if networks[1:] else ""
        fate = f"leave by {answer.get('dev')}" if answer else "are refused"
        message = f"{whose} for {target}{more} {fate}, against dsdvd's route"
        origin = ["from", str(sender.address), "iif", sender.interface or ""] if sender else []
        matched = listing(self._family, "route", "get", "fibmatch", str(target), *origin)
        taken = matched[0].get("table", str(MAIN_TABLE)) if matched else None
        if taken == str(table):
            row = matched[0]
            if is_default(networks[0]):  # Removing it might cut the owner off.
                message += f": the route to {row['dst']} wins"
                if sender is None:
                    return Finding("note", "routes", message)
                cure = "set relay_default = true, or have what made that route leave the mesh out"
                return Finding("warning", "routes", message, cure)
            pinned = "gateway" in row and "/" not in row["dst"]
            if pinned or self._is_by_tunnel(networks[0]):  # Removing it might cut the tunnel.
                message = f"the route to {row['dst']} by {row.get('dev')} comes before dsdvd's"
                return Finding("note", "routes", f"{message}, as a tunnel's outer address needs")
            words = [row["dst"], "dev", row.get("dev", ""), "metric", str(row.get("metric", 0))]
            cure = as_root([[*ip, "route", "del", *words, "table", taken]])
            return Finding("problem", "routes", f"{message}: the route to {row['dst']} wins", cure)

        earlier = [rule for rule in rules if rule["priority"] <= ours[-1]["priority"]]
        suspects = [one for one in earlier if one not in ours and taken in (None, one.get("table"))]
        if sender and not answer and not suspects:
            key = host.dotted(f"ipv4/conf/{sender.interface}/rp_filter")
            cure = f"look for a route that refuses them, or a strict {key}"
            return Finding("problem", "routes", message, cure)
        if suspects:
            rule = next((one for one in suspects if "table" not in one), suspects[0])
            does = f"looks in table {rule['table']}" if "table" in rule else "refuses them"
            message += f": rule {rule['priority']} {does} first"
        else:
            message += f": no rule takes them to table {table}"
        if is_default(networks[0]):
            if sender is None and answer:
                return Finding("note", "routes", f"{message}, as a VPN's would")
            commands = [[*add, "iif", (sender and sender.interface) or "lo", *lookup]]
            if table == TRANSIT_TABLE:  # As in dsdvd's own rules, all other routes come before it.
                narrower = ["lookup", str(self._table), "suppress_prefixlength", "0"]
                commands.insert(0, [*commands[0][:-2], *narrower])
        elif table != MAIN_TABLE:  # That table is all dsdvd's.
            commands = [[*add, *lookup, "suppress_prefixlength", "0"]]
        else:
            wanted = (next((r for r in self._ranges if one[0] in r), one) for one in networks)
            commands = [[*add, "to", str(network), *lookup] for network in wanted]
        return Finding("problem", "routes", message + _UNSAVED, as_root(commands))

    def _is_by_tunnel(self, network: Network) -> bool:
        return self._routes[network]["interface"] in host.tunnels(host.read_links())


def _marks_relayed(setup: Setup) -> bool:
    rules = run_tool("nft", "list", "ruleset")  # Only root may.
    return setup.roles.relays if rules is None else f"mark set {RELAYED_MARK:#010x}" in rules


def _marking_cure() -> str:
    install = [] if find_tool("nft") else [["apt", "install", "nftables"]]
    return as_root([*install, ["dsdvctl", "setup", "--internet"]])


def _is_tunnelled(answer: Json) -> bool:
    waits = is_queue(answer["dev"]) and answer.get("table") == str(TUNNEL_TABLE)
    return waits or answer["dev"] == TUNNEL


def _follows(answer: Json | None, route: Json, target: Ip) -> bool:
    if answer is None or answer.get("dev") != route["interface"]:
        return False
    # A neighbour needs no gateway, though for IPv6 the daemon names its link-local address.
    direct = "gateway" not in answer and (route["hops"] == 1 or route["next_hop"] == str(target))
    return bool(direct or answer.get("gateway") == route["next_hop"])
