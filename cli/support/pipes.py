"""Stops a command as soon as its stdout pipe closes, as in `kiku listen | head`."""

import asyncio
import contextlib
import select
import sys
from collections.abc import Coroutine
from typing import Any

_POLL_INTERVAL_S = 0.2


async def run_until_stdout_closes(coroutine: Coroutine[Any, Any, None]) -> None:
    """Run `coroutine`. Raise BrokenPipeError when stdout closes, even if nothing is written."""
    poller = select.poll()
    with contextlib.suppress(OSError):  # Not every stdout has a descriptor.
        poller.register(sys.stdout, select.POLLERR)
    task = asyncio.create_task(coroutine)
    try:
        while not (await asyncio.wait([task], timeout=_POLL_INTERVAL_S))[0]:
            if poller.poll(0):
                raise BrokenPipeError
        task.result()
    finally:
        task.cancel()
        await asyncio.wait([task])
