"""The daemon's lifecycle: start, reload and stop."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import Awaitable, Callable, Coroutine, Iterator

from kiku.clients.requests import Reloaded
from kiku.daemon import ticks
from kiku.daemon.config.loading import ConfigError
from kiku.daemon.config.reloading import list_changed_keys, merge_reloadable
from kiku.daemon.config.settings import Settings
from kiku.daemon.errors import RequestError
from kiku.daemon.fleet.member import FleetMember
from kiku.daemon.gateways.serving import Gateways
from kiku.daemon.inputs.control import ControlServer
from kiku.daemon.inputs.microphone_input import MicrophoneInput
from kiku.daemon.inputs.raw_inputs import RawInput
from kiku.daemon.logs import configure_logging, log
from kiku.daemon.monitoring import notify
from kiku.daemon.monitoring.monitor import Monitor
from kiku.daemon.outputs.access import FilePermissions, lock_runtime_dir
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.journal import Journal
from kiku.daemon.outputs.journal_lock import lock_for_opening
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.outputs.zmq_sockets import Sockets
from kiku.daemon.ports.peer_access import check_loopback_users
from kiku.daemon.streams.hot_reload import Reloader
from kiku.daemon.streams.manager import StreamManager
from kiku.decoder.errors import ModelError
from kiku.decoder.models.cache import limit_malloc_arenas, release_memory

_EXTEND_INTERVAL_S = 2.0
_TIMEOUT_EXTENSION_US = 60_000_000
_CPU_SAMPLE_INTERVAL_S = 5.0
_HEAP_TRIM_INTERVAL_S = 3.0
_REPLAY_GRACE_S = 0.2
"""The time for lagging subscribers to request a replay of the last finals."""


async def run_daemon(load_settings: Callable[[], Settings]) -> None:
    """Run until SIGTERM or SIGINT. `load_settings` is called again on each reload."""
    loop, stop, reload = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, reload.set)

    def stop_on_failure(task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            stop.set()

    with contextlib.ExitStack() as stack:
        daemon = _Daemon(load_settings, stack)
        run_task = asyncio.create_task(daemon.run_tasks(reload))
        run_task.add_done_callback(stop_on_failure)
        await stop.wait()
        notify.notify_systemd("STOPPING=1", "STATUS=Stopping")
        if not run_task.done():
            stop.clear()  # A second signal interrupts the draining.
            await daemon.member.drain_clients(stop)
        run_task.cancel()
        await daemon.drain_streams(stop)
        try:
            await run_task
        except asyncio.CancelledError:
            log.info("stopped")


class _Daemon:
    """Its sockets answer before the models load, so clients can tell "starting" from "absent"."""

    def __init__(self, load_settings: Callable[[], Settings], stack: contextlib.ExitStack) -> None:
        limit_malloc_arenas()
        self._load_settings = load_settings
        self._settings = settings = load_settings()
        configure_logging(settings.log)
        self._reload_lock = asyncio.Lock()
        check_loopback_users(settings.sockets)
        access = FilePermissions(settings.sockets.group)
        self._directory = stack.enter_context(lock_runtime_dir(settings.sockets, access))
        self._journal = None
        if settings.journal.path:
            with lock_for_opening(settings.journal.path):
                self._journal = Journal(settings.journal.path, settings.journal)
        self._history = History(settings.replay.max_events, self._journal)
        stack.callback(self._history.close)
        self._history.sessions.editor.stream_settings = settings.streams
        self._sockets = Sockets(settings)
        stack.callback(self._sockets.close)
        self._publisher = Publisher(self._sockets.events, self._history)
        self._publisher.logs_transcripts = settings.log.transcripts
        self._manager = manager = StreamManager(
            settings, self._publisher, self._sockets.partial_demand
        )
        if settings.nats.servers:  # NATS does not report its subscribers to a publisher.
            stack.enter_context(manager.partial_demand.register_consumer())
        self._reloader = Reloader(settings.recognizer, manager, self._publisher)
        self._microphone = None
        if settings.microphone.enabled:
            self._microphone = MicrophoneInput(settings.microphone, manager)
        self._monitor = Monitor(manager, self._history, self._sockets, self._microphone)
        self._control = ControlServer(
            self._sockets.control,
            manager,
            self._history,
            self._reloader,
            self._microphone,
            self._monitor.get_status,
            self._reload_settings,
        )
        self._sockets.bind_endpoints(self._directory, access)
        self._raw_inputs = [RawInput(raw, manager, self._publisher) for raw in settings.raw_inputs]
        self._inputs: list[Callable[[], Awaitable[None]]] = [
            raw_input.bind_endpoint(access, stack) for raw_input in self._raw_inputs
        ]
        self._gateways = Gateways(
            settings,
            stack,
            manager=manager,
            publisher=self._publisher,
            history=self._history,
            updates=self._reloader,
        )
        self._metrics = None
        if settings.metrics.address:
            from kiku.daemon.monitoring.metrics import create_metrics_port

            self._metrics = create_metrics_port(
                settings.metrics.address,
                self._monitor,
                self._publisher,
                self._gateways.get_request_counts,
                stack,
            )
        self.member = FleetMember(manager, self._history, self._publisher, stack)

    async def run_tasks(self, reload: asyncio.Event) -> None:
        await self._start_components()
        background_tasks = [
            self._control.run_heartbeats(),
            self._reload_on_signal(reload),
            self._reloader.watch_files(),
            self._trim_heap_periodically(),
            self._history.retention.run_maintenance_loop(),
            _call_periodically(_CPU_SAMPLE_INTERVAL_S, self._monitor.sample_cpu),
            *(serve_input() for serve_input in self._inputs),
        ]
        if interval_s := notify.get_watchdog_interval_s():
            background_tasks.append(
                _call_periodically(interval_s / 2, lambda: self._notify_watchdog(2 * interval_s))
            )
        await asyncio.gather(*background_tasks)

    async def drain_streams(self, stop: asyncio.Event) -> None:
        self._gateways.flush_audio()
        # Without heartbeats, a sender would time out before its last finals.
        with _run_in_background(self._control.run_heartbeats()), _extend_timeout("Stopping"):
            await self._manager.drain_streams(stop)
        await self._publisher.flush_queue()
        replays = asyncio.sleep(_REPLAY_GRACE_S if self._sockets.subscription_count else 0)
        await asyncio.gather(self._gateways.drain_connections(), replays, self.member.close())
        await self._publisher.flush_queue()
        await self._history.flush_journal()

    async def _start_components(self) -> None:
        await self.member.start_health_port()
        if self._metrics:
            await self._metrics.start_server()
        # The first start downloads and compiles, which takes an unbounded time.
        with _extend_timeout("Loading the models"):
            await self._reloader.load_models()
        self._manager.start_scheduler()
        if self._microphone:
            await self._microphone.open_stream()
            self._inputs.append(self._microphone.run_capture)
        await self._gateways.start_listening()
        log.info(
            "ready", profile=self._monitor.get_status().profile, runtime_dir=str(self._directory)
        )
        notify.notify_systemd("READY=1", "STATUS=Ready")

    async def _trim_heap_periodically(self) -> None:
        """Return freed memory to the system, or the heap would stay at its peak size."""
        gc.freeze()  # A collection blocks every thread, so exclude the libraries' objects.
        while True:
            await ticks.sleep_until_tick(_HEAP_TRIM_INTERVAL_S)
            if self._manager.has_freed_memory:
                self._manager.has_freed_memory = False
                await asyncio.to_thread(release_memory)

    def _notify_watchdog(self, timeout_s: float) -> None:
        assert self._manager.scheduler is not None
        if (stuck_s := self._manager.scheduler.stuck_s) < timeout_s:
            notify.notify_systemd("WATCHDOG=1")
        else:
            log.error("decoding is stuck", seconds=round(stuck_s))

    async def _reload_on_signal(self, reload_requested: asyncio.Event) -> None:
        while await reload_requested.wait():
            reload_requested.clear()
            notify.notify_reloading()
            with contextlib.suppress(RequestError):
                await self._reload_settings()
            notify.notify_systemd("READY=1")

    async def _reload_settings(self) -> Reloaded:
        """Reload the settings. On failure, log the cause, change nothing and raise RequestError."""
        if self._manager.state != "ready":
            raise self._manager.create_not_ready_error()
        try:
            async with self._reload_lock:
                return await self._apply_settings(self._load_settings())
        except Exception as error:  # No error may interrupt the streams.
            is_expected = isinstance(error, ConfigError | ModelError | OSError)
            log.error("reload failed", reason=str(error), exc_info=not is_expected)
            summary = "the reload failed, so the old settings stay"
            self._publisher.publish_warning("reload_failed", f"{summary}; see the log")
            raise RequestError("reload_failed", f"{summary}: {error}") from None

    async def _apply_settings(self, requested: Settings) -> Reloaded:
        settings = merge_reloadable(self._settings, requested)
        check_loopback_users(settings.sockets)
        gateway_commits = self._gateways.prepare_reload(settings)
        await self._reloader.load_models(settings.recognizer)  # The last step that can fail.
        self._settings = settings
        self._manager.apply_settings(settings)
        self._sockets.apply_settings(settings)
        for commit in gateway_commits:
            commit()
        for raw_input in self._raw_inputs:
            raw_input.disconnect_revoked_peers()
        self._history.retention.max_events = settings.replay.max_events
        self._history.sessions.editor.stream_settings = settings.streams
        self._publisher.logs_transcripts = settings.log.transcripts
        if self._journal:
            self._journal.settings = settings.journal
        configure_logging(settings.log)
        if pending_keys := list_changed_keys(settings, requested):
            log.warning("some changes need a restart", keys=", ".join(pending_keys))
        log.info("reloaded")
        return Reloaded(restart_required=pending_keys)


@contextlib.contextmanager
def _run_in_background(coroutine: Coroutine[None, None, None]) -> Iterator[None]:
    task = asyncio.create_task(coroutine)
    try:
        yield
    finally:
        task.cancel()


def _extend_timeout(status: str) -> contextlib.AbstractContextManager[None]:
    """Keep extending systemd's start or stop timeout while the context is open."""

    def send_extension() -> None:
        notify.notify_systemd(f"EXTEND_TIMEOUT_USEC={_TIMEOUT_EXTENSION_US}", f"STATUS={status}")

    return _run_in_background(_call_periodically(_EXTEND_INTERVAL_S, send_extension))


async def _call_periodically(interval_s: float, action: Callable[[], None]) -> None:
    while True:
        action()
        await ticks.sleep_until_tick(interval_s)
