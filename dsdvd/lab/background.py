"""Work that goes on beside a test or a scenario."""

import threading
from abc import ABC, abstractmethod
from socket import socket
from typing import Self


class Background(ABC):
    """Runs `_run` in a thread from `__init__` until `close`, which then closes the sockets."""

    def __init__(self, *sockets: socket) -> None:
        self._sockets, self._closed = sockets, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        for handle in self._sockets:
            handle.close()

    @abstractmethod
    def _run(self) -> None: ...
