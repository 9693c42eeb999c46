"""Splits chained Ogg (concatenated files, as from `cat` or a radio stream) into its links.

FFmpeg fails where the sample rate or channel count changes, so it decodes one link at a time.
"""

import re

from kiku.dsp.byte_source import ByteSource

_CAPTURE_PATTERN = b"OggS\0"
_CAPTURE_PATTERN_OR_PREFIX = re.compile(rb"OggS\0|(O|Og|Ogg|OggS)\Z")
# A beginning-of-stream page: its flag, granule position 0, any serial number, page number 0.
_FIRST_PAGE = re.compile(rb"OggS\0\x02\0{8}....\0{4}", re.DOTALL)
_HEADER_BYTES = 27
_MAX_PAGE_BYTES = 65307
_END_OF_STREAM_FLAG = 0x04


class OggLink:
    """Reads from the current position of `source` to the start of the next link."""

    def __init__(self, source: ByteSource) -> None:
        self._source = source
        self._is_past_first_pages = False
        self._page = b""

    def read(self, limit: int) -> bytes:
        if self._source.peek_bytes(len(_CAPTURE_PATTERN)) == _CAPTURE_PATTERN:
            is_first = bool(_FIRST_PAGE.match(self._source.peek_bytes(_HEADER_BYTES)))
            if is_first and self._is_past_first_pages:
                return b""
            self._is_past_first_pages = not is_first
            self._page = b""
        next_page = _CAPTURE_PATTERN_OR_PREFIX.search(self._source.peek_available(), 1)
        data = self._source.read(min(limit, next_page.start()) if next_page else limit)
        self._page = (self._page + data)[:_MAX_PAGE_BYTES]
        return data

    def is_truncated(self) -> bool:
        if len(page := self._page) < _HEADER_BYTES:
            return True
        segment_count = page[_HEADER_BYTES - 1]
        byte_count = _HEADER_BYTES + segment_count + sum(page[_HEADER_BYTES:][:segment_count])
        return len(page) < byte_count or not page[5] & _END_OF_STREAM_FLAG

    def skip_to_next_link(self) -> bool:
        """Skip the rest of this link, and return whether another follows."""
        while self.read(_MAX_PAGE_BYTES):
            pass
        return bool(self._source.peek_bytes(1))
