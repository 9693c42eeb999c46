"""The microphone as the stream "mic"."""

import asyncio

from kiku.clients.requests import Open
from kiku.daemon.config.settings import MICROPHONE_STREAM, MicrophoneSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.inputs.microphone import Microphone
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.streams.stream import ServedStream
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_REOPEN_DELAY_S = 1.0


class MicrophoneInput:
    """A microphone has no backpressure, so it is the only input whose audio can be dropped."""

    def __init__(self, settings: MicrophoneSettings, manager: StreamManager) -> None:
        self.device = Microphone(settings.device)
        self._manager = manager
        self._stream: ServedStream | None = None
        self._dropped_s = 0.0
        if settings.start_paused:
            self.device.pause_capture()

    async def open_stream(self) -> None:
        request = Open(stream=MICROPHONE_STREAM, live=True)
        self._stream = await self._manager.open_stream(
            request, "microphone", consumes_partials=False
        )

    def set_paused(self, paused: bool) -> None:
        if not paused:
            self.device.resume_capture()
            return
        self.device.pause_capture()
        self._end_utterance()

    async def run_capture(self) -> None:
        """Capture until cancelled, after `open_stream`. A stream that fails is replaced."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(
                self.device.run_capture(
                    self._handle_audio, self._publish_warning, self._end_utterance
                )
            )
            while self._stream:
                await self._stream.ended.wait()
                await asyncio.sleep(_REOPEN_DELAY_S)
                try:
                    await self.open_stream()
                except RequestError:
                    continue

    def _handle_audio(self, samples: Samples) -> None:
        assert self._stream is not None
        stream, duration_s = self._stream, len(samples) / SAMPLE_RATE
        # After a drop, wait for half the queue, since isolated fragments are useless.
        needed_s = stream.audio.max_queued_s / 2 if self._dropped_s else duration_s
        if not stream.is_open or stream.audio.free_capacity_s < needed_s:
            if not self._dropped_s and stream.is_open:
                stream.publish_warning(
                    "audio_dropped", "the daemon is overloaded, and drops microphone audio"
                )
                stream.force_final()
            self._dropped_s += duration_s
            return
        if self._dropped_s:
            stream.publish_warning(
                "audio_dropped", f"{self._dropped_s:.1f} s of microphone audio was dropped"
            )
            self._dropped_s = 0.0
        stream.push_samples(samples)

    def _end_utterance(self) -> None:
        if self._stream:
            self._stream.force_final()

    def _publish_warning(self, message: str) -> None:
        if self._stream and self._stream.is_open:
            self._stream.publish_warning("microphone", message)
