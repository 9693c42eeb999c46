"""Reads a WebSocket ahead of its consumer, so that a ping never waits behind queued audio.

A client's ping follows all the audio that it has sent. Under TCP backpressure the pong would come
only after that audio was decoded, which is later than most clients' ping timeout.
"""

import asyncio
import os
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, ClassVar, Self

import msgspec

type Message = str | bytes

_BATCH_BYTES = 1 << 20
_MESSAGE_OVERHEAD_BYTES = 128
"""Added to each message's length, so that the number of empty messages is bounded too."""
_RESERVED_DISK_BYTES = 1_000_000_000
_MAX_RESERVED_DISK_FRACTION = 0.1


def get_spool_directory() -> str:
    """Return the directory for audio that waits to be decoded. /tmp is often in memory."""
    return os.environ.get("TMPDIR") or "/var/tmp"


class ReadAheadQueue:
    """A FIFO of the messages from `receive`, which a task calls while the context is open.

    Its oldest and newest batches are in memory, and those between them in an unnamed file. When
    the files of all queues total `max_total_bytes`, or the disk is nearly full or cannot be
    written, reading pauses until this queue is consumed.
    """

    def __init__(
        self,
        receive: Callable[[], Awaitable[Message]],
        max_total_bytes: int,
        on_arrival: Callable[[Message], None] = lambda _: None,
    ) -> None:
        self._receive = receive
        self._on_arrival = on_arrival
        self._head: deque[Message] = deque()
        self._file = _BatchFile(max_total_bytes)
        self._tail: list[Message] = []
        self._tail_bytes = 0
        self._error: Exception | None = None
        self._condition = asyncio.Condition()

    def __enter__(self) -> Self:
        self._reader = asyncio.create_task(self._read_messages())
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.cancel()
        self._file.close()

    async def get_message(self) -> Message:
        """Return the next message. After the last one, raise what `receive` raised."""
        if self._head:
            await asyncio.sleep(0)  # Else a batch of short messages would block the event loop.
            return self._head.popleft()
        async with self._condition:
            await self._condition.wait_for(lambda: self._tail or self._error)
            if self._file.has_batches:
                self._head.extend(await self._file.read_batch())
            elif self._tail:
                self._head.extend(self._tail)
                self._tail, self._tail_bytes = [], 0
                self._condition.notify_all()
            elif self._error:
                raise self._error
        return self._head.popleft()

    async def _read_messages(self) -> None:
        try:
            while True:
                await self._put_message(await self._receive())
        except Exception as error:
            async with self._condition:
                self._error = error
                self._condition.notify_all()

    async def _put_message(self, message: Message) -> None:
        self._on_arrival(message)
        async with self._condition:
            if self._tail_bytes >= _BATCH_BYTES:
                if await self._file.write_batch(self._tail):
                    self._tail, self._tail_bytes = [], 0
                else:
                    await self._condition.wait_for(lambda: not self._tail)
            self._tail.append(message)
            self._tail_bytes += len(message) + _MESSAGE_OVERHEAD_BYTES
            self._condition.notify_all()


class _BatchFile:
    """A FIFO on disk. One thread does all of its I/O, so `close` never races with a write."""

    _total_bytes: ClassVar[int] = 0
    """The sum of `_size` over all instances."""
    _total_lock: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self, max_total_bytes: int) -> None:
        self._max_total_bytes = max_total_bytes
        self._size = 0
        self._extents: deque[tuple[int, int]] = deque()  # (offset, length)
        self._file: IO[bytes] | None = None
        self._executor = ThreadPoolExecutor(1, "kiku-read-ahead")

    @property
    def has_batches(self) -> bool:
        return bool(self._extents)

    async def write_batch(self, batch: list[Message]) -> bool:
        """Return False if the batch would exceed `max_total_bytes`, or the disk has no space."""
        return await asyncio.wrap_future(self._executor.submit(self._write_batch, batch))

    async def read_batch(self) -> list[Message]:
        return await asyncio.wrap_future(self._executor.submit(self._read_batch))

    def close(self) -> None:
        self._executor.submit(self._close_file)
        self._executor.shutdown(wait=False)

    def _write_batch(self, batch: list[Message]) -> bool:
        data = msgspec.msgpack.encode(batch)
        with self._total_lock:
            if _BatchFile._total_bytes + len(data) > self._max_total_bytes:
                return False
            try:
                directory = get_spool_directory()
                if len(data) > _get_usable_disk_bytes(directory):
                    return False
                self._file = self._file or tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
                if os.pwrite(self._file.fileno(), data, self._size) < len(data):
                    return False
            except OSError:
                return False
            _BatchFile._total_bytes += len(data)
        self._extents.append((self._size, len(data)))
        self._size += len(data)
        return True

    def _read_batch(self) -> list[Message]:
        assert self._file is not None
        offset, length = self._extents.popleft()
        batch: list[Message] = msgspec.msgpack.decode(os.pread(self._file.fileno(), length, offset))
        if not self._extents:
            self._close_file()
        return batch

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
            with self._total_lock:
                _BatchFile._total_bytes -= self._size
            self._file, self._size = None, 0


def _get_usable_disk_bytes(directory: str) -> float:
    """Return the free space, less a reserve for the journal and other programs."""
    usage = shutil.disk_usage(directory)
    return usage.free - min(_RESERVED_DISK_BYTES, _MAX_RESERVED_DISK_FRACTION * usage.total)
