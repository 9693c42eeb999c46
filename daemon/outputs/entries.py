"""A retained event with its integrity check, and the warning that replaces lost events."""

import time
import zlib
from typing import NamedTuple

from kiku.clients import codec
from kiku.clients.messages import Cursor, Event, WarningEvent, parse_event


class Entry(NamedTuple):
    cursor: Cursor
    previous: Cursor
    """The cursor of the previous entry. A reader whose cursor is lower has missed events."""
    time: float
    frame: bytes
    """Empty after its session is deleted. The entry stays, so that the chain has no gap."""

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.frame, zlib.crc32(repr((*self.cursor, *self.previous)).encode()))

    def parse_event(self) -> Event | None:
        """Return the event, or None if it is deleted or corrupt."""
        try:
            event = parse_event(codec.unpack_frame(self.frame))
        except codec.MessageError:
            return None
        return event if event and event.cursor == self.cursor else None

    def is_intact(self, checksum: int | None) -> bool:
        """`checksum` is None in version 1, where only `parse_event` can detect more corruption."""
        cursor_fields = (*self.cursor, *self.previous)
        if not isinstance(self.frame, bytes) or not all(isinstance(n, int) for n in cursor_fields):
            return False
        return self.previous < self.cursor if checksum is None else checksum == self.checksum


def pack_loss_warning(last_lost: Cursor, message: str) -> bytes:
    return codec.pack_message(
        WarningEvent(
            code="events_lost",
            message=message,
            stream="",
            stream_id="",
            epoch=last_lost.epoch,
            seq=last_lost.seq,
            time=time.time(),
            audio_time=0.0,
        )
    )
