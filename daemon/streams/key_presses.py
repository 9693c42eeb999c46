"""Redacts a caller's key presses. A lone digit, as for a menu, stays readable."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Collection

from kiku.decoder.text.redaction.detection import (
    CONTEXT_TIMEOUT_S,
    MAX_READABLE_DIGITS,
    PLACEHOLDER,
)

_HOLD_S = 2.0
"""A digit is published after this long, unless another shows that it begins a number."""
_MAX_INTERVAL_S = 5.0
"""Between two digits of one number."""


class KeyPressRedactor:
    def __init__(self, kinds: Collection[str], publish: Callable[[str], None]) -> None:
        """`kinds` may grow later."""
        self._kinds, self._publish = kinds, publish
        self._held: tuple[str, asyncio.TimerHandle] | None = None
        self._last_digit_time = -math.inf
        self._number_start_times = deque([-math.inf] * MAX_READABLE_DIGITS, MAX_READABLE_DIGITS)
        """Of the last numbers, since each digit of a slow typist seems to be one."""

    def add_key(self, key: str) -> None:
        if not (self._kinds and key.isdigit()):
            self.release_key()
            self._publish(key)
            return
        loop = asyncio.get_running_loop()
        now = loop.time()
        is_lone = now - self._last_digit_time > _MAX_INTERVAL_S
        is_frequent = now - self._number_start_times[0] < CONTEXT_TIMEOUT_S
        self._last_digit_time = now
        self.release_key(is_redacted=not is_lone)
        if is_lone:
            self._number_start_times.append(now)
        if is_lone and not is_frequent and "numbers" not in self._kinds:
            self._held = key, loop.call_later(_HOLD_S, self.release_key)
        else:
            self._publish(PLACEHOLDER)

    def release_key(self, *, is_redacted: bool = False) -> None:
        """Publish the held digit, if there is one."""
        if self._held:
            (key, timer), self._held = self._held, None
            timer.cancel()
            self._publish(PLACEHOLDER if is_redacted else key)
