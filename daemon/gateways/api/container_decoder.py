"""Decodes a container in a thread, only as fast as its samples are consumed."""

import asyncio
import contextlib
import io
import queue
import threading
from collections.abc import AsyncIterator, Callable
from enum import Enum
from typing import IO, cast

import numpy as np

from kiku.daemon.errors import RequestError
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_BATCH_SAMPLES = 2 * SAMPLE_RATE


class _PauseReason(Enum):
    """Why the decoding thread has paused."""

    HAS_MORE = 1
    NEEDS_BYTES = 2
    ENDED = 3


class ContainerDecoder:
    """Runs the blocking reader in a thread. It alternates with the event loop, so needs no lock."""

    def __init__(
        self,
        file: IO[bytes] | None,
        on_warning: Callable[[str], None],
        *,
        headerless_advice: str,
        multichannel: bool,
        raw_format: RawFormat | None = None,
    ) -> None:
        """If `file` is None, `read_blocks` supplies the bytes. `multichannel` skips the downmix."""
        self._loop = asyncio.get_running_loop()
        self._on_warning = on_warning
        self._advice = headerless_advice
        self._resume_queue: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._pause_queue: asyncio.Queue[tuple[list[Samples], _PauseReason | Exception]] = (
            asyncio.Queue()
        )
        self._batch: list[Samples] = []
        self._is_closed = False
        self._pause_reason: _PauseReason | Exception | None = None
        file = file or cast(IO[bytes], _Pipe(lambda: self._pause_thread(_PauseReason.NEEDS_BYTES)))
        threading.Thread(
            target=self._decode_file,
            args=(file, raw_format, multichannel),
            name="kiku-container",
            daemon=True,
        ).start()

    async def read_blocks(self, data: bytes = b"") -> AsyncIterator[Samples]:
        """Yield the blocks that `data` completes, of shape (channels, samples).

        Empty `data` ends the input. Raises RequestError.
        """
        has_sent_data = False
        while self._pause_reason is not _PauseReason.ENDED:
            if self._pause_reason is _PauseReason.HAS_MORE:
                self._resume_queue.put(b"")
            elif self._pause_reason is _PauseReason.NEEDS_BYTES:
                if has_sent_data and data:
                    return
                self._resume_queue.put(data)
                has_sent_data = True
            elif isinstance(self._pause_reason, AudioError):
                raise RequestError("bad_audio", _remove_cli_advice(str(self._pause_reason)))
            elif self._pause_reason:
                raise self._pause_reason
            batch, self._pause_reason = await self._pause_queue.get()
            if batch:
                yield np.concatenate(batch, axis=1)

    def close(self) -> None:
        self._is_closed = True
        self._resume_queue.put(b"")

    def _decode_file(
        self, file: IO[bytes], raw_format: RawFormat | None, multichannel: bool
    ) -> None:
        try:
            with open_audio(
                file, raw_format, self._post_warning, headerless_hint=self._advice
            ) as audio:
                for block in audio.read_channel_blocks() if multichannel else audio.read_blocks():
                    self._batch.append(np.atleast_2d(block))
                    if sum(each.shape[1] for each in self._batch) >= _BATCH_SAMPLES:
                        self._pause_thread(_PauseReason.HAS_MORE)
                    if self._is_closed:
                        return
            self._post_batch(_PauseReason.ENDED)
        except Exception as error:
            self._post_batch(error)

    def _pause_thread(self, reason: _PauseReason) -> bytes:
        self._post_batch(reason)
        return b"" if self._is_closed else self._resume_queue.get()

    def _post_batch(self, reason: _PauseReason | Exception) -> None:
        batch, self._batch = self._batch, []
        self._call_in_loop(lambda: self._pause_queue.put_nowait((batch, reason)))

    def _post_warning(self, message: str) -> None:
        self._call_in_loop(lambda: self._on_warning(_remove_cli_advice(message)))

    def _call_in_loop(self, callback: Callable[[], None]) -> None:
        if not self._is_closed:
            with contextlib.suppress(RuntimeError):  # The daemon has stopped.
                self._loop.call_soon_threadsafe(callback)


class _Pipe:
    def __init__(self, wait_for_bytes: Callable[[], bytes]) -> None:
        self._wait_for_bytes = wait_for_bytes
        self._message = io.BytesIO()

    def read(self, count: int) -> bytes:
        if data := self._message.read(count):
            return data
        self._message = io.BytesIO(self._wait_for_bytes())
        return self._message.read(count)


def _remove_cli_advice(message: str) -> str:
    """Remove the advice that names command-line flags."""
    cause, *advice = message.split("; ")
    return "; ".join([cause, *(each for each in advice if "--" not in each)])
