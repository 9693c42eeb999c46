import asyncio
import socket
import struct

from kiku.clients.discovery import Locator
from support.daemons import find_free_port


async def test_port_that_resets_a_probe_counts_as_reachable(monkeypatch):
    port, loop = find_free_port(), asyncio.get_running_loop()
    with (
        socket.create_server(("127.0.0.1", port)) as control,
        socket.create_server(("127.0.0.1", port + 1)) as events,
    ):
        listeners, add_writer = iter([control, events]), loop._add_writer

        def reset_then_add_writer(*arguments):
            with next(listeners).accept()[0] as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return add_writer(*arguments)

        monkeypatch.setattr(loop, "_add_writer", reset_then_add_writer)
        assert (await Locator(f"127.0.0.1:{port}", None, None).find_daemon()).address.port == port
        assert next(listeners, None) is None
