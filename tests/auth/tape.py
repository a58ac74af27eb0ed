"""Records and plays back routing frames on a lab node's radio."""

import contextlib
import socket

_ALL_PROTOCOLS = 0x0003
_PORTS = {(26269).to_bytes(2), (26270).to_bytes(2), (269).to_bytes(2)}


class Tape:
    def __init__(self, node):
        self._socket = node.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._socket.bind(("wlan0", _ALL_PROTOCOLS))
        self._socket.setblocking(False)
        self._frames = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def frames(self, sender=None):
        """All that the radio has sent or heard so far, or only those from one `Radio`."""
        with contextlib.suppress(BlockingIOError):
            while True:
                frame = self._socket.recv(2048)
                protocol, port = (20, 56) if frame[12:14] == b"\x86\xdd" else (23, 36)
                if frame[protocol] == socket.IPPROTO_UDP and frame[port : port + 2] in _PORTS:
                    self._frames.append(frame)
        return [frame for frame in self._frames if not sender or frame[6:12].hex(":") == sender.mac]

    def play(self, frames):
        for frame in frames:
            self._socket.send(frame)
