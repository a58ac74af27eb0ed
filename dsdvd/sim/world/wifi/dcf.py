"""802.11's distributed coordination function: queue, carrier sense, backoff, ACKs and retries."""

import random
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

from dsdvd.sim.world.clock import Clock
from dsdvd.sim.world.wifi import phy
from dsdvd.sim.world.wifi.fades import Fades
from dsdvd.sim.world.wifi.phy import ACK_RATES, ACK_SIZE, BASIC_RATE, DIFS, SIFS, SLOT, Rate
from dsdvd.sim.world.wifi.rate_control import CW_MAX, CW_MIN, RETRY_LIMIT, Minstrel
from dsdvd.sim.world.wifi.receiver import Receiver, Reception

QUEUE_LIMIT = 500
QUEUE_LIFETIME = 0.5
ACK = "ack"
# From the host to an idle radio. Without it, all who answer one broadcast would collide.
_HOST_DELAY = (0.0001, 0.001)
_EIFS_EXTRA = SIFS + BASIC_RATE.duration(ACK_SIZE)  # Room for the ACK of an undecoded frame.
_ROUNDING = 1e-9


@dataclass(slots=True)
class Frame:
    """`size` counts what follows the link header. `to` is None for a broadcast.

    Each of `receivers` that decodes it gets one call of `deliver(receiver, dBm, *args)`.
    """

    kind: str
    size: int
    to: int | None
    receivers: Container[int]
    deliver: Callable[..., None]
    args: tuple[Any, ...] = ()
    lost: Callable[[str], None] | None = None
    expires_at: float = 0.0
    rates: Sequence[Rate] = ()
    attempts: int = 0
    delivered: bool = False

    def give_up(self, reason: str) -> None:
        if self.lost and not self.delivered:
            self.lost(reason)
            self.lost = None


class Air:
    """`bitrate` fixes the rate of unicast frames, in Mbit/s."""

    def __init__(
        self, size: int, clock: Clock, rng: random.Random, fading: float, bitrate: float | None
    ) -> None:
        self.clock = clock
        self.rng = rng
        self.fixed_chain = (phy.RATES[bitrate],) * RETRY_LIMIT if bitrate else None
        self.radios = [Radio(self, index) for index in range(size)]
        self.on_attempt: Callable[[int, Frame, float], None] | None = None  # Sender and duration.
        self.fades: Fades | None = None
        self._gains = phy.fading_gains(fading)

    def radiate(
        self, sender: "Radio", rate: Rate, end: float, reserved: float
    ) -> dict[int, Reception]:
        """Returns who locks on. Those who can read the frame keep quiet for `reserved` after it."""
        now, radios, gains, pick = self.clock.now, self.radios, self._gains, self.rng.getrandbits
        readable = rate.threshold * phy.NOISE
        receptions = {}
        audience = sender.audience
        if self.fades:
            audience = self.fades.apply(sender.index, audience, now)
        for index, mean in audience.items():
            power = mean * gains[pick(phy.FADING_BITS)]
            if power < phy.SENSITIVITY:
                continue
            radio = radios[index]
            if reception := radio.receiver.hear(now, end, power):
                receptions[index] = reception
                radio.defer(now, end + (reserved if power >= readable else _EIFS_EXTRA))
            elif power >= phy.CARRIER_SENSE:
                radio.defer(now, end)
        return receptions

    def decodes(self, reception: Reception | None, rate: Rate, size: int) -> bool:
        return reception is not None and self.rng.random() < reception.success(rate, size)


class Radio:
    """The backoff is not counted slot by slot: `defer` settles what has passed, and a timer that
    finds the channel has been busy meanwhile sets itself again.
    """

    def __init__(self, air: Air, index: int) -> None:
        self.air = air
        self.clock = air.clock
        self.index = index
        self.receiver = Receiver()
        self.powered = True
        self.audience: dict[int, float] = {}  # The mean power at each radio that it reaches now.
        self.queue: deque[Frame] = deque()
        self.airtime: defaultdict[str, float] = defaultdict(float)  # Seconds sent, by kind.
        self.frames: Counter[str] = Counter()  # Acked, failed, dropped in the queue; and retries.
        self._minstrel: defaultdict[int, Minstrel] = defaultdict(lambda: Minstrel(air.rng))
        self._active = False  # Contending or sending, with one timer pending.
        self._idle_at = 0.0
        self._slots = 0
        self._window = CW_MIN
        self._committed_at = -1.0  # A transmission at this time is too close to be held back.

    def send(self, frame: Frame) -> None:
        now = self.clock.now
        if not self.powered:
            frame.give_up("node off")
            return
        if len(self.queue) >= QUEUE_LIMIT:
            self.frames["dropped"] += 1
            frame.give_up("radio queue")
            return
        frame.expires_at = now + QUEUE_LIFETIME
        self.queue.append(frame)
        if not self._active:
            self._active = True
            self.clock.after(self.air.rng.uniform(*_HOST_DELAY), self._request)

    def set_powered(self, powered: bool) -> None:
        self.powered = powered
        if not powered:
            while self.queue:
                self.queue.popleft().give_up("node off")
            self._minstrel.clear()

    def defer(self, now: float, until: float) -> None:
        idle_at = self._idle_at
        if until <= idle_at:
            return
        if now > idle_at:
            if slots := self._slots:
                counted = now - idle_at - DIFS + phy.DETECTION_TIME
                if counted > 0:
                    self._slots = max(0, slots - int(counted / SLOT))
            due_at = idle_at + DIFS + slots * SLOT
            if -_ROUNDING <= due_at - now < phy.DETECTION_TIME:
                self._committed_at = due_at
        self._idle_at = until

    def _request(self) -> None:
        if not self._slots and self.clock.now < self._idle_at:
            self._slots = self.air.rng.randint(0, self._window)
        self._contend()

    def _contend(self) -> None:
        now, queue = self.clock.now, self.queue
        due_at = self._idle_at + DIFS + self._slots * SLOT
        if due_at > now + _ROUNDING and abs(now - self._committed_at) > _ROUNDING:
            self.clock.at(due_at, self._contend)
            return
        while queue and queue[0].expires_at < now and not queue[0].attempts:
            queue.popleft().give_up("radio queue")
            self.frames["dropped"] += 1
        if queue:
            self._attempt(queue[0])
        else:
            self._active = False

    def _attempt(self, frame: Frame) -> None:
        air, rate, reserved = self.air, BASIC_RATE, 0.0
        if frame.to is not None:
            if frame.attempts:
                self.frames["retries"] += 1
            else:
                frame.rates = air.fixed_chain or self._minstrel[frame.to].retry_chain(
                    self.clock.now
                )
            rate = frame.rates[frame.attempts]
            reserved = SIFS + ACK_RATES[rate].duration(ACK_SIZE)
        frame.attempts += 1
        duration = rate.duration(frame.size + phy.MAC_OVERHEAD)
        if air.on_attempt:
            air.on_attempt(self.index, frame, duration)
        receptions = self._transmit(frame.kind, rate, duration, reserved)
        self.clock.after(duration, self._sent, frame, rate, receptions)

    def _transmit(
        self, kind: str, rate: Rate, duration: float, reserved: float
    ) -> dict[int, Reception]:
        now = self.clock.now
        self.airtime[kind] += duration
        self.receiver.mute(now, now + duration)
        self.defer(now, now + duration + reserved)
        self._committed_at = -1.0
        return self.air.radiate(self, rate, now + duration, reserved)

    def _sent(self, frame: Frame, rate: Rate, receptions: dict[int, Reception]) -> None:
        air, size = self.air, frame.size + phy.MAC_OVERHEAD
        if frame.to is None:
            self._finish(frame)
            for index, reception in receptions.items():
                if index in frame.receivers and air.decodes(reception, rate, size):
                    self._deliver(frame, index, reception)
        elif air.decodes(receptions.get(frame.to), rate, size):
            self.clock.after(SIFS, air.radios[frame.to]._acknowledge, self, frame, rate)
            if not frame.delivered:  # Otherwise the ACK was lost, and this is a duplicate.
                frame.delivered = True
                self._deliver(frame, frame.to, receptions[frame.to])
        else:
            timeout = SIFS + ACK_RATES[rate].duration(ACK_SIZE)
            self.clock.after(timeout, self._conclude, frame, rate, None)

    def _deliver(self, frame: Frame, index: int, reception: Reception) -> None:
        if self.air.radios[index].powered:
            frame.deliver(index, phy.to_db(reception.power), *frame.args)
        elif frame.lost:
            frame.lost("link")

    def _acknowledge(self, sender: "Radio", frame: Frame, rate: Rate) -> None:
        duration = ACK_RATES[rate].duration(ACK_SIZE)
        receptions = self._transmit(ACK, ACK_RATES[rate], duration, 0.0)
        self.clock.after(duration, sender._conclude, frame, rate, receptions.get(sender.index))

    def _conclude(self, frame: Frame, rate: Rate, ack: Reception | None) -> None:
        assert frame.to is not None
        acked = self.air.decodes(ack, ACK_RATES[rate], ACK_SIZE)
        if not self.air.fixed_chain:
            self._minstrel[frame.to].note(rate, acked)
        if acked or frame.attempts == len(frame.rates):
            self.frames["acked" if acked else "failed"] += 1
            frame.give_up("link")
            self._finish(frame)
        else:
            self._back_off(min(2 * self._window + 1, CW_MAX))

    def _finish(self, frame: Frame) -> None:
        if self.queue and self.queue[0] is frame:  # A power failure empties the queue.
            self.queue.popleft()
        self._back_off(CW_MIN)

    def _back_off(self, window: int) -> None:
        self._window = window
        self._slots = self.air.rng.randint(0, window)
        self._contend()
