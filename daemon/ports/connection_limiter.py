"""Limits the connections of one port, and evicts the least recently active one."""

import resource
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import ClassVar

from kiku.daemon.logs import log
from kiku.daemon.ports.descriptors import shut_down_socket

_DESCRIPTOR_SHARE = 0.75
_RESERVED_DESCRIPTOR_COUNT = 32
"""These and a quarter of RLIMIT_NOFILE are reserved for files and for closing connections."""
_MIN_LIMIT = 4
_GRACE_PERIOD_S = 1.0
"""A new connection is not evicted for this long, unless such ones exceed a quarter of the limit."""
_WARNING_INTERVAL_S = 60.0


class ConnectionLimiter:
    """Tracks connections by descriptor, so it works with any library that reads them.

    There is no idle timeout, since a silent call is legitimate. The ports share the process's
    descriptors equally, so that no port can exhaust those of another.
    """

    _port_count: ClassVar[int] = 0

    def __init__(self, name: str, get_limit: Callable[[], int]) -> None:
        self._name = name
        self._get_limit = get_limit
        self._accept_times: OrderedDict[int, float] = OrderedDict()
        """The accept time of each connection that has sent no bytes."""
        self._active: OrderedDict[int, None] = OrderedDict()
        """The other connections, least recently active first."""
        self._busy_predicates: dict[int, Callable[[], bool]] = {}
        self._evicted: set[int] = set()
        self._next_warning_time = 0.0
        ConnectionLimiter._port_count += 1

    @property
    def max_connections(self) -> int:
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if limit == resource.RLIM_INFINITY:
            return self._get_limit()
        share = (
            int(_DESCRIPTOR_SHARE * limit - _RESERVED_DESCRIPTOR_COUNT)
            // ConnectionLimiter._port_count
        )
        return max(min(self._get_limit(), share), _MIN_LIMIT)

    @property
    def is_evicting(self) -> bool:
        """Whether `accept` should wait until the evicted connections have been closed."""
        return len(self._evicted) > self.max_connections // 32

    def list_descriptors(self) -> list[int]:
        return [*self._accept_times, *self._active]

    def add_connection(self, descriptor: int) -> None:
        self._accept_times[descriptor] = time.monotonic()

    def record_activity(self, descriptor: int) -> None:
        if descriptor in self._active:
            self._active.move_to_end(descriptor)
        elif self._accept_times.pop(descriptor, None) is not None:
            self._active[descriptor] = None

    def protect_connection(self, descriptor: int, is_busy: Callable[[], bool]) -> None:
        if descriptor in self._active or descriptor in self._accept_times:
            self._busy_predicates[descriptor] = is_busy

    def remove_connection(self, descriptor: int) -> None:
        self._accept_times.pop(descriptor, None)
        self._active.pop(descriptor, None)
        self._busy_predicates.pop(descriptor, None)
        self._evicted.discard(descriptor)

    def evict_connection(self) -> bool:
        """Shut down one connection if the limit is exceeded, and return whether it was."""
        if len(self._accept_times) + len(self._active) <= (max_connections := self.max_connections):
            return False
        self.remove_connection(descriptor := self._select_idle_connection(max_connections))
        self._evicted.add(descriptor)
        shut_down_socket(descriptor)
        if (now := time.monotonic()) >= self._next_warning_time:
            self._next_warning_time = now + _WARNING_INTERVAL_S
            log.warning(
                "connection limit reached; evicting idle peers",
                port=self._name,
                limit=max_connections,
            )
        return True

    def _select_idle_connection(self, max_connections: int) -> int:
        if self._accept_times:
            descriptor, accept_time = next(iter(self._accept_times.items()))
            if (
                len(self._accept_times) > max_connections // 4
                or time.monotonic() - accept_time > _GRACE_PERIOD_S
            ):
                return descriptor
        idle = (
            candidate
            for candidate in self._active
            if not self._busy_predicates.get(candidate, bool)()
        )
        return next(idle, next(iter(self._active)))
