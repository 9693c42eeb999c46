"""Timers coalesced to common ticks, since waking the event loop costs more than their work."""

import asyncio
from collections.abc import Callable

TICK_S = 0.1


def call_on_tick(delay_s: float, action: Callable[[], object]) -> asyncio.TimerHandle:
    """Call `action` at the last tick within `delay_s`, so up to `TICK_S` early."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + delay_s
    return loop.call_at(deadline - deadline % TICK_S if delay_s >= TICK_S else deadline, action)


async def sleep_until_tick(delay_s: float) -> None:
    """Sleep until the last tick within `delay_s`."""
    expired = asyncio.Event()
    timer = call_on_tick(delay_s, expired.set)
    try:
        await expired.wait()
    finally:
        timer.cancel()
