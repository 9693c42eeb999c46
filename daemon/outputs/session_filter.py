"""Translates a history query's filters into SQL conditions on the table `sessions`."""

import math
from typing import NamedTuple

from kiku.clients.limits import MAX_RESULTS
from kiku.clients.requests import HistoryQuery
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs.annotations import normalize_tags

_MAX_TAG_COUNT = 100
_HAS_TAG = (
    "EXISTS (SELECT 1 FROM annotations"
    " WHERE session_id = sessions.id AND kind = 'tag' AND value = ?)"
)


class Condition(NamedTuple):
    sql: str = "true"
    parameters: tuple[object, ...] = ()

    def add_clause(self, sql: str, *parameters: object) -> Condition:
        return Condition(f"{self.sql} AND {sql}", (*self.parameters, *parameters))


class SessionFilter(NamedTuple):
    since: float
    until: float
    condition: Condition
    """Selects by stream and tags. The meaning of the time range depends on the request."""


def parse_filter(request: HistoryQuery) -> SessionFilter:
    """Raises RequestError for a blank filter, which an unset shell variable would produce."""
    if not 1 <= request.limit <= MAX_RESULTS:
        raise RequestError("bad_request", f"`limit` must be from 1 to {MAX_RESULTS}")
    if request.stream == "" or not all(map(str.strip, request.tags)):
        raise RequestError("bad_request", "a stream name or a tag in a filter cannot be empty")
    if len(request.tags) > _MAX_TAG_COUNT:
        raise RequestError("bad_request", f"a filter is limited to {_MAX_TAG_COUNT} tags")
    condition = Condition()
    if request.stream is not None:
        condition = condition.add_clause("sessions.stream = ?", request.stream)
    for tag in normalize_tags(request.tags):
        condition = condition.add_clause(_HAS_TAG, tag)
    return SessionFilter(
        -math.inf if request.since is None else request.since,
        math.inf if request.until is None else request.until,
        condition,
    )
