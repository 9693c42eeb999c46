"""The base of all gateways: a listening socket, and the lifecycle of its connections."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from kiku.clients.addresses import Address
from kiku.daemon.config.settings import Settings
from kiku.daemon.errors import RequestError
from kiku.daemon.logs import log
from kiku.daemon.ports.listener import get_connection_limit, listen_on_tcp
from kiku.daemon.ports.peer_access import PeerAccess
from kiku.daemon.streams.manager import StreamManager

# At shutdown, a client that is still sending gets its last result as the reply to its next message.
_NEXT_MESSAGE_TIMEOUT_S = 0.7
_CLOSE_TIMEOUT_S = 0.8
_LINGER_S = 10.0


def create_stopping_error() -> RequestError:
    return RequestError("stopping", "the daemon is stopping; reconnect to continue")


class Connection(Protocol):
    """One client's connection."""

    async def serve_client(self) -> None:
        """Serve the client until it finishes or disconnects.

        Raises RequestError, and is cancelled at shutdown.
        """

    async def close_connection(self, error: RequestError | None) -> None:
        """End the stream, send pending results, and close. The client may have disconnected."""


async def close_gracefully(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, final_payload: bytes
) -> None:
    """Send `final_payload`, and drain the input, since unread input would cause a TCP reset."""
    with contextlib.suppress(OSError), contextlib.closing(writer):
        if not writer.is_closing():
            writer.write(final_payload)
        writer.write_eof()
        async with asyncio.timeout(_LINGER_S):
            while await reader.read(1 << 16):
                pass


class Gateway:
    def __init__(
        self,
        name: str,
        address: str,
        manager: StreamManager,
        stack: contextlib.ExitStack,
        *,
        is_http: bool = False,
    ) -> None:
        self.name = name
        self.address = Address.parse(address)
        self.manager = manager
        self.request_counts: Counter[tuple[str, int]] = Counter()
        """HTTP responses by route and status."""
        self.peer_access = PeerAccess(f"{name}.address", lambda: manager.settings.sockets)
        self.listener = stack.enter_context(
            listen_on_tcp(
                f"{name}.address",
                self.address,
                lambda: get_connection_limit(manager.settings),
                self.peer_access,
                is_http=is_http,
            )
        )
        self._server: asyncio.Server | None = None
        self._connection_tasks: set[asyncio.Task[object]] = set()
        self._deadlines: dict[asyncio.Timeout, socket.socket | None] = {}
        """Each running connection's timeout and socket, until its access is revoked."""
        self._shutdown_deadline: float | None = None

    async def start_server(self) -> asyncio.Server:
        """Start a server on `listener` that calls `handle_connection` for each client."""
        raise NotImplementedError

    async def serve_streams(
        self,
        create_connection: Callable[[asyncio.StreamReader, asyncio.StreamWriter], Connection],
        max_line_bytes: int = 1 << 16,
    ) -> asyncio.Server:
        """Start the server of a protocol on plain TCP."""

        def accept_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            # Given a coroutine, asyncio logs a traceback if it is cancelled at exit.
            connection = create_connection(reader, writer)
            self._connection_tasks.add(
                asyncio.create_task(self.handle_connection(connection, writer.transport))
            )

        return await asyncio.start_server(
            accept_connection, sock=self.listener, limit=max_line_bytes
        )

    async def start_listening(self) -> None:
        self._server = await self.start_server()
        log.info("listening", gateway=self.name, address=str(self.address))

    def prepare_reload(self, settings: Settings) -> Callable[[], None]:
        """Read the files that `settings` name, which may raise StartError, and change nothing.

        The returned function applies them, once `manager.settings` has been replaced.
        """
        return self._revoke_removed_users

    def revoke_all_peers(self) -> None:
        """Close every connection, and discard the input that was read ahead from it."""
        self.listener.disconnect_all_peers()
        for deadline in list(self._deadlines):
            self._cancel_connection(deadline)

    def _revoke_removed_users(self) -> None:
        descriptors = self.peer_access.list_revoked_peers()
        self.listener.disconnect_revoked_peers()
        for deadline, peer_socket in list(self._deadlines.items()):
            if peer_socket and peer_socket.fileno() in descriptors:
                self._cancel_connection(deadline)

    def _cancel_connection(self, deadline: asyncio.Timeout) -> None:
        del self._deadlines[deadline]
        if not deadline.expired():
            deadline.reschedule(0)

    def warn_if_exposed(self) -> None:
        if not self.address.is_loopback:
            log.warning(
                "this protocol has no authentication: whoever reaches the port can send audio",
                gateway=self.name,
                address=str(self.address),
            )

    async def handle_connection(
        self, connection: Connection, transport: asyncio.BaseTransport | None = None
    ) -> None:
        """Run and close `connection`. With `transport`, revoking the peer's user cancels it."""
        peer_socket = transport.get_extra_info("socket") if transport else None
        task = asyncio.current_task()
        assert task is not None
        self._connection_tasks.add(task)
        try:
            await connection.close_connection(await self._run_connection(connection, peer_socket))
        finally:
            self._connection_tasks.discard(task)

    def flush_audio(self) -> None:
        """Push buffered audio to its streams. Called at shutdown, just before they are closed."""

    async def drain_connections(self) -> None:
        if self._server:
            self._server.close()
        self._shutdown_deadline = asyncio.get_running_loop().time() + _NEXT_MESSAGE_TIMEOUT_S
        for deadline in self._deadlines:
            deadline.reschedule(self._shutdown_deadline)
        if self._connection_tasks:
            await asyncio.wait(
                self._connection_tasks, timeout=_NEXT_MESSAGE_TIMEOUT_S + _CLOSE_TIMEOUT_S
            )

    async def _run_connection(
        self, connection: Connection, peer_socket: socket.socket | None
    ) -> RequestError | None:
        deadline = asyncio.timeout_at(self._shutdown_deadline)
        try:
            async with deadline:
                self._deadlines[deadline] = peer_socket
                await connection.serve_client()
        except RequestError as error:
            if error.code != "stopping":
                log.warning("refused a client", gateway=self.name, reason=str(error))
            return error
        except OSError:  # The connection broke, or it is the deadline's TimeoutError.
            return (
                create_stopping_error()
                if deadline.expired() and deadline in self._deadlines
                else None
            )
        except Exception:
            log.exception("a connection failed", gateway=self.name)
            return RequestError("failed", "the daemon failed; its log has the details")
        finally:
            self._deadlines.pop(deadline, None)
        return None
