"""Prints events on stdout as text, Markdown, JSON lines or subtitles."""

import json
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from rich.cells import cell_len

from kiku.cli.support.terminal import escape_unprintable, is_terminal, print_notice
from kiku.clients.messages import Event, FinalEvent, PartialEvent, WarningEvent
from kiku.clients.spacing import get_space_before
from kiku.clients.transcripts import TranscriptWriter, build_event_map

_ERASE_LINE = "\r\x1b[K"
_LINE_UP = "\x1b[A"
_DIM, _NORMAL = "\x1b[2m", "\x1b[0m"
# JSON allows these unescaped, but they are terminal controls, or line breaks to some parsers.
_UNSAFE_JSON_CHARACTERS = re.compile("[\x7f-\x9f\u2028\u2029]")


class TranscriptStyle(NamedTuple):
    """The arguments of `EventPrinter` that also apply to files."""

    verbatim: bool = False
    labelled: bool = False
    speaker_names: Sequence[str] = ()
    mark_low_confidence: bool = False

    def create_writer(self, format: str, *, live: bool = False) -> TranscriptWriter:
        return TranscriptWriter(
            format,
            verbatim=self.verbatim,
            labels=self.labelled,
            speaker_names=self.speaker_names,
            mark_low_confidence=self.mark_low_confidence,
            live=live,
            escape=escape_unprintable,
        )

    def format_events(self, events: Iterable[Event], format: str) -> str:
        """Return the text that `EventPrinter` would print on stdout."""
        if format == "jsonl":
            maps = (build_event_map(event, self.speaker_names) for event in events)
            return "".join(map(format_json_line, maps))
        writer = self.create_writer(format)
        return "".join(map(writer.add_event, events)) + writer.flush_cues()


class EventPrinter:
    """Use as `with EventPrinter("text") as printer: printer.print_event(event)`.

    `labelled` prefixes text with the stream name. `finals_only` omits all other events.
    Warnings are shown on stderr in every format. Other arguments are as for `TranscriptWriter`.
    """

    def __init__(
        self,
        format: str = "text",
        *,
        verbatim: bool = False,
        labelled: bool = False,
        speaker_names: Sequence[str] = (),
        mark_low_confidence: bool = False,
        finals_only: bool = False,
        live: bool = True,
    ) -> None:
        self._verbatim = verbatim
        self._labelled = labelled
        self._speaker_names = speaker_names
        self._finals_only = finals_only
        self._draws_partials = format == "text" and not finals_only and is_terminal(sys.stdout)
        self._partials: dict[tuple[str, int], PartialEvent] = {}
        """Keyed by stream ID and utterance, since a final may follow the next one's partials."""
        self._partial_line_count = 0
        style = TranscriptStyle(verbatim, labelled, speaker_names, mark_low_confidence)
        self._writer = None if format == "jsonl" else style.create_writer(format, live=live)

    def __enter__(self) -> Self:
        if self._writer:
            self._write_stdout(self._writer.flush_cues())  # the header
        return self

    def __exit__(self, *_: object) -> None:
        self._erase_partials()
        if self._writer:
            self._write_stdout(self._writer.flush_cues())

    def print_event(self, event: Event) -> None:
        self._erase_partials()
        # A killed daemon sends no finals for its open utterances.
        self._partials = {key: p for key, p in self._partials.items() if p.epoch == event.epoch}
        # JSON lines show a rejection themselves.
        if (self._writer or isinstance(event, WarningEvent)) and (
            notice := format_event_notice(event)
        ):
            print_notice(f"{event.stream}: {notice}" if event.stream else notice)
        if isinstance(event, WarningEvent) and event.code == "events_lost":
            self._partials.clear()  # The lost events may include their finals.
        if self._writer is None:
            if isinstance(event, FinalEvent) or not self._finals_only:
                self._write_stdout(format_json_line(build_event_map(event, self._speaker_names)))
            return
        self._write_stdout(self._writer.add_event(event))
        if isinstance(event, FinalEvent):
            self._partials.pop((event.stream_id, event.utterance), None)
        elif isinstance(event, PartialEvent) and self._draws_partials:
            self._partials[event.stream_id, event.utterance] = event
        self._draw_partials()

    def _format_label(self, event: Event) -> str:
        return f"{escape_unprintable(event.stream)}: " if self._labelled else ""

    def _draw_partials(self) -> None:
        if not self._partials:
            return
        # A line that wraps or scrolls off the screen cannot be erased.
        columns, rows = shutil.get_terminal_size()
        partials = list(self._partials.values())[-max(rows - 1, 1) :]
        self._write_stdout(
            "\n".join(self._format_partial(partial, columns - 1) for partial in partials)
        )
        self._partial_line_count = len(partials)

    def _format_partial(self, partial: PartialEvent, width: int) -> str:
        """Return the last words that fit in `width` cells, with the unstable ones dimmed."""
        spaces = [*map(get_space_before, partial.words[1:]), " "]
        texts = [
            escape_unprintable(word.word) + space if self._verbatim or not word.filler else ""
            for word, space in zip(partial.words, spaces, strict=False)
        ]
        stable, unstable = "".join(texts[: partial.stable]), "".join(texts[partial.stable :])
        label = _truncate_left(self._format_label(partial), width // 2)
        visible_text = _truncate_left(stable + unstable, width - cell_len(label))
        stable_length = max(len(visible_text) - len(unstable), 0)
        return f"{label}{visible_text[:stable_length]}{_DIM}{visible_text[stable_length:]}{_NORMAL}"

    def _erase_partials(self) -> None:
        self._write_stdout(_LINE_UP.join([_ERASE_LINE] * self._partial_line_count))
        self._partial_line_count = 0

    def _write_stdout(self, text: str) -> None:
        if text:
            sys.stdout.write(text)
            sys.stdout.flush()


def format_event_notice(event: Event) -> str | None:
    """Return the line for stderr, if `event` is a warning or a rejection."""
    if isinstance(event, FinalEvent) and event.rejected and not event.text:
        return f"not understood, before {event.audio_time:.1f} s"
    return event.message if isinstance(event, WarningEvent) else None


def format_json_line(value: object) -> str:
    line = json.dumps(value, ensure_ascii=False)
    return _UNSAFE_JSON_CHARACTERS.sub(lambda match: f"\\u{ord(match[0]):04x}", line) + "\n"


def _truncate_left(text: str, width: int) -> str:
    """Return the end of `text` that fits in `width` cells, after an ellipsis if truncated."""
    if cell_len(text) <= width:
        return text
    text = text[-max(width, 1) :]
    while text and cell_len(text) >= width:
        text = text[1:]
    return f"…{text}"
