"""The daemon's log on stderr, which includes the decoder's messages."""

import contextlib
import io
import logging
import os
import select
import stat
import sys
import threading
from collections.abc import Iterator
from typing import TextIO

import structlog

from kiku.daemon.config.settings import LogSettings

log: structlog.stdlib.BoundLogger = structlog.get_logger("kiku.daemon")

_MAX_BUFFERED_BYTES = 1 << 20
_FLUSH_TIMEOUT_S = 1.0


def configure_logging(settings: LogSettings) -> None:
    shared_processors: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    renderer: structlog.typing.Processor = (
        structlog.processors.JSONRenderer()
        if settings.format == "json"
        else structlog.dev.ConsoleRenderer(
            colors=False,
            repr_native_str=True,
            # The default shows local variables, which hold audio and words.
            exception_formatter=structlog.dev.plain_traceback,
        )
    )
    formatter = structlog.stdlib.ProcessorFormatter
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        formatter(
            foreign_pre_chain=shared_processors,
            processors=[
                formatter.remove_processors_meta,
                structlog.processors.format_exc_info,
                renderer,
            ],
        )
    )
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *shared_processors,
            formatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
    for name, level in (("kiku", settings.level.upper()), ("asyncio", "ERROR")):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level)


@contextlib.contextmanager
def use_nonblocking_stderr() -> Iterator[None]:
    """Write stderr from a thread, since an unread pipe, socket or terminal would block logging."""
    if stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode):
        yield
        return
    with contextlib.redirect_stderr(writer := _BackgroundWriter(sys.stderr)):
        try:
            yield
        finally:
            writer.wait_until_written(_FLUSH_TIMEOUT_S)


class _BackgroundWriter(io.TextIOBase):
    """Writes on a thread, since O_NONBLOCK would also affect other processes on the same pipe."""

    def __init__(self, target: TextIO) -> None:
        self._descriptor = target.fileno()
        self._encoding = target.encoding
        self._buffer = bytearray()
        self._dropped_line_count = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._run_write_loop, name="kiku-log", daemon=True).start()

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        """The first start shows progress bars only on a terminal."""
        return os.isatty(self._descriptor)

    def write(self, text: str) -> int:
        with self._changed:
            if len(self._buffer) < _MAX_BUFFERED_BYTES:
                self._buffer += text.encode(self._encoding, "backslashreplace")
                self._changed.notify_all()
            else:
                self._dropped_line_count += text.count("\n")
        return len(text)

    def wait_until_written(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._buffer, timeout_s)

    def _run_write_loop(self) -> None:
        while True:
            with self._changed:
                data = bytes(self._changed.wait_for(lambda: self._buffer))
            try:
                select.select([], [self._descriptor], [])  # The descriptor may be non-blocking.
                written_count = os.write(self._descriptor, data)
            except BlockingIOError:
                continue
            except OSError:  # The reader has closed its end.
                written_count = len(data)
            with self._changed:
                del self._buffer[:written_count]
                dropped_line_count, self._dropped_line_count = self._dropped_line_count, 0
                self._changed.notify_all()
            if dropped_line_count:
                log.warning(
                    "log lines were dropped, since stderr was not read", lines=dropped_line_count
                )
