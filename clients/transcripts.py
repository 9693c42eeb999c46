"""Formats finals, from events or hypotheses, as text, Markdown, SRT or WebVTT."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from kiku.clients import subtitles
from kiku.clients.markdown import ParagraphWriter
from kiku.clients.messages import (
    EndEvent,
    Event,
    FinalEvent,
    SpeechEndEvent,
    SpeechStartEvent,
    StartEvent,
    Word,
)
from kiku.clients.spacing import join_words
from kiku.clients.stutters import remove_stutters

FORMATS = ("text", "md", "srt", "vtt")
LOW_CONFIDENCE_THRESHOLD = 0.5


class _Word(Protocol):
    @property
    def word(self) -> str: ...
    @property
    def start(self) -> float: ...
    @property
    def end(self) -> float: ...
    @property
    def confidence(self) -> float: ...
    @property
    def filler(self) -> bool: ...
    @property
    def attached(self) -> bool | None: ...
    @property
    def speaker(self) -> int | None: ...


class _Hypothesis(Protocol):
    """The structure of `kiku.decoder.Hypothesis`, which clients must not import."""

    @property
    def final(self) -> bool: ...
    @property
    def words(self) -> Sequence[_Word]: ...
    @property
    def audio_time(self) -> float: ...
    @property
    def command(self) -> str | None: ...
    @property
    def language(self) -> str | None: ...


def format_transcript(
    finals: Iterable[Event | _Hypothesis],
    format: str = "text",
    *,
    verbatim: bool = False,
    labels: bool = False,
    speaker_names: Sequence[str] = (),
    mark_low_confidence: bool = False,
) -> str:
    """Format the finals among events or hypotheses as "text", "md", "srt" or "vtt".

    `verbatim` keeps fillers and stutters, and `labels` prefixes text with the stream name.
    `speaker_names` is indexed by `speaker`. `mark_low_confidence` appends "(?)" to such words.
    """
    writer = TranscriptWriter(
        format,
        verbatim=verbatim,
        labels=labels,
        speaker_names=speaker_names,
        mark_low_confidence=mark_low_confidence,
    )
    # Cues are dequeued only at the end, since overlapping streams may arrive in any order.
    lines = [writer._process_event(final) for final in finals]
    return "".join(lines) + writer.flush_cues()


def format_speaker(speaker: int, speaker_names: Sequence[str] = ()) -> str:
    """Return `speaker_names[speaker]` on one line, or "Speaker N" if it is missing or blank."""
    name = speaker_names[speaker] if 0 <= speaker < len(speaker_names) else ""
    return " ".join(name.split()) or f"Speaker {speaker + 1}"


def build_event_map(event: Event, speaker_names: Sequence[str] = ()) -> dict[str, Any]:
    """Return `event.to_map()`. With `speaker_names`, a word's `speaker` gets a `speaker_name`."""
    fields = event.to_map()
    for word in fields.get("words", ()) if speaker_names else ():
        if "speaker" in word:
            word["speaker_name"] = format_speaker(word["speaker"], speaker_names)
    return fields


def split_turns[AnyWord: _Word](words: Iterable[AnyWord]) -> list[list[AnyWord]]:
    return [list(turn) for _, turn in itertools.groupby(words, lambda word: word.speaker)]


def _mark_if_low_confidence(word: Word) -> Word:
    if word.confidence >= LOW_CONFIDENCE_THRESHOLD:
        return word
    text = word.word.rstrip(".,;:?!…。、，？！")
    return replace(word, word=f"{text}(?){word.word[len(text) :]}")


def _copy_word(word: _Word) -> Word:
    return Word(
        word=word.word,
        start=word.start,
        end=word.end,
        confidence=word.confidence,
        attached=word.attached,
        speaker=word.speaker,
    )


@dataclass
class _StreamState:
    id: str
    offset_s: float
    """The stream's start on the subtitle timeline."""
    audio_time_s: float = 0.0
    speech_end_s: float = 0.0
    """The end of the speech that events have reported, which may be several finals ahead."""
    segmenter: subtitles.CueSegmenter = field(default_factory=subtitles.CueSegmenter)


class TranscriptWriter:
    """An incremental `format_transcript`. Cues are sorted if finals arrive by start time.

    A final's last cue is buffered until the next final, to avoid single-word cues. If `live`, it
    is buffered only while speech events show that the speech continues. A paragraph is buffered
    until it ends.
    """

    def __init__(
        self,
        format: str,
        *,
        verbatim: bool = False,
        labels: bool = False,
        speaker_names: Sequence[str] = (),
        mark_low_confidence: bool = False,
        live: bool = False,
        escape: Callable[[str], str] = str,
    ) -> None:
        if format not in FORMATS:
            raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r:.40}")
        self._format, self._verbatim, self._labels, self._live = format, verbatim, labels, live
        self._speaker_names, self._mark_low_confidence = speaker_names, mark_low_confidence
        self._escape = escape
        self._paragraphs = ParagraphWriter()
        self._header = subtitles.VTT_HEADER if format == "vtt" else ""
        self._streams: dict[str, _StreamState] = {}
        self._next_offset_s = 0.0
        """The default offset of a new stream: the end of the streams that have closed."""
        self._watermark_s = 0.0
        """No later final starts before this."""
        self._cues: list[subtitles.Cue] = []
        self._cue_count = 0

    def add_event(self, event: Event | _Hypothesis, offset_s: float | None = None) -> str:
        """Return the output that `event` completes. `offset_s` is its stream's start time."""
        if offset_s is not None and isinstance(event, Event):
            self._get_or_create_stream(event.stream, event.stream_id, offset_s)
        lines = self._process_event(event, offset_s or 0.0)
        if self._live or not self._streams:
            return lines + self._dequeue_cues(math.inf)
        for stream in self._streams.values():
            if stream.segmenter.pending_words and (
                self._watermark_s - stream.segmenter.pending_words[-1].end > subtitles.MAX_CUE_S
            ):
                self._enqueue_cues(stream.segmenter.flush_cues(self._watermark_s))
        pending_starts = [
            word.start for each in self._streams.values() for word in each.segmenter.pending_words
        ]
        return lines + self._dequeue_cues(min([self._watermark_s, *pending_starts]))

    def flush_cues(self) -> str:
        """Return all buffered output."""
        for stream in self._streams.values():
            self._flush_stream(stream)
        return self._paragraphs.flush_paragraph() + self._dequeue_cues(math.inf)

    def _process_event(self, event: Event | _Hypothesis, offset_s: float = 0.0) -> str:
        """Return lines or paragraphs. In subtitle formats, enqueue cues and return ""."""
        if not isinstance(event, Event):
            if not hasattr(event, "final"):
                raise TypeError(f"give events or hypotheses, not {type(event).__name__}")
            return self._process_final(event, "", "", offset_s) if event.final else ""
        if isinstance(event, FinalEvent):
            return self._process_final(event, event.stream, event.stream_id, offset_s)
        if isinstance(event, StartEvent | SpeechStartEvent | SpeechEndEvent):
            stream = self._get_or_create_stream(event.stream, event.stream_id)
            is_speaking = isinstance(event, SpeechStartEvent)
            stream.speech_end_s = math.inf if is_speaking else event.audio_time
        elif isinstance(event, EndEvent):
            self._get_or_create_stream(
                event.stream, event.stream_id
            ).audio_time_s = event.audio_time
            self._close_stream(event.stream)
            return self._paragraphs.flush_paragraph()
        return ""

    def _process_final(
        self, final: FinalEvent | _Hypothesis, name: str, stream_id: str, offset_s: float
    ) -> str:
        words = self._select_words(final)
        if self._format == "text":
            return self._format_lines(words, name, final.command)
        if self._format == "md":
            if final.command is not None:
                first = (
                    words[0]
                    if words
                    else Word(word="", start=final.audio_time, end=final.audio_time, confidence=1)
                )
                words.insert(0, replace(first, word=f"[{final.command}]"))
            return self._paragraphs.add_words(self._label_words(words, name, offset_s), stream_id)
        stream = self._get_or_create_stream(name, stream_id)
        if not stream_id and final.audio_time < stream.audio_time_s:  # Another recording has begun.
            self._close_stream(name)
            stream = self._get_or_create_stream(name, stream_id)
        stream.audio_time_s = final.audio_time
        if final.words:
            self._watermark_s = stream.offset_s + final.words[0].start
        self._enqueue_cues(
            stream.segmenter.add_words(self._label_words(words, name, stream.offset_s))
        )
        if self._live and stream.speech_end_s <= final.audio_time:
            self._flush_stream(stream)
        return ""

    def _select_words(self, final: FinalEvent | _Hypothesis) -> list[Word]:
        words = [_copy_word(word) for word in final.words if self._verbatim or not word.filler]
        if self._format in ("text", "md") and not self._verbatim:
            turns = (remove_stutters(turn, final.language) for turn in split_turns(words))
            words = list(itertools.chain.from_iterable(turns))
        return list(map(_mark_if_low_confidence, words)) if self._mark_low_confidence else words

    def _label_words(
        self, words: Iterable[Word], name: str, offset_s: float
    ) -> list[subtitles.CueWord]:
        return [
            subtitles.CueWord(
                self._sanitize_text(word.word),
                offset_s + word.start,
                offset_s + word.end,
                bool(word.attached),
                self._sanitize_text(self._format_label(name, word.speaker)),
            )
            for word in words
            if word.word.strip()
        ]

    def _format_lines(self, words: Sequence[_Word], name: str, command: str | None) -> str:
        turn_texts = [(turn[0].speaker, join_words(turn)) for turn in split_turns(words)] or [
            (None, "")
        ]
        if command is not None:
            turn_texts[0] = (turn_texts[0][0], f"[{command}] {turn_texts[0][1]}".rstrip())
        lines = [(self._format_label(name, speaker), text) for speaker, text in turn_texts if text]
        return "".join(self._escape(": ".join(filter(None, line))) + "\n" for line in lines)

    def _format_label(self, name: str, speaker: int | None) -> str:
        speaker_name = "" if speaker is None else format_speaker(speaker, self._speaker_names)
        parts = (name if self._labels else "", speaker_name)
        return ": ".join(filter(None, parts))

    def _sanitize_text(self, text: str) -> str:
        return " ".join(self._escape(text).split())

    def _get_or_create_stream(
        self, name: str, stream_id: str, offset_s: float | None = None
    ) -> _StreamState:
        existing = self._streams.get(name)
        if existing and existing.id == stream_id:
            return existing
        if existing:
            self._close_stream(name)
        min_offset_s = (
            self._next_offset_s
            if offset_s is None
            else existing.segmenter.last_cue_end
            if existing
            else 0.0
        )
        self._streams[name] = _StreamState(stream_id, max(offset_s or 0.0, min_offset_s))
        return self._streams[name]

    def _close_stream(self, name: str) -> None:
        self._flush_stream(stream := self._streams.pop(name))
        if stream.segmenter.last_cue_end:
            self._next_offset_s = max(
                self._next_offset_s,
                stream.segmenter.last_cue_end,
                stream.offset_s + stream.audio_time_s,
            )

    def _flush_stream(self, stream: _StreamState) -> None:
        self._enqueue_cues(stream.segmenter.flush_cues(stream.offset_s + stream.audio_time_s))

    def _enqueue_cues(self, cues: Iterable[subtitles.Cue]) -> None:
        for cue in cues:
            heapq.heappush(self._cues, cue)

    def _dequeue_cues(self, until_s: float) -> str:
        blocks, self._header = [self._header], ""
        while self._cues and self._cues[0].start <= until_s:
            cue = heapq.heappop(self._cues)
            self._cue_count += 1
            is_srt = self._format == "srt"
            blocks.append(
                subtitles.format_srt(cue, self._cue_count) if is_srt else subtitles.format_vtt(cue)
            )
        return "".join(blocks)
