"""Waits at shutdown for the closed streams to decode their queued audio."""

import asyncio
import time
from collections.abc import Collection

from kiku.daemon.logs import log
from kiku.daemon.streams.stream import ServedStream

_STALL_TIMEOUT_S = 60.0
"""Like the units' `WatchdogSec`. On a busy CPU, one chunk or window takes tens of seconds."""
_SIGNAL_DEBOUNCE_S = 0.5
"""A wrapper such as timeout(1) signals the daemon, and then its whole process group."""
_POLL_INTERVAL_S = 0.05


async def wait_until_drained(
    streams: Collection[ServedStream], stop: asyncio.Event, timeout_s: float | None
) -> str | None:
    """Wait until `streams`, a live view, is empty. If the wait ends earlier, return the cause."""
    start_time = progress_time = time.monotonic()
    last_progress = None
    if streams:
        log.info("decoding the queued audio; another signal drops it", streams=len(streams))
    while streams:
        now = time.monotonic()
        progress = [(s.task.decoder.decoded_s, s.task.pending_final_count) for s in streams]
        if progress != last_progress:
            last_progress, progress_time = progress, now
        if now - start_time < _SIGNAL_DEBOUNCE_S:
            stop.clear()
        if stop.is_set():
            return "it received another signal"
        if timeout_s is not None and now - start_time >= timeout_s:
            return f"limits.shutdown_timeout_s ({timeout_s:g} s) expired"
        if now - progress_time >= _STALL_TIMEOUT_S:
            return f"decoding made no progress for {_STALL_TIMEOUT_S:g} s"
        await asyncio.sleep(_POLL_INTERVAL_S)
    return None
