"""What is stored with a session beside its events: tags, speaker names and corrections."""

import json
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal, Protocol

Kind = Literal["tag", "speaker_name", "correction"]
"""A session has a row for each tag, for each speaker in label order, and for each correction."""
_MAX_TAG_COUNT = 32
_MAX_TEXT_BYTES = 255


class RowQuery(Protocol):
    def __call__(self, query: str, /, *values: object) -> list[tuple[str, str]]: ...


def check_text(text: str, subject: str) -> None:
    """Raise ValueError unless `text` is within the limit, and safe in a log and a terminal."""
    if not 1 <= len(text.encode(errors="replace")) <= _MAX_TEXT_BYTES:
        raise ValueError(f"{subject} must have 1 to {_MAX_TEXT_BYTES} bytes of UTF-8")
    if {"Cc", "Cs", "Zl", "Zp"}.intersection(map(unicodedata.category, text)):
        raise ValueError(f"{subject} cannot contain a control character, as {text!r} does")


def check_tags(tags: Sequence[str]) -> None:
    """Raises ValueError."""
    if len(tags) > _MAX_TAG_COUNT:
        raise ValueError(f"a stream is limited to {_MAX_TAG_COUNT} tags, not {len(tags)}")
    for tag in tags:
        check_text(tag, "a tag")


def normalize_tags(tags: Iterable[str]) -> list[str]:
    """Return the distinct tags in NFC, so that a tag matches however its accents were typed."""
    return list(dict.fromkeys(unicodedata.normalize("NFC", tag) for tag in tags))


class Annotations:
    """The table `annotations` of one store. The caller opens the transaction for a write."""

    def __init__(self, query_rows: RowQuery) -> None:
        self._query_rows = query_rows

    def add_values(self, stream_id: str, kind: Kind, values: Iterable[str]) -> None:
        for value in values:
            self._query_rows(
                "INSERT INTO annotations SELECT NULL, id, ?, ? FROM sessions WHERE stream_id = ?",
                *(kind, value, stream_id),
            )

    def replace_values(self, stream_id: str, kind: Kind, values: Iterable[str]) -> None:
        self._query_rows(
            "UPDATE annotations SET session_id = NULL, value = NULL WHERE kind = ?"
            " AND session_id = (SELECT id FROM sessions WHERE stream_id = ?)",
            *(kind, stream_id),
        )
        self.add_values(stream_id, kind, values)

    def read_values(self, stream_ids: Iterable[str], kind: Kind) -> defaultdict[str, list[str]]:
        """Return the values of each session by its stream ID, in the order of their insertion."""
        values: defaultdict[str, list[str]] = defaultdict(list)
        for stream_id, value in self._query_rows(
            "SELECT stream_id, value FROM sessions JOIN annotations ON session_id = sessions.id"
            " WHERE stream_id IN (SELECT value FROM json_each(?)) AND kind = ?"
            " ORDER BY annotations.id",
            *(json.dumps(list(stream_ids)), kind),
        ):
            values[stream_id].append(value)
        return values
