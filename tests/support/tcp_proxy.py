"""A loopback TCP proxy that simulates network failures."""

import asyncio
import contextlib
import threading


class TcpProxy:
    """`with TcpProxy(target_port) as proxy:` forwards 127.0.0.1:`proxy.port` to that port."""

    def __init__(self, target_port):
        self._target_port = target_port
        self._dropped_directions = set()
        self._is_refusing = False
        self._writers = set()
        self._is_listening = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run_server()))

    def __enter__(self):
        self._thread.start()
        self._is_listening.wait()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop_event.set)
        self._thread.join()

    @contextlib.contextmanager
    def drop_traffic(self, upstream=True, downstream=True):
        """Discard data and closes without an error. On exit, every connection is reset."""
        directions = {"upstream": upstream, "downstream": downstream}
        self._dropped_directions = {name for name, is_dropped in directions.items() if is_dropped}
        yield
        self._reset_connections()

    @contextlib.contextmanager
    def refuse_connections(self):
        """Reset open and new connections, as a daemon that restarts does."""
        self._is_refusing = True
        self._reset_connections()
        yield
        self._is_refusing = False

    def _reset_connections(self):
        async def reset_in_loop():
            self._abort_transports()
            self._dropped_directions = set()

        asyncio.run_coroutine_threadsafe(reset_in_loop(), self._loop).result()

    def _abort_transports(self):
        while self._writers:
            self._writers.pop().transport.abort()

    async def _run_server(self):
        self._loop, self._stop_event = asyncio.get_running_loop(), asyncio.Event()
        with contextlib.closing(
            await asyncio.start_server(self._handle_connection, "127.0.0.1")
        ) as server:
            self.port = server.sockets[0].getsockname()[1]
            self._is_listening.set()
            await self._stop_event.wait()
        self._abort_transports()

    async def _handle_connection(self, client_reader, client_writer):
        self._writers.add(client_writer)
        try:
            if self._is_refusing:
                raise ConnectionRefusedError
            reader, writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        except OSError:
            client_writer.close()
            return
        self._writers.add(writer)
        await asyncio.gather(
            self._forward_data(client_reader, writer, "upstream"),
            self._forward_data(reader, client_writer, "downstream"),
        )

    async def _forward_data(self, reader, writer, direction):
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                if direction not in self._dropped_directions:
                    writer.write(data)
                    await writer.drain()
        if direction not in self._dropped_directions:
            writer.close()
