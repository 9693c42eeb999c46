"""Converts one channel's events to Results, SpeechStarted and UtteranceEnd messages."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from kiku.clients.messages import FinalEvent, PartialEvent, SpeechStartEvent, Word
from kiku.daemon.gateways.api.deepgram import results
from kiku.daemon.gateways.api.deepgram.query import Query
from kiku.daemon.gateways.api.live_socket import Message

# During silence Deepgram sends empty results at about these intervals of audio. Clients such as
# Vocode add up their durations to end a turn.
_EMPTY_INTERIM_INTERVAL_S = 1.0
_EMPTY_FINAL_INTERVAL_S = 3.0


class Send(Protocol):
    def __call__(self, message: Message, *, is_interim: bool = False) -> None: ...


@dataclass
class _SpeechSegment:
    start_s: float
    detected_s: float
    endpoint_s: float = math.inf


class LiveResults:
    def __init__(
        self, query: Query, request_id: str, get_channel_index: Callable[[], list[int]], send: Send
    ) -> None:
        """`get_channel_index` returns the channel's index and the channel count."""
        self._query = query
        self._metadata: Message = {
            "request_id": request_id,
            "model_info": results.MODEL_INFO,
            "model_uuid": results.MODEL_ID,
            **({"extra": query.extra} if query.extra else {}),
        }
        self._get_channel_index = get_channel_index
        self._send = send
        self._language = query.language_code
        """That of the last final with words, or else the requested one."""
        self._final_until_s = 0.0
        self._empty_interim_until_s = 0.0
        self._segments: deque[_SpeechSegment] = deque()
        self._last_word_end_s: float | None = None
        """Set while an UtteranceEnd is pending."""
        self._is_finalizing = False
        self._deferred_final: FinalEvent | None = None

    def handle_speech_start(self, event: SpeechStartEvent) -> None:
        self._segments.append(_SpeechSegment(event.start, event.audio_time))
        if self._query.has_speech_started:
            self._send(
                {
                    "type": "SpeechStarted",
                    "channel": self._get_channel_index(),
                    "timestamp": event.start,
                }
            )

    def handle_speech_end(self, endpoint_s: float) -> None:
        if self._segments:
            self._segments[-1].endpoint_s = endpoint_s

    def handle_partial(self, partial: PartialEvent) -> None:
        self.send_deferred_final()
        if words := self._query.formatting.format_words(partial, self._language):
            self._send_utterance_end(words[0].start)
            self._send(self._build_results(words, partial.audio_time), is_interim=True)

    def handle_final(self, final: FinalEvent) -> None:
        self.send_deferred_final()
        if self._is_finalizing:  # Only the last of these answers the Finalize.
            self._deferred_final = final
        else:
            self._send_final(final)

    def handle_idle(self, decoded_s: float) -> None:
        """Call it when the audio up to `decoded_s` is decoded and no final is pending."""
        if self._deferred_final is None:
            while self._segments and self._segments[0].endpoint_s < math.inf:
                self._segments.popleft()
            self._send_utterance_end(self._segments[0].start_s if self._segments else decoded_s)
            if not (self._segments or self._is_finalizing):
                self._send_silence(decoded_s)

    def begin_finalize(self) -> None:
        self._is_finalizing = True

    def end_finalize(self, decoded_s: float) -> None:
        """Send the reply to Finalize, even without speech, since clients wait for it."""
        deferred_final, self._deferred_final, self._is_finalizing = (
            self._deferred_final,
            None,
            False,
        )
        if deferred_final:
            self._send_final(deferred_final, from_finalize=True)
        else:
            self._send(
                self._build_results([], decoded_s) | {"is_final": True, "from_finalize": True}
            )
            self._final_until_s = max(decoded_s, self._final_until_s)

    def send_deferred_final(self) -> None:
        deferred_final, self._deferred_final = self._deferred_final, None
        if deferred_final:
            self._send_final(deferred_final)

    def _send_final(self, final: FinalEvent, *, from_finalize: bool = False) -> None:
        words = self._query.formatting.format_words(final)
        # After a forced split at the maximum length, the speech continues in the next final.
        is_forced_split = any(
            each.detected_s < final.audio_time < each.endpoint_s for each in self._segments
        )
        end_s = words[-1].end if is_forced_split and words else final.audio_time
        if words:
            self._send_utterance_end(words[0].start)
            self._last_word_end_s = words[-1].end
            self._language = final.language or self._language
        self._send(
            self._build_results(words, end_s, [final.language] if final.language else [])
            | {"is_final": True, "from_finalize": from_finalize}
            | {"speech_final": self._query.has_endpointing and not is_forced_split}
        )
        self._final_until_s = end_s

    def _send_silence(self, end_s: float) -> None:
        """Send an empty result if its interval has passed. It is dropped for a slow reader."""
        last_result_end_s = max(self._final_until_s, self._empty_interim_until_s)
        if end_s - self._final_until_s >= _EMPTY_FINAL_INTERVAL_S:
            self._send(self._build_results([], end_s) | {"is_final": True}, is_interim=True)
            self._final_until_s = end_s
        elif (
            self._query.request.partials and end_s - last_result_end_s >= _EMPTY_INTERIM_INTERVAL_S
        ):
            self._send(self._build_results([], end_s), is_interim=True)
            self._empty_interim_until_s = end_s

    def _send_utterance_end(self, silent_until_s: float) -> None:
        end_s, gap_s = self._last_word_end_s, self._query.utterance_end_s
        if end_s is not None and gap_s is not None and silent_until_s - end_s >= gap_s:
            self._send(
                {
                    "type": "UtteranceEnd",
                    "channel": self._get_channel_index(),
                    "last_word_end": end_s,
                }
            )
            self._last_word_end_s = None

    def _build_results(
        self, words: Sequence[Word], end_s: float, languages: Sequence[str] = ()
    ) -> Message:
        """Return a Results message that starts where the last final ended."""
        start_s = min(self._final_until_s, words[0].start if words else end_s)
        return {
            "type": "Results",
            "channel_index": self._get_channel_index(),
            "start": round(start_s, 3),
            "duration": round(end_s - start_s, 3),
            "is_final": False,
            "speech_final": False,
            "from_finalize": False,
            "channel": {"alternatives": [results.build_alternative(words, self._query, languages)]},
            "metadata": self._metadata,
        }
