"""Groups finals into the items of a Realtime session.

An item is a turn: from the start of speech to its endpoint or, without turn detection, from one
commit to the next. It may hold several finals, and they may come after the next turn has begun.
"""

import difflib
import math
import uuid
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from kiku.clients.messages import FinalEvent, PartialEvent, Word
from kiku.clients.spacing import get_space_between, join_words
from kiku.daemon.gateways.api.openai import replies
from kiku.daemon.gateways.api.openai.session import Session
from kiku.daemon.gateways.api.text_formatting import get_words, join_finals, strip_punctuation

_TRANSCRIPTION = "conversation.item.input_audio_transcription"
_ROUNDING_S = 0.002
_WORD_TIME_JITTER_S = 0.35


class Send(Protocol):
    def __call__(self, kind: str, /, **fields: object) -> None: ...


def generate_id(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex[:21]}"


@dataclass
class _Item:
    start_s: float
    end_s: float = math.inf
    """The item owns the finals of utterances that ended by this time."""
    id: str = field(default_factory=lambda: generate_id("item"))
    finals: list[FinalEvent] = field(default_factory=list)
    sent_final_count: int = 0
    sent_words: list[Word] = field(default_factory=list)
    """The stable words of the open utterance that were already sent."""
    last_delta: str = ""


class TurnTracker:
    def __init__(self, send: Send, *, is_beta: bool) -> None:
        self.session = Session()
        self.is_beta = is_beta
        self.buffer_start_s = 0.0
        """The start of the audio that is neither committed nor cleared."""
        self.is_detecting = True
        """False without turn detection, and while a client's commit or clear is processed."""
        self._send = send
        self._current_item: _Item | None = None
        self._committed: deque[_Item] = deque()
        self._previous_id: str | None = None

    @property
    def committed_until_s(self) -> float:
        """A final with a later `audio_time` belongs to the uncommitted buffer."""
        return self.buffer_start_s + _ROUNDING_S

    def handle_speech_start(self, start_s: float) -> None:
        if self.is_detecting:
            item = self._open_item(start_s)
            self._send(
                "input_audio_buffer.speech_started", **_build_time_fields(item, "start", start_s)
            )

    def handle_speech_end(self, endpoint_s: float) -> None:
        if self.is_detecting and self._current_item:
            self._send(
                "input_audio_buffer.speech_stopped",
                **_build_time_fields(self._current_item, "end", endpoint_s),
            )
            self.commit_item(endpoint_s)

    def handle_partial(self, partial: PartialEvent) -> None:
        """Send the new stable words of `partial`, unless an earlier item is incomplete."""
        stable = [word for word in partial.words[: partial.stable] if not word.filler]
        if stable and not self._committed:
            item = self._open_item(self.buffer_start_s)
            self._send_delta(item, stable[len(item.sent_words) :], None)
            item.sent_words += stable[len(item.sent_words) :]

    def handle_final(self, final: FinalEvent) -> None:
        owners = (each for each in self._committed if final.audio_time <= each.end_s + _ROUNDING_S)
        item = next(owners, self._current_item)
        if item is None:
            if not final.text:
                return
            # A final without a `speech_start`, as for low-energy speech, is a turn too.
            self.handle_speech_start(final.words[0].start)
            item = self._open_item(self.buffer_start_s)
            self.handle_speech_end(final.audio_time)
        item.finals.append(final)
        if item is not self._current_item or self.session.is_live_model:
            self._send_finals(item)

    def commit_item(self, end_s: float) -> None:
        item, self._current_item = self._open_item(self.buffer_start_s), None
        item.end_s = self.buffer_start_s = end_s
        self._committed.append(item)
        previous_id, self._previous_id = self._previous_id, item.id
        self._send("input_audio_buffer.committed", item_id=item.id, previous_item_id=previous_id)
        message = {
            **{"id": item.id, "object": "realtime.item", "type": "message", "role": "user"},
            **{"status": "completed", "content": [{"type": "input_audio", "transcript": None}]},
        }
        for kind in ("created",) if self.is_beta else ("added", "done"):
            self._send(f"conversation.item.{kind}", item=message, previous_item_id=previous_id)
        self._send_finals(item)

    def clear_item(self, end_s: float) -> None:
        self._current_item, self.buffer_start_s = None, end_s

    def complete_items(self, next_final_s: float | None) -> None:
        """Send `completed` for each committed item that ends before `next_final_s`."""
        while self._committed and self._committed[0].end_s + _ROUNDING_S < (
            next_final_s or math.inf
        ):
            item = self._committed.popleft()
            words = (word for final in item.finals for word in get_words(final))
            self._send(
                f"{_TRANSCRIPTION}.completed",
                **self._build_item_fields(item, words),
                transcript=join_finals(item.finals),
                languages=replies.build_languages(item.finals),
                usage=replies.build_usage(max(item.end_s - item.start_s, 0.0)),
            )

    def _open_item(self, start_s: float) -> _Item:
        self._current_item = self._current_item or _Item(start_s)
        return self._current_item

    def _send_finals(self, item: _Item) -> None:
        for final in item.finals[item.sent_final_count :]:
            self._send_delta(
                item, get_unsent_words(item.sent_words, get_words(final)), final.language
            )
            item.sent_words = []
        item.sent_final_count = len(item.finals)

    def _send_delta(self, item: _Item, words: Sequence[Word], language: str | None) -> None:
        if words:
            text = join_words(words)
            space = "" if words[0].attached else get_space_between(item.last_delta, text, language)
            item.last_delta = text
            self._send(
                f"{_TRANSCRIPTION}.delta",
                **self._build_item_fields(item, words),
                delta=space + text,
            )

    def _build_item_fields(self, item: _Item, words: Iterable[Word]) -> dict[str, object]:
        fields: dict[str, object] = {"item_id": item.id, "content_index": 0}
        return (
            fields | {"logprobs": replies.build_logprobs(words)}
            if self.session.has_logprobs
            else fields
        )


def _build_time_fields(item: _Item, edge: str, seconds: float) -> dict[str, object]:
    return {"item_id": item.id, f"audio_{edge}_ms": round(1000 * seconds)}


def get_unsent_words(sent: Sequence[Word], words: Sequence[Word]) -> Sequence[Word]:
    """Return the final's `words` that follow `sent`. The final may have corrected some of those."""
    old, new = ([strip_punctuation(word).lower() for word in each] for each in (sent, words))
    # The rest of the final could match a sent word by chance, so times bound the search.
    candidate_count = (
        sum(word.start <= sent[-1].end + _WORD_TIME_JITTER_S for word in words) if sent else 0
    )
    *matches, _ = difflib.SequenceMatcher(
        None, old, new[:candidate_count], False
    ).get_matching_blocks()
    old_stop, new_stop = (
        (matches[-1].a + matches[-1].size, matches[-1].b + matches[-1].size) if matches else (0, 0)
    )
    if old_stop == len(sent):
        return words[new_stop:]
    return [word for word in words[new_stop:] if (word.start + word.end) / 2 > sent[-1].end]
