"""Runs release 1.0.0's router and kernel model on today's 802.11 channel, and prints the airtime.

test_jam.py starts this in a tree that holds that release, with sim/world/ from
today. So the names below are the release's, and only `Air` and `Frame` can change under it.
"""

import json
import math
import sys

from dsdvd.sim.arp import NeighborTable
from dsdvd.sim.dsdv import _CODEC, DsdvNode
from dsdvd.sim.engine import Simulation, dsdv
from dsdvd.sim.scenario import Scenario

from dsdvd.protocol.settings import PROFILES
from dsdvd.sim.world.wifi.dcf import Air, Frame
from dsdvd.sim.world.wifi.phy import mean_power
from dsdvd.topology.generate import from_pairs, in_range

ARP_SIZE = IP_AND_UDP = 28


def main(profile, points, settle, duration):
    topology = from_pairs(points, sorted(in_range(points, math.inf)))
    simulation = Simulation(Scenario(topology, duration), dsdv(PROFILES[profile]), watch=False)
    air = Air(len(points), simulation.clock, simulation.network.rng("air"), 3.0, None)
    for radio, here in zip(air.radios, points, strict=True):
        radio.audience = {
            other: mean_power(math.dist(here, there))
            for other, there in enumerate(points)
            if other != radio.index
        }

    def send_datagram(node, datagram, receivers, unicast):
        packet, now = _CODEC.decode(datagram)[0], node.clock.now
        size, to = len(datagram) + IP_AND_UDP, receivers[0] if unicast else None
        frame = Frame("routing", size, to, receivers, lambda r, _: node._deliver(r, packet, now))
        air.radios[node.index].send(frame)

    def send_arp(table, neighbor, deliver, *, unicast):
        to = neighbor if unicast else None
        frame = Frame("arp", ARP_SIZE, to, [neighbor], lambda *_: deliver(table.node))
        air.radios[table.node].send(frame)

    DsdvNode._transmit, NeighborTable._transmit = send_datagram, send_arp
    simulation.run_until(settle)
    for radio in air.radios:
        radio.airtime.clear()
    simulation.run_until(duration)
    return {
        kind: sum(radio.airtime[kind] for radio in air.radios) / (duration - settle)
        for kind in ("routing", "arp")
    }


if __name__ == "__main__":
    print(json.dumps(main(**json.load(sys.stdin))))
