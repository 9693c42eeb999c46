"""Manages the open streams. Every input opens its streams here, under the same limits."""

import asyncio
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from kiku.clients.limits import check_stream_name, sanitize_stream_name
from kiku.clients.requests import Open
from kiku.daemon.config.settings import Settings
from kiku.daemon.errors import RequestError
from kiku.daemon.logs import log
from kiku.daemon.outputs.annotations import check_tags
from kiku.daemon.outputs.partial_demand import PartialDemand
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.streams.draining import wait_until_drained
from kiku.daemon.streams.eviction import StreamSlots
from kiku.daemon.streams.overload import OverloadLevel
from kiku.daemon.streams.stream import ServedStream
from kiku.daemon.streams.workers import WorkerPool
from kiku.daemon.words.model_loader import ModelSetup
from kiku.daemon.words.overrides import Overrides, apply_overrides
from kiku.daemon.words.vocabulary import EMPTY_CUSTOMIZATION, explain_unpronounceable
from kiku.decoder.custom.customization import Customization
from kiku.decoder.options import NO_DIARIZATION_MESSAGE, StreamOptions
from kiku.dsp.pcm import RawFormat

if TYPE_CHECKING:
    from kiku.daemon.streams.scheduler import Scheduler
    from kiku.decoder.engine import Engine
    from kiku.decoder.pipeline.model_set import ModelSet

_MAX_UNPRONOUNCEABLE_WARNINGS = 10


class StreamManager:
    def __init__(
        self, settings: Settings, publisher: Publisher, partial_demand: PartialDemand
    ) -> None:
        self.state = "starting"
        self.streams: dict[str, ServedStream] = {}
        self.setup: ModelSetup | None = None
        self.scheduler: Scheduler | None = None
        self.settings = settings
        self.partial_demand = partial_demand
        partial_demand.on_change = self._update_partial_demand
        self.rejected_count = 0
        self.upload_count = 0
        """HTTP uploads in progress. Each has a stream only while its audio is decoded."""
        self.has_freed_memory = False
        """Set when a stream or a model setup is released, so that its memory can be returned."""
        self.record_latency: Callable[[str, float], None] = lambda event_type, seconds: None
        self._ended_audio_s = 0.0
        self._publisher = publisher
        self._compile_pool = WorkerPool("kiku-compile", 2)
        self._is_dispatch_scheduled = False
        self._slots = StreamSlots(self.streams.values())

    @property
    def engine(self) -> Engine | None:
        return self.setup.engine if self.setup else None

    def start_scheduler(self) -> None:
        """Start scheduling, after the first `apply_setup`. Raises ModelError."""
        from kiku.daemon.streams.scheduler import (
            Scheduler,  # It imports the decoder, which loads slowly.
        )
        from kiku.decoder.pipeline.diarization import check_diarization

        assert self.setup is not None
        check_diarization(self.setup.default_models.speech, self._build_options(Open(stream="")))
        self.scheduler = Scheduler(self.settings.limits.worker_count, self.settings.overload)
        self.state = "ready"

    def apply_settings(self, settings: Settings) -> None:
        self.settings = settings
        if self.scheduler:
            self.scheduler.settings = settings.overload
        for stream in self.streams.values():  # A microphone's stream is never reopened.
            stream.apply_privacy_settings(settings.streams)

    @property
    def audio_s(self) -> float:
        """Seconds of audio decoded in this run."""
        return self._ended_audio_s + sum(stream.audio_time for stream in self.streams.values())

    async def open_stream(
        self,
        request: Open,
        source: str,
        phrases: Sequence[str] | None = None,
        *,
        rename: bool = False,
        evictable: bool = False,
        replaces: ServedStream | None = None,
        consumes_partials: bool = True,
    ) -> ServedStream:
        """Open a stream, or raise RequestError.

        `phrases` are a grammar. With `rename`, a name in use gets a suffix.
        An `evictable` stream is closed if it gets no audio while a new stream needs its slot.
        `replaces` is closed once `request` has proved valid. The new stream takes over its slot
        when it has ended, so neither overload nor `limits.max_streams` rejects the new one.
        Without `consumes_partials`, partials are computed only while someone else consumes them.
        """
        try:
            check_stream_name(request.stream)
            check_tags(request.tags)
            RawFormat(request.rate, request.channels, request.encoding)  # validates the fields
            options = self._build_options(request)
        except ValueError as error:
            raise RequestError("bad_request", str(error)) from None
        overrides = Overrides(
            request.words, request.grammar, phrases, request.language, request.expect
        )
        admit = functools.partial(self._admit_stream, request.stream, rename, replaces is not None)
        try:
            if replaces:
                self._slots.reserved.add(replaces)
                await self._compile_models(replaces.name, EMPTY_CUSTOMIZATION, overrides)
                replaces.close()
                await replaces.ended.wait()
            while True:
                name = admit()
                customization, models = await self._compile_models(
                    name, EMPTY_CUSTOMIZATION, overrides
                )
                if name == admit():  # Another stream may have opened during compilation.
                    break
        finally:
            self._slots.reserved.discard(replaces)
        lacks_speakers = options.has_diarization and not models.speech.supports_diarization
        if lacks_speakers and request.speakers is not None:
            raise RequestError("no_speakers", NO_DIARIZATION_MESSAGE)
        from kiku.decoder.pipeline.sync_runner import create_stream  # loaded by now

        decoder = create_stream(
            models, options, is_recording=request.live is False, partials=request.partials
        )
        self.streams[name] = stream = ServedStream(
            name,
            request,
            source=source,
            decoder=decoder,
            customization=customization,
            consumes_partials=consumes_partials,
            max_queued_s=self.settings.limits.max_queued_s,
            publisher=self._publisher,
            owner=self,
        )
        stream.apply_privacy_settings(self.settings.streams)
        assert self.scheduler is not None
        self.scheduler.add_task(stream.task)
        self._slots.allocate_slot(stream, self.settings.limits.max_streams, evictable=evictable)
        log.info("stream opened", stream=stream.name, source=source)
        call_soon = asyncio.get_running_loop().call_soon  # by when the caller has set `on_event`
        if lacks_speakers:
            call_soon(self._warn_of_no_speakers, stream)
        if customization.words:
            call_soon(self._warn_of_unpronounceable, stream, models)
        return stream

    async def validate_overrides(self, stream_name: str, overrides: Overrides) -> None:
        """Raise the error that `open_stream` would for `overrides`, without taking a slot."""
        await self._compile_models(stream_name, EMPTY_CUSTOMIZATION, overrides)

    async def configure_stream(self, stream: ServedStream, overrides: Overrides) -> None:
        """Apply `overrides` to the utterances that begin in later audio. Raises RequestError."""
        async with stream.models_lock:
            await stream.audio.wait_until_decoded()
            stream.customization, models = await self._compile_models(
                stream.name, stream.customization, overrides
            )
            self._set_models(stream, models)
        if overrides.words:
            self._warn_of_unpronounceable(stream, models)

    async def apply_setup(self, setup: ModelSetup) -> None:
        """Apply `setup` to new streams at once, and to open ones from their next utterance."""
        self.setup = setup
        await asyncio.gather(*map(self._recompile_models, self.streams.values()))
        self.has_freed_memory = True

    def get_admission_error(self, name: str, *, has_slot: bool = False) -> RequestError | None:
        """Return the error that a new stream called `name` would get, if any."""
        if self.scheduler is None or self.state != "ready":
            return self.create_not_ready_error()
        if name in self.streams:
            return RequestError(
                "name_in_use", f"the stream {name} is already open; choose another name"
            )
        if has_slot:
            return None
        if not self._slots.has_free_slot(max_streams := self.settings.limits.max_streams):
            return RequestError(
                "too_many_streams",
                f"the daemon has its {max_streams} streams; try again later, or raise "
                "limits.max_streams",
            )
        if self.scheduler.update_overload() >= OverloadLevel.REFUSE_STREAMS:
            return RequestError(
                "overloaded",
                f"the daemon is overloaded, {self.scheduler.lag_s:.1f} s behind; try again later",
            )
        return None

    def create_not_ready_error(self) -> RequestError:
        return RequestError(self.state, f"the daemon is {self.state}; try again when it is ready")

    def find_free_name(self, name: str) -> str:
        """Return `name` or, if it is in use, `name` with the lowest free numeric suffix."""
        suffixed_names = (f"{sanitize_stream_name(name)}-{suffix}" for suffix in itertools.count(2))
        return next(
            candidate
            for candidate in itertools.chain([name], suffixed_names)
            if candidate not in self.streams
        )

    def request_dispatch(self) -> None:
        # Deferred, so that streams whose audio arrived in one loop iteration share a batch.
        if not self._is_dispatch_scheduled:
            self._is_dispatch_scheduled = True
            asyncio.get_running_loop().call_soon(self._dispatch_work)

    def remove_stream(self, stream: ServedStream) -> None:
        assert self.scheduler is not None
        del self.streams[stream.name]
        self.scheduler.remove_task(stream.task)
        self.has_freed_memory = True
        self._ended_audio_s += stream.audio_time
        log.info("stream ended", stream=stream.name, audio_s=round(stream.audio_time, 1))

    async def drain_streams(self, stop: asyncio.Event) -> None:
        """End every stream with its finals or, if the wait is aborted, with fallback finals."""
        self.state = "stopping"
        if self.scheduler is None:
            return
        self.scheduler.is_draining = True
        for stream in self.streams.values():
            stream.close("shutdown")
        timeout_s = self.settings.limits.shutdown_timeout_s
        cause = await wait_until_drained(self.streams.values(), stop, timeout_s)
        for stream in list(self.streams.values()):
            stream.task.abort_stream(
                "shutdown",
                "audio_dropped",
                f"the daemon stopped before it had decoded all of the audio, because {cause}; "
                "the last finals may lack words",
            )

    async def _compile_models(
        self, name: str, customization: Customization, overrides: Overrides
    ) -> tuple[Customization, ModelSet]:
        """Return `apply_overrides` under the setup that is current on return."""
        while True:
            setup = self.setup
            assert setup is not None
            if overrides == Overrides() and setup.uses_default_models(name, customization):
                return customization, setup.default_models
            compiled = await self._compile_pool.run_work(
                functools.partial(apply_overrides, setup, name, customization, overrides)
            )
            if setup is self.setup:
                return compiled

    async def _recompile_models(self, stream: ServedStream) -> None:
        async with stream.models_lock:
            try:
                self._set_models(
                    stream,
                    (await self._compile_models(stream.name, stream.customization, Overrides()))[1],
                )
            except RequestError as error:
                if stream.is_open:
                    stream.publish_warning(
                        "reload_failed", f"this stream keeps its old models: {error}"
                    )

    def _set_models(self, stream: ServedStream, models: ModelSet) -> None:
        decoder = stream.task.decoder
        had_labels = decoder.has_diarization
        decoder.set_models(models)
        if had_labels and not decoder.has_diarization:
            self._warn_of_no_speakers(stream)

    def _warn_of_no_speakers(self, stream: ServedStream) -> None:
        if not stream.task.has_ended:
            stream.publish_warning("no_speakers", NO_DIARIZATION_MESSAGE)

    def _warn_of_unpronounceable(self, stream: ServedStream, models: ModelSet) -> None:
        messages = list(explain_unpronounceable(models, stream.customization.words))
        if (omitted_count := len(messages) - _MAX_UNPRONOUNCEABLE_WARNINGS) > 1:
            messages[-omitted_count:] = [f"{omitted_count} more words cannot be said"]
        for message in messages if not stream.task.has_ended else ():
            stream.publish_warning("unsayable", message)

    def _update_partial_demand(self) -> None:
        for stream in self.streams.values():
            stream.task.update_partial_demand()

    def _dispatch_work(self) -> None:
        assert self.scheduler is not None
        self._is_dispatch_scheduled = False
        self.scheduler.dispatch_work()

    def _build_options(self, request: Open) -> StreamOptions:
        """The daemon's own `redact` is added by `apply_privacy_settings`."""
        fields = self.settings.streams.get_options()
        fields |= {
            field.name: requested
            for field in dataclasses.fields(StreamOptions)
            if (requested := getattr(request, field.name)) is not None
        }
        return StreamOptions(**fields)

    def _admit_stream(self, requested_name: str, rename: bool, has_slot: bool) -> str:
        """Return the new stream's name. Raises RequestError."""
        name = self.find_free_name(requested_name) if rename else requested_name
        if error := self.get_admission_error(name, has_slot=has_slot):
            self.rejected_count += 1
            raise error
        return name
