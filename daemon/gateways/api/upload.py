"""Spools an uploaded recording to disk, and transcribes it."""

import asyncio
import contextlib
import dataclasses
import hashlib
import re
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from typing import IO, TYPE_CHECKING

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from kiku.clients.limits import MAX_REQUEST_BYTES
from kiku.clients.messages import Event, FinalEvent, WarningEvent
from kiku.clients.requests import Open
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.channels import ChannelStreams
from kiku.daemon.gateways.api.container_decoder import ContainerDecoder
from kiku.daemon.gateways.api.errors import (
    ParameterError,
    create_unsupported_error,
    create_url_error,
    escape_header_value,
)
from kiku.daemon.gateways.api.exchange import ErrorResponse, Exchange
from kiku.daemon.gateways.read_ahead import get_spool_directory
from kiku.daemon.streams.manager import StreamManager
from kiku.decoder.options import StreamOptions
from kiku.dsp.format_detection import PROBE_BYTES, detect_container
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import SAMPLE_RATE

if TYPE_CHECKING:
    from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings

_ChannelFinal = tuple[int, FinalEvent, "WordEmbeddings | None"]
"""A channel index, a final and its speaker embeddings."""

CHUNK_BYTES = 1 << 18
_PART_OVERHEAD_BYTES = 50
"""Added to each field's length, so that the number of empty fields is bounded too."""
_MAX_WARNINGS = 10
_URL = re.compile(rb'\s*(\{.*"\w*url"\s*:|"?[a-z]+://)', re.DOTALL | re.IGNORECASE)


class Upload(Exchange):
    """Spools the audio to an unnamed file, since options or the container's index may follow it."""

    headerless_advice: str

    def __init__(
        self, manager: StreamManager, request: web.Request, error_response: ErrorResponse
    ) -> None:
        super().__init__(manager, request, error_response)
        self.sha256 = hashlib.sha256()
        self.duration_s = 0.0
        self.channel_count = 1
        self._file: IO[bytes] | None = None
        self._head = b""
        self._channels: ChannelStreams | None = None
        self._finals: asyncio.Queue[_ChannelFinal | None] = asyncio.Queue()
        self._warnings: list[str] = []
        self._cleanup = contextlib.ExitStack()

    @property
    def has_stream(self) -> bool:
        return self._channels is not None and self._channels.has_stream

    @property
    def has_audio(self) -> bool:
        return self._file is not None

    async def build_response(self) -> None:
        """Call `spool_audio`, then `stream_finals` or `transcribe_channels`, and set `response`."""
        raise NotImplementedError

    async def serve_client(self) -> None:
        self.manager.upload_count += 1
        self._check_size(self.request.content_length or 0)
        with self._cleanup:
            await self.build_response()
        if not self.response.prepared:
            self.response.headers["x-request-id"] = self.request_id
            for warning in self._warnings:
                self.response.headers.add("Kiku-Warning", escape_header_value(warning))

    async def close_connection(self, error: RequestError | None) -> None:
        try:
            if self._channels:
                await self._channels.finish_streams("error" if error else "sender_lost")
            await super().close_connection(error)
        finally:
            self.manager.upload_count -= 1

    async def spool_audio(self, read: Callable[[int], Awaitable[bytes]]) -> None:
        directory = get_spool_directory()
        with _translate_disk_errors(directory):
            self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
        self._cleanup.callback(_discard_file, self._file)
        byte_count = 0
        while data := await read(CHUNK_BYTES):
            self._check_size(byte_count := byte_count + len(data))
            self._head += data[: PROBE_BYTES - len(self._head)]
            with _translate_disk_errors(directory):
                await asyncio.to_thread(self._write_chunk, self._file, data)
        self._file.seek(0)
        if _URL.match(self._head):
            raise create_url_error()

    async def spool_form(self, audio_field: str) -> list[tuple[str, str]]:
        """Spool the part `audio_field`, and return the query's and the form's other fields."""
        advice = (
            f'send multipart/form-data, with the audio itself in "{audio_field}"; '
            "kiku fetches no URL"
        )
        if self.request.content_type != "multipart/form-data":
            raise RequestError("bad_request", advice)
        try:
            fields = await self._read_parts(audio_field)
        except (ValueError, RuntimeError, AssertionError, HttpProcessingError) as error:
            raise RequestError("bad_request", f"the form cannot be read: {error!s:.80}") from None
        if not self.has_audio:
            reason = f"it is missing; {advice}"
            raise ParameterError(audio_field, reason, "missing_required_parameter")
        return [*self.request.query.items(), *fields]

    async def stream_finals(
        self, request: Open, raw_format: RawFormat | None = None
    ) -> AsyncGenerator[FinalEvent]:
        """Yield each final as soon as it is decoded."""
        async for _, final, _ in self._decode_finals(
            request, multichannel=False, raw_format=raw_format
        ):
            yield final

    async def transcribe_channels(
        self, request: Open, *, multichannel: bool = False, raw_format: RawFormat | None = None
    ) -> list[list[FinalEvent]]:
        """Return each channel's finals. `raw_format` applies unless the audio has a header.

        Diarization is repeated offline, since each published final used only the audio before it.
        """
        channel_finals = [
            each async for each in self._decode_finals(request, multichannel, raw_format)
        ]
        from kiku.decoder.pipeline.diarization import diarize_recording  # loaded by now

        def diarize_channel(channel: int) -> list[FinalEvent]:
            finals = (
                (final, embeddings)
                for index, final, embeddings in channel_finals
                if index == channel
            )
            return list(diarize_recording(finals, StreamOptions(speakers="auto")))

        return [
            await asyncio.to_thread(diarize_channel, index) for index in range(self.channel_count)
        ]

    async def _read_parts(self, audio_field: str) -> list[tuple[str, str]]:
        fields, remaining_bytes = [], MAX_REQUEST_BYTES
        async for part in await self.request.multipart():
            if not isinstance(part, BodyPartReader) or not part.name:
                raise ValueError("a part has no name")
            if part.name == audio_field:
                if self.has_audio:
                    raise ParameterError(audio_field, "send one file in each request")
                await self.spool_audio(part.read_chunk)
                continue
            if part.name.endswith("url"):
                raise create_url_error()
            if part.filename or part.name.startswith("known_speaker_references"):  # They are large.
                raise create_unsupported_error(part.name.removesuffix("[]"))
            value = b""
            while len(value) <= remaining_bytes and (data := await part.read_chunk()):
                value += data
            if (remaining_bytes := remaining_bytes - len(value) - _PART_OVERHEAD_BYTES) < 0:
                raise ParameterError(part.name, f"the options are over {MAX_REQUEST_BYTES:,} bytes")
            fields.append((part.name, value.decode()))
            await asyncio.sleep(0)  # Reading a buffered part does not yield to the event loop.
        return fields

    async def _decode_finals(
        self, request: Open, multichannel: bool, raw_format: RawFormat | None
    ) -> AsyncIterator[_ChannelFinal]:
        # A batch stream has a lower priority than live streams.
        request = dataclasses.replace(self.add_id_tag(request), live=False, partials=False)
        self._channels = ChannelStreams(self.manager, request, self._handle_event)
        raw_format = None if detect_container(self._head) else raw_format
        push_task = asyncio.create_task(self._push_audio(self._channels, multichannel, raw_format))
        push_task.add_done_callback(lambda _: self._finals.put_nowait(None))
        self._cleanup.callback(push_task.cancel)
        while channel_final := await self._finals.get():
            yield channel_final
        await push_task

    async def _push_audio(
        self, channels: ChannelStreams, multichannel: bool, raw_format: RawFormat | None
    ) -> None:
        await channels.open_streams(1)
        decoder = ContainerDecoder(
            self._file,
            self._add_warning,
            headerless_advice=self.headerless_advice,
            multichannel=multichannel,
            raw_format=raw_format,
        )
        with contextlib.closing(decoder):
            async for block in decoder.read_blocks():
                if self.request.transport is None:
                    raise ConnectionResetError("the client has disconnected")
                self.duration_s += block.shape[1] / SAMPLE_RATE
                self.channel_count = len(block)
                await channels.push_block(block)
        await channels.finish_streams()
        if channels.failure:
            raise channels.failure

    def _check_size(self, byte_count: int) -> None:
        if byte_count > (max_mb := self.manager.settings.api.max_upload_mb) * 1_000_000:
            raise RequestError(
                "too_large",
                f"an upload is limited to {max_mb} MB; compress it, or raise api.max_upload_mb",
            )

    def _write_chunk(self, file: IO[bytes], data: bytes) -> None:
        file.write(data)
        file.flush()
        self.sha256.update(data)

    def _handle_event(self, channel: int, event: Event) -> None:
        if isinstance(event, FinalEvent):
            assert self._channels is not None
            embeddings = self._channels.streams[channel].state.last_embeddings
            self._finals.put_nowait((channel, event, embeddings))
        elif isinstance(event, WarningEvent):
            self._add_warning(event.message)

    def _add_warning(self, message: str) -> None:
        if message not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(message)


@contextlib.contextmanager
def _translate_disk_errors(directory: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = f"the daemon cannot keep the upload in {directory}: {error.strerror}"
        raise RequestError("no_room", reason) from None


def _discard_file(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # On a full disk, `close` retries the failed write.
        file.close()
