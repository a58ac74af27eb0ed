"""The devices behind each node, and the names that they go by."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from dsdvd.daemon.policy.filter import is_default_like
from dsdvd.daemon.survey.directory import Directory
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import (
    Address,
    Prefix,
    address_of,
    contains,
    is_host,
    origin_of,
    prefix_of,
)
from dsdvd.wire.survey import Device

MAX_IN_ALL = 4096


class Roster(NamedTuple):
    digest: int = 0
    devices: Sequence[Device] = ()


class Named(NamedTuple):
    """It is `misrouted` if this node declines its network, or prefers another with that range."""

    device: Device
    node: Address
    state: Literal["reachable", "unreachable", "misrouted"]
    names: list[str]  # Without the suffix; the shortest first.


class Overlap(NamedTuple):
    """Another node's network, which this one declines since it has `own`."""

    network: Prefix
    node: Address
    own: Prefix
    hides_devices: bool


class Rosters:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self.own = Roster()
        self.macs: dict[Device, str] = {}  # Of our own.
        self.host_names: dict[str, str] = {}  # That our own have asked for, by MAC address.
        self.held: dict[Address, Roster] = {}  # By node.
        self._wanted: dict[Address, int] = {}  # The digests that they have last given.

    def note(self, node: Address, digest: int) -> None:
        self._wanted.pop(node, None)
        if digest:
            self._wanted[node] = digest
        else:
            self.held.pop(node, None)
        if self.held or self._wanted:
            nodes = {listing.node for listing in self._directory.listings.values()}
            self.held = {n: roster for n, roster in self.held.items() if n in nodes}
            self._wanted = {n: wanted for n, wanted in self._wanted.items() if n in nodes}

    def lacks(self, node: Address) -> bool:
        return self._wanted.get(node) not in (None, self.held.get(node, Roster()).digest)

    def put(self, node: Address, roster: Roster) -> None:
        """Past the limit a list is cut, and still counts as fetched."""
        self.held.pop(node, None)
        room = MAX_IN_ALL - sum(len(other.devices) for other in self.held.values())
        self.held[node] = Roster(roster.digest, roster.devices[:room])

    def named(self, daemon: DaemonView) -> list[Named]:
        """A device has a name only while its address leads to its own node.

        That is DEVICE.NODE, and also DEVICE if no node or other device goes by that.
        """
        directory, rosters = self._directory, dict(self.held)
        if self.own.devices and directory.own.addresses:
            rosters[directory.own.addresses[0]] = self.own
        if not rosters:
            return []
        labels, found = directory.names(), list(self._located(daemon, rosters))
        taken = {*labels.values(), *(listing.name for listing in directory.listings.values())}
        taken.add(directory.own.name)
        uses = Counter(one.device.name for one in found if one.state == "reachable")
        for (_, name), node, state, names in found:
            if state == "reachable":
                names += [name] * (uses[name] == 1 and name not in taken)
                names += [f"{name}.{labels[node]}"] if node in labels else []
        return found

    def overlaps(self, daemon: DaemonView) -> list[Overlap]:
        found = []
        for own in sorted(daemon.plans[4].filter.networks):
            for destination in daemon.routers[4].declined(address_of(own)):
                network, node = prefix_of(destination), origin_of(destination)
                if node and not is_default_like(network):
                    theirs = self.held.get(self._directory.node_of(node), Roster()).devices
                    devices = (*theirs, *(self.own.devices if network == own else ()))
                    hides = any(contains(network, device.address) for device in devices)
                    found.append(Overlap(network, node, own, hides))
        return found

    def _located(self, daemon: DaemonView, rosters: Mapping[Address, Roster]) -> Iterator[Named]:
        router = daemon.routers[4]
        own, offers = self._directory.own.addresses, dict[Address, dict[Prefix, bool]]()
        for destination in router.costs():
            origin, prefix = origin_of(destination), prefix_of(destination)
            if origin and not is_default_like(prefix) and (route := router.route(destination)):
                node = own[0] if origin in own else self._directory.node_of(origin)
                offers.setdefault(node, {})[prefix] = route.state not in ("standby", "refused")
        # After a restart, the kernel's routes stand in until they are confirmed.
        adopted = {
            prefix: True
            for prefix in router.next_hops
            if router.is_adopted(prefix) and not is_host(prefix) and not is_default_like(prefix)
        }
        for node, roster in rosters.items():
            networks = offers.get(node, adopted)
            for device in roster.devices:
                used = [used for p, used in networks.items() if contains(p, device.address)]
                if any(used):
                    yield Named(device, node, "reachable", [])
                elif used or not all(map(is_default_like, router.declined(device.address))):
                    yield Named(device, node, "misrouted", [])
                else:
                    yield Named(device, node, "unreachable", [])
