"""The `aim` command, as JSON. The field names are public: see docs/control.md."""

import time

from dsdvd.daemon.control.replies import Json
from dsdvd.daemon.survey.aiming import AimError as AimError
from dsdvd.daemon.survey.survey import Survey
from dsdvd.daemon.views import DaemonView
from dsdvd.protocol.addresses import Address, family_of, format_address, is_link_local, is_martian
from dsdvd.protocol.views import NeighborView


def aim(daemon: DaemonView, survey: Survey, address: Address, interface: str | None) -> Json:
    """Raises AimError."""
    now, family = time.monotonic(), family_of(address)
    if any(address in plan.addresses for plan in daemon.plans.values()):
        raise AimError(f"{format_address(address)} is this node; name the other end of the link")
    if is_martian(address) and not is_link_local(address):
        raise AimError(f"no node can have the address {format_address(address)}")
    if family not in daemon.routers:
        raise AimError(f"this node does not route IPv{family}")
    interfaces = daemon.config.interfaces
    if interface is not None and interface not in interfaces:
        raise AimError(f"the mesh's interfaces are {', '.join(interfaces)}")
    neighbor = _neighbor(daemon, survey, address, interface, now)
    if not (interface or neighbor) and len(interfaces) > 1:
        choices = " or ".join(interfaces)
        raise AimError(f"{format_address(address)} is not heard; add --interface {choices}")
    interface = neighbor.hop.interface if neighbor else interface or interfaces[0]
    reading, mac = survey.aiming.read(interface, address)
    return {
        "address": format_address(address),
        "interface": interface,
        "outcome": reading.outcome,
        "tx_quality": reading.tx and round(reading.tx, 3),
        "rx_quality": reading.rx and round(reading.rx, 3),
        "few_samples": reading.few_samples,
        "round_trip": reading.round_trip and round(reading.round_trip, 6),
        "mac": mac.hex(":") or None,
        "neighbor": neighbor
        and {
            "state": neighbor.state,
            "rx_quality": neighbor.rx_quality and round(neighbor.rx_quality, 3),
            "heard_ago": round(now - neighbor.heard_at, 3),
        },
    }


def _neighbor(
    daemon: DaemonView, survey: Survey, address: Address, interface: str | None, now: float
) -> NeighborView | None:
    node_of = survey.directory.node_of
    found = (
        one
        for one in daemon.routers[family_of(address)].neighbors(now)
        if node_of(address) in (node_of(one.identity), node_of(one.hop.address))
        and interface in (None, one.hop.interface)
    )
    return min(found, key=lambda one: (one.hop.address != address, one.hop), default=None)
