"""Real daemons in network namespaces: one harness for the demo, the tests and the benchmarks."""

from dsdvd.lab.airtime import Airtime, Usage
from dsdvd.lab.channel import Channel, Wifi
from dsdvd.lab.daemons import Daemon, Dsdvd
from dsdvd.lab.medium import Counts, Medium, Radio
from dsdvd.lab.mesh import Lab
from dsdvd.lab.namespaces import LabError, become_root
from dsdvd.lab.node import Node, Route
from dsdvd.lab.traffic import Flow, Transfer, tcp_transfer
from dsdvd.lab.waiting import wait_for
from dsdvd.lab.watch import RouteWatch

__all__ = [
    "Airtime",
    "Channel",
    "Counts",
    "Daemon",
    "Dsdvd",
    "Flow",
    "Lab",
    "LabError",
    "Medium",
    "Node",
    "Radio",
    "Route",
    "RouteWatch",
    "Transfer",
    "Usage",
    "Wifi",
    "become_root",
    "tcp_transfer",
    "wait_for",
]
