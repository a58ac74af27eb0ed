"""Who took how much of the channel's time."""

from dataclasses import dataclass

from dsdvd.sim.world.medium import ARP, ROUTING
from dsdvd.sim.world.wifi.medium import WifiMedium


@dataclass(frozen=True, slots=True)
class Airtime:
    """Time spent sending, retries included, summed over nodes, as a share of the window.

    `control` is routing and ARP frames, without their ACKs. A neighbourhood is a node and those
    that it has a link with when the window ends.
    """

    start: float
    end: float
    total: float
    control: float
    routing: float
    arp: float
    busiest_neighborhood: float
    mean_neighborhood: float


class AirtimeMeter:
    """Its window opens when it is made."""

    def __init__(self, medium: WifiMedium) -> None:
        self.medium = medium
        self._start = medium.clock.now
        self._before = [radio.airtime.copy() for radio in medium.radios]

    def read(self) -> Airtime:
        medium, now = self.medium, self.medium.clock.now
        window = now - self._start
        shares = [
            {kind: (time - before[kind]) / window for kind, time in radio.airtime.items()}
            for radio, before in zip(medium.radios if window else (), self._before, strict=False)
        ]
        control = [share.get(ROUTING, 0.0) + share.get(ARP, 0.0) for share in shares]
        neighborhoods = [
            own + sum(control[other] for other in medium.losses[node])
            for node, own in enumerate(control)
        ]
        return Airtime(
            start=self._start,
            end=now,
            total=sum(sum(share.values()) for share in shares),
            control=sum(control),
            routing=sum(share.get(ROUTING, 0.0) for share in shares),
            arp=sum(share.get(ARP, 0.0) for share in shares),
            busiest_neighborhood=max(neighborhoods, default=0.0),
            mean_neighborhood=sum(neighborhoods) / medium.size,
        )
