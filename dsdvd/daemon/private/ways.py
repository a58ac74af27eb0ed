"""What the tunnel's two tables should hold. No I/O."""

from collections.abc import Container, Iterable, Iterator

from dsdvd.daemon.config.model import CLEAR_TABLE, TUNNEL_TABLE
from dsdvd.daemon.kernel.fib import Fib
from dsdvd.daemon.policy.filter import is_default_like, within
from dsdvd.daemon.policy.plan import Plan
from dsdvd.daemon.private.steering import Way
from dsdvd.linux.routes import ROUTE_UNREACHABLE, THROW, UNICAST, Route, Slot
from dsdvd.protocol.addresses import Prefix, contains, is_host, is_martian

_METRIC, _LAST_RESORT = 1024, 2048


def tunnel_table(
    fib: Fib, plans: Iterable[Plan], usable: Container[Prefix], tunnel: int, mtu: int
) -> Iterator[Way]:
    """In layers, so that whichever device vanishes, nothing falls through to a radio."""
    slot = Slot(TUNNEL_TABLE, fib.kernel.slot.protocol, _METRIC)
    closed = slot._replace(metric=_LAST_RESORT)
    ranges = set[Prefix]()
    for plan in plans:
        ranges |= plan.filter.ranges
        for whole in plan.filter.ranges:
            source = min(plan.addresses, key=lambda a: (not contains(whole, a), a), default=0)
            yield Way(Route(whole, closed, ROUTE_UNREACHABLE))
            yield Way(Route(whole, slot, UNICAST, tunnel, source=source))
    for half, source in fib.captures.items():  # The MTU sets the size of a new TCP's segments.
        yield Way(Route(half, slot, UNICAST, fib.tun, source=source), mtu)
    for route in fib.kernel.foreign:  # Another interface's subnet may lie in the mesh's range.
        elsewhere = route.interface not in fib.indexes.values() and route.prefix not in ranges
        if elsewhere and within(route.prefix, ranges):
            yield Way(Route(route.prefix, slot, THROW))
    for address in filter(is_host, fib.mesh):
        if (by_radio := fib.by_radio(address)) is None:
            continue
        if not within(address, ranges):
            yield Way(Route(address, closed, ROUTE_UNREACHABLE))
        if address in fib.in_clear:
            yield Way(Route(address, slot, THROW))
        elif address in usable or not within(address, fib.captures):
            yield Way(Route(address, slot, UNICAST, tunnel, source=by_radio.source))
    for address in fib.on_link:  # A neighbour whose daemon is stopped still has its tunnel.
        source = next((own for half, own in fib.captures.items() if contains(half, address)), 0)
        if address in usable:
            yield Way(Route(address, slot, UNICAST, tunnel, source=source))


def in_the_clear(fib: Fib, plans: Iterable[Plan]) -> Iterator[Way]:
    """While a mesh moves over, hosts with no daemon are reached as before, and what others send to
    a network in the clear is relayed so.
    """
    slot = Slot(TUNNEL_TABLE, fib.kernel.slot.protocol, _METRIC)
    yield from (Way(Route(address, slot, THROW)) for address in fib.on_link)
    slot = slot._replace(table=CLEAR_TABLE)
    known = {route.prefix for route in fib.kernel.foreign}
    known.update(prefix for plan in plans for prefix in (*plan.filter.ranges, *plan.offered))
    local = {prefix for prefix in known if not (is_default_like(prefix) or is_martian(prefix))}
    yield from (Way(Route(prefix, slot, THROW)) for prefix in local)
    for prefix in fib.mesh:
        if not is_host(prefix) and (route := fib.by_radio(prefix)):
            yield Way(route._replace(slot=slot))
        elif not within(prefix, local):
            yield Way(Route(prefix, slot, THROW))
