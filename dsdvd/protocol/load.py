"""Whether users' data fills the channel round one interface.

On a busy channel frames collide and wait in queues. So a lost broadcast says less about a link,
an answer may be late, and routing should take less of the time.
"""

from dsdvd.protocol.pacing import NEVER, Average

LOADED = 150_000  # Bits a second: 15% of the time, were they sent at the broadcast rate.
_MEMORY = 1.0


class ChannelLoad:
    def __init__(self) -> None:
        self._bits = Average(_MEMORY)
        self._loaded_until = self._busy_until = -NEVER

    def note_data(self, size: int, now: float) -> None:
        """This node has sent or relayed so many bytes of users' frames."""
        self._bits.add(8 * size, now)
        if self._bits.read(now) > LOADED:
            self._loaded_until = now + _MEMORY
            self.note_busy(self._loaded_until)

    def note_busy(self, until: float) -> None:
        self._busy_until = max(self._busy_until, until)

    def is_loaded(self, now: float) -> bool:
        """Whether this node itself keeps the channel busy. Its hellos tell the neighbours."""
        return now < self._loaded_until

    def is_busy(self, now: float) -> bool:
        """Whether this node or a neighbour does."""
        return now < self._busy_until
