"""The subscription with which a subscriber to all events limits the partials that it asks for.

Gap detection needs every `seq`, and so the empty prefix, which alone asks for all partials.
No event's topic matches a filter, since a stream's name has no "/".
"""

import re
import secrets
from typing import NamedTuple

_FILTER = re.compile(rb"/partials/([^/]+)/([^/]*)")


class PartialFilter(NamedTuple):
    subscriber_id: bytes
    stream: bytes
    """The name of the stream whose partials the subscriber consumes; empty for none."""


def create_filter_topic(stream: str | None) -> bytes:
    """Return a new subscriber's filter, for the partials of `stream` or, if None, of no stream."""
    return f"/partials/{secrets.token_hex(8)}/{stream or ''}".encode()


def parse_filter_topic(topic: bytes) -> PartialFilter | None:
    """Return None if `topic` is an ordinary prefix."""
    match = _FILTER.fullmatch(topic)
    return PartialFilter(*match.groups()) if match else None
