"""The daemon's ZeroMQ sockets, on the event loop."""

import asyncio
import contextlib
import os
import resource
import struct
from collections.abc import Callable
from pathlib import Path

import zmq

from kiku.clients import keys, runtime_dir
from kiku.clients.addresses import Address
from kiku.clients.limits import MAX_FRAME_BYTES
from kiku.daemon.config.settings import Settings
from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.daemon.outputs.access import FilePermissions, clear_socket_path
from kiku.daemon.outputs.partial_demand import PartialDemand
from kiku.daemon.ports.connection_limiter import ConnectionLimiter
from kiku.daemon.ports.zmq_access import ZmqAccess
from kiku.daemon.ticks import TICK_S, call_on_tick

_MAX_MESSAGES_PER_READ = 64
_LINGER_MS = 1000
_MAX_SUBSCRIPTION_BYTES = 1024
_MAX_PEERS = 4096
_MONITOR_EVENT = struct.Struct("=HI")
"""The event type, and the connection's file descriptor."""
# Plain integers: pyzmq's enums cost more than the calls that take them.
_EVENTS, _POLLIN, _NOBLOCK = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)
_SEND_MORE, _SRCFD = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.SRCFD)


class Channel:
    """A socket that calls a handler for each message. zmq.asyncio costs several times as much."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self.socket = socket
        self._loop = asyncio.get_running_loop()
        self._on_message: Callable[[list[bytes]], None] | None = None
        self._can_poll: Callable[[], bool] = lambda: False
        self._is_read_scheduled = False
        self._poll_timer: asyncio.TimerHandle | None = None
        self._last_descriptor: int | None = None

    def start_receiving(
        self,
        on_message: Callable[[list[bytes]], None],
        can_poll: Callable[[], bool] = lambda: False,
    ) -> None:
        """Start calling `on_message` with the frames of each message.

        While `can_poll()` is true, read the socket every `TICK_S` instead of on each message, to
        reduce event-loop wakeups.
        """
        self._on_message, self._can_poll = on_message, can_poll
        self._loop.add_reader(self.socket.fileno(), self._read_socket)
        self._schedule_read()

    def send_frames(self, *frames: bytes) -> None:
        """Never blocks. A ROUTER raises ZMQError if the peer has disconnected or does not read."""
        # ZeroMQ's descriptor is edge-triggered, and a send can consume an incoming message's edge.
        if not self._poll_timer:
            self._schedule_read()
        for frame in frames[:-1]:
            self.socket.send(frame, _SEND_MORE)
        self.socket.send(frames[-1], _NOBLOCK)

    def close(self) -> None:
        self._on_message = None
        self._stop_polling()
        self._loop.remove_reader(self.socket.fileno())
        self.socket.close(linger=_LINGER_MS)

    def _schedule_read(self) -> None:
        if not self._is_read_scheduled:
            self._is_read_scheduled = True
            self._loop.call_soon(self._read_socket)

    def _read_socket(self) -> None:
        self._is_read_scheduled = False
        self._last_descriptor = (
            None  # A new connection, which ends polling, may reuse the descriptor.
        )
        if self._receive_messages() and not self._poll_timer and self._can_poll():
            self._loop.remove_reader(self.socket.fileno())
            self._poll_timer = call_on_tick(TICK_S, self._poll_socket)

    def _poll_socket(self) -> None:
        if self._receive_messages() and self._poll_timer and self._can_poll():
            self._poll_timer = call_on_tick(TICK_S, self._poll_socket)
        else:
            self._stop_polling()

    def _stop_polling(self) -> None:
        if self._poll_timer:
            self._poll_timer.cancel()
            self._poll_timer = None
            self._loop.add_reader(self.socket.fileno(), self._read_socket)
            self._schedule_read()

    def _receive_messages(self) -> bool:
        """Handle a batch of messages. Return True if there were some, and none is left."""
        for count in range(_MAX_MESSAGES_PER_READ):
            if not self._on_message:
                return False
            try:
                frame = self.socket.recv(_NOBLOCK, copy=False)
            except zmq.Again:
                return count > 0
            if (
                descriptor := _get_source_descriptor(frame)
            ) is not None and descriptor != self._last_descriptor:
                self._last_descriptor = descriptor
                self._record_activity(descriptor, frame)
            frames = [frame.bytes]
            while frame.more:
                frames.append((frame := self.socket.recv(_NOBLOCK, copy=False)).bytes)
            try:
                self._on_message(frames)
            except Exception:
                log.exception("message handler failed")
        self._schedule_read()
        return False

    def _record_activity(self, descriptor: int, frame: zmq.Frame) -> None:
        """Called once for each sequence of messages from one connection."""


def _get_source_descriptor(frame: zmq.Frame) -> int | None:
    try:
        return frame.get(_SRCFD)
    except zmq.ZMQError:  # Generated by ZeroMQ, such as the unsubscription of a closed peer.
        return None


class _BoundChannel(Channel):
    """Limits connections: ZeroMQ accepts any number, and aborts when it runs out of descriptors."""

    def __init__(self, socket: zmq.Socket[bytes], name: str) -> None:
        super().__init__(socket)
        self.name = name
        self.tcp_access: ZmqAccess | None = None
        self._limiters: dict[bytes, ConnectionLimiter] = {}
        """By transport, so that many TCP connections cannot evict local clients."""
        address = f"inproc://{name}"
        socket.monitor(address, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # A full queue would block ZeroMQ's thread.
        self._monitor.connect(address)
        self._loop.add_reader(self._monitor.fileno(), self.update_peers)
        self.update_peers()

    def bind_endpoint(self, transport: str, address: object) -> None:
        self._limiters[transport.encode()] = ConnectionLimiter(
            f"{self.name} ({transport})", lambda: _MAX_PEERS
        )
        try:
            self.socket.bind(endpoint := f"{transport}://{address}")
        except zmq.ZMQError as error:
            reason = os.strerror(error.errno or 0)
            raise StartError(
                f"cannot listen on {endpoint}: {reason}; choose another address"
            ) from None

    def close(self) -> None:
        self.socket.disable_monitor()
        self._loop.remove_reader(self._monitor.fileno())
        self._monitor.close(linger=0)
        super().close()

    def _record_activity(self, descriptor: int, frame: zmq.Frame) -> None:
        self.update_peers()  # The connection may be new.
        for limiter in self._limiters.values():
            limiter.record_activity(descriptor)
        if self.tcp_access:
            self.tcp_access.record_key(descriptor, frame)

    def update_peers(self) -> None:
        # ZeroMQ's thread closes and reuses descriptors, so read the monitor before each eviction.
        if self._read_monitor():
            while any(limiter.evict_connection() for limiter in self._limiters.values()):
                self._read_monitor()

    def _read_monitor(self) -> bool:
        """Apply the pending monitor events, and return whether there were any."""
        has_events = False
        while self._monitor.get(_EVENTS) & _POLLIN:
            message, endpoint = self._monitor.recv_multipart()
            event, descriptor = _MONITOR_EVENT.unpack(message)
            has_events = True
            for limiter in self._limiters.values():
                limiter.remove_connection(descriptor)
            if self.tcp_access:
                self.tcp_access.remove_peer(descriptor)
            if event == zmq.EVENT_ACCEPTED:
                if self.tcp_access and endpoint.startswith(b"tcp:"):
                    self.tcp_access.add_peer(descriptor)
                self._limiters[endpoint.partition(b":")[0]].add_connection(descriptor)
                self._stop_polling()  # A new connection is about to send a request.
        return has_events


class Sockets:
    """The control and the event socket, each bound locally and, on request, to TCP."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.partial_demand = PartialDemand()
        self._paths: list[Path] = []
        _raise_descriptor_limit()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.control = _BoundChannel(self._context.socket(zmq.ROUTER), "control")
        self.control.socket.router_mandatory = True  # reports a sender that has disconnected
        self.control.socket.maxmsgsize = MAX_FRAME_BYTES
        self.control.socket.rcvhwm = self.control.socket.sndhwm = 128
        self.events = _BoundChannel(self._context.socket(zmq.XPUB), "events")
        self.events.socket.xpub_verboser = True
        self.events.socket.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
        self.events.start_receiving(self.partial_demand.handle_subscription)
        # Without this handler, TCP would admit any key or user.
        self._zap = Channel(self._context.socket(zmq.ROUTER))
        self._zap.socket.bind("inproc://zeromq.zap.01")
        self._zap.start_receiving(self._handle_zap_request)

    @property
    def subscription_count(self) -> int:
        return self.partial_demand.subscription_count

    def bind_endpoints(self, directory: Path, access: FilePermissions) -> None:
        for channel, name in (
            (self.events, runtime_dir.EVENTS_SOCKET),
            (self.control, runtime_dir.CONTROL_SOCKET),
        ):
            clear_socket_path(path := directory / name)
            with access.restrict_new_file(path):
                channel.bind_endpoint("ipc", path)
            self._paths.append(path)
        if self._settings.tcp.address is not None:
            address = Address.parse(self._settings.tcp.address)
            self._bind_tcp(self.events, address.event_address)
            self._bind_tcp(self.control, address)
            self._warn_if_no_keys()

    def apply_settings(self, settings: Settings) -> None:
        """Apply the allowed keys and users, to open connections too."""
        self._settings = settings
        for channel in (self.control, self.events):
            if channel.tcp_access:
                channel.update_peers()
                channel.tcp_access.apply_settings()
        self._warn_if_no_keys()

    def close(self) -> None:
        for channel in (self.control, self.events, self._zap):
            channel.close()
        self._context.term()
        for path in self._paths:
            path.unlink(missing_ok=True)

    def _bind_tcp(self, channel: _BoundChannel, address: Address) -> None:
        socket = channel.socket
        # A binding keeps the options set before it, so the local one stays without CURVE.
        socket.ipv6 = address.is_ipv6
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60
        if self._settings.tcp.key_file is not None:
            try:
                socket.curve_publickey, socket.curve_secretkey = keys.read_key_pair(
                    self._settings.tcp.key_file
                )
            except ValueError as error:
                raise StartError(f"tcp.key_file: {error}") from None
            socket.curve_server = True
        socket.zap_domain = channel.name.encode()
        channel.tcp_access = ZmqAccess(address.port, lambda: self._settings)
        channel.bind_endpoint("tcp", address)

    def _warn_if_no_keys(self) -> None:
        tcp = self._settings.tcp
        if tcp.address and tcp.key_file and not tcp.allowed_keys:
            log.warning("tcp.allowed_keys is empty, so no client can connect to tcp.address")

    def _handle_zap_request(self, request: list[bytes]) -> None:
        """Answer a request of ZAP, https://rfc.zeromq.org/spec/27/."""
        routing_id, _, version, request_id, domain, host, _, _, *credentials = request

        def send_reply(is_allowed: bool, user_id: bytes) -> None:
            status = b"200" if is_allowed else b"400"
            self._zap.send_frames(routing_id, b"", version, request_id, status, b"", user_id, b"")

        channel = self.control if domain.decode() == self.control.name else self.events
        assert channel.tcp_access is not None
        channel.update_peers()
        channel.tcp_access.authenticate_handshake(credentials, host.decode(), send_reply)


def _raise_descriptor_limit() -> None:
    """Raise RLIMIT_NOFILE to its hard limit, since the default soft limit is only 1,024."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
