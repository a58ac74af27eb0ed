"""The outer addresses of the kernel's own tunnels: VXLAN, Geneve, GRE, IPIP and their kin."""

from pyroute2.netlink import NLM_F_DUMP
from pyroute2.netlink.rtnl import RTM_GETLINK, RTM_GETNEIGH, RTM_NEWNEIGH, ndmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from dsdvd.linux.netlink import Netlink, request
from dsdvd.linux.sockets import host_address
from dsdvd.protocol.addresses import Address, is_martian

_BRIDGE = 7  # The address family under which VXLAN lists its peers.
_PEER = ("_REMOTE", "_REMOTE6")
_ROUTED_APART = ("_LINK", "_FWMARK")


def outer_addresses(netlink: Netlink, index: int) -> set[Address]:
    """Those that the kernel routes to as it would any packet of this host's. Raises OSError."""
    link = netlink.get(request(ifinfmsg(), RTM_GETLINK, index=index))
    data = link and link.get(("linkinfo", "data"))
    settings = {slot[0]: slot[1] for slot in data["attrs"]} if isinstance(data, dict) else {}
    found = []
    if "IFLA_VXLAN_ID" in settings:  # Peers that it has learnt are not tied to its `dev`.
        question = request(ndmsg.ndmsg(), RTM_GETNEIGH, NLM_F_DUMP, family=_BRIDGE)
        found = [
            entry.get_attr("NDA_DST")
            for entry in netlink.dump(question, RTM_NEWNEIGH)
            if entry["ifindex"] == index and not entry.get_attr("NDA_IFINDEX")
        ]
    elif not any(value and name.endswith(_ROUTED_APART) for name, value in settings.items()):
        found = [value for name, value in settings.items() if name.endswith(_PEER)]
    addresses = {host_address(text) for text in found if text}
    return {address for address in addresses if not is_martian(address)}
