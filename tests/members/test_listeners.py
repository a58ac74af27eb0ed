import asyncio
import socket
from contextlib import ExitStack

from dsdvd.daemon.members.listeners import MAX_CLIENTS, MAX_PER_ADDRESS, Listeners


async def test_connections_that_say_nothing_give_way_to_new_ones():
    served = {}

    async def serve(sock, address, link):
        port = sock.getpeername()[1]
        served[port, address] = True
        try:
            await asyncio.Event().wait()
        finally:
            del served[port, address]

    async def connect(host):
        server = listener.getsockname()
        sock = stack.enter_context(socket.create_connection(server, 60, (f"127.0.0.{host}", 0)))
        listeners._accept(listener, "wlan0")
        for _ in range(4):
            await asyncio.sleep(0)
        return sock

    listeners = Listeners(serve, lambda address: False)
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        first, *_ = [await connect(2) for _ in range(MAX_PER_ADDRESS + 1)]
        assert len(served) == MAX_PER_ADDRESS and first.recv(1) == b""
        for host in range(3, MAX_CLIENTS + 4):
            await connect(host)
        assert len(served) == MAX_CLIENTS == len({address for _, address in served})
        listeners.close()
