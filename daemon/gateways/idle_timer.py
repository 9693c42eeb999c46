"""Detects that a client has stopped sending."""

import asyncio
import time
from collections.abc import Callable


class IdleTimer:
    """Calls `on_timeout` after `get_timeout_s()` without a `reset`, unless `is_idle()` is false.

    The timeout is read again at each check, since a reload may change it.
    """

    def __init__(
        self,
        get_timeout_s: Callable[[], float],
        is_idle: Callable[[], bool],
        on_timeout: Callable[[], None],
    ) -> None:
        self._get_timeout_s = get_timeout_s
        self._is_idle = is_idle
        self._on_timeout = on_timeout
        self._reset_time = time.monotonic()
        self._handle: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self.reset()
        self._check_timeout()

    def reset(self) -> None:
        self._reset_time = time.monotonic()

    def cancel(self) -> None:
        if self._handle:
            self._handle.cancel()

    def _check_timeout(self) -> None:
        timeout_s = self._get_timeout_s()
        remaining_s = self._reset_time + timeout_s - time.monotonic()
        if remaining_s <= 0 and self._is_idle():
            self._on_timeout()
        else:
            delay_s = remaining_s if remaining_s > 0 else timeout_s
            self._handle = asyncio.get_running_loop().call_later(delay_s, self._check_timeout)
