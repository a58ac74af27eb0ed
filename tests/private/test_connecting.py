import asyncio
import socket

from dsdvd.daemon.members import listeners


async def test_a_second_attempt_stands_in_for_one_whose_syn_is_lost(monkeypatch):
    attempts = []

    async def connect(*_):
        attempts.append(asyncio.current_task())
        return socket.socket() if attempts[1:] else await asyncio.Future()

    monkeypatch.setattr(listeners, "_connect", connect)
    with await asyncio.wait_for(listeners.connect(1, None, 0), 60) as sock:
        assert sock is attempts[1].result() and attempts[0].cancelling()
