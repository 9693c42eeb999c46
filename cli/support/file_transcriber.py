"""Decodes one audio file into the events that a daemon would publish for it."""

import contextlib
import dataclasses
import itertools
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from kiku.cli.support.model_loading import LazyModelLoader
from kiku.cli.support.recording_search import STDIN
from kiku.cli.support.terminal import print_notice
from kiku.clients.messages import Event
from kiku.daemon.outputs.events import EventSequence
from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.options import StreamOptions
from kiku.dsp.audio_reader import AudioReader, open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import SAMPLE_RATE, Samples

if TYPE_CHECKING:
    from kiku.decoder.pipeline.model_set import ModelSet


class OpenFile(NamedTuple):
    audio: AudioReader
    models: dict[str, ModelSet]
    """By stream name: one stream, or one for each channel."""
    warnings: deque[str]
    """The reader's messages that are not events yet."""
    language_counts: Counter[str | None]
    """Of the finals so far. None counts those with `unknown_language`."""


class _BlockSource:
    """Stores an `AudioError` and ends the iteration, so that the words before it are not lost."""

    def __init__(
        self, blocks: Iterator[Samples], advance: Callable[[float], None] = lambda _: None
    ) -> None:
        self._blocks = blocks
        self._advance = advance
        self.duration_s = 0.0
        self.error: AudioError | None = None

    def __iter__(self) -> Iterator[Samples]:
        try:
            for block in self._blocks:
                self.duration_s += block.shape[-1] / SAMPLE_RATE
                yield block
                self._advance(block.shape[-1] / SAMPLE_RATE)
        except AudioError as error:
            self.error = error


@dataclass(frozen=True)
class FileTranscriber:
    """Several threads may share it, each with its own file."""

    loader: LazyModelLoader
    options: StreamOptions
    raw_format: RawFormat | None
    track: int | None
    split_channels: bool
    channels_are_speakers: bool
    """Whether each word gets its channel's index as its `speaker`."""

    @contextlib.contextmanager
    def open_file(self, file: str, stream_name: str) -> Iterator[OpenFile]:
        """Open `file`, and only then load its models, so that a mistyped name fails at once."""
        warnings: deque[str] = deque()
        source = sys.stdin.buffer if file == STDIN else file
        with open_audio(source, self.raw_format, warnings.append, track=self.track) as audio:
            channel_names = [f"{stream_name}-{index + 1}" for index in range(audio.channels)]
            names = channel_names if self.split_channels else [stream_name]
            models = {name: self.loader.load_for_stream(name) for name in names}
            yield OpenFile(audio, models, warnings, Counter())

    def generate_events(
        self,
        file: OpenFile,
        sequence: EventSequence,
        advance: Callable[[float], None],
        thread_count: int | None = None,
    ) -> Iterator[Event]:
        """Yield the file's events. An `AudioError` is raised after its `end` events.

        `advance` is called with each number of seconds decoded.
        """
        source, finals = self._start_decoding(file, advance, thread_count)
        streams = [sequence.create_stream(name) for name in file.models]

        def generate_warnings() -> Iterator[Event]:
            while file.warnings:
                message = file.warnings.popleft().removeprefix(f"{file.audio.name}: ")
                yield streams[0].create_warning("audio", message, source.duration_s)

        for stream in streams:
            yield stream.create_start()
        final_counts = [0] * len(streams)
        for channel, final in finals:
            if not final.is_empty:
                file.language_counts[None if final.unknown_language else final.language or ""] += 1
            if warning := streams[channel].create_language_warning(final):
                yield warning
            if final.words or final.command or final.rejected:
                words = final.words
                if self.channels_are_speakers:
                    words = tuple(dataclasses.replace(word, speaker=channel) for word in words)
                final = dataclasses.replace(final, utterance=final_counts[channel], words=words)
                yield streams[channel].create_transcript(final)
                final_counts[channel] += 1
            yield from generate_warnings()
        yield from generate_warnings()
        for stream in streams:
            yield stream.create_end(source.duration_s, "error" if source.error else "closed")
        if source.error:
            raise source.error
        if not (any(final_counts) or any(stream.has_language_warning for stream in streams)):
            print_notice(f"{file.audio.name}: no speech in {source.duration_s:.1f} s of audio")

    def _start_decoding(
        self, file: OpenFile, advance: Callable[[float], None], thread_count: int | None
    ) -> tuple[_BlockSource, Iterator[tuple[int, Hypothesis]]]:
        """Return the file's blocks, and a lazy iterator of each final with its channel."""
        from kiku.decoder.pipeline.multichannel import transcribe_channels
        from kiku.decoder.pipeline.sync_runner import transcribe_blocks

        audio, models = file.audio, list(file.models.values())
        if self.split_channels:
            source = _BlockSource(audio.read_channel_blocks(), advance)
            return source, transcribe_channels(
                models, self.options, source, is_recording=audio.is_seekable
            )
        source = _BlockSource(audio.read_blocks())
        finals = transcribe_blocks(
            models[0],
            self.options,
            source,
            is_recording=audio.is_seekable,
            on_progress=advance,
            thread_count=thread_count,
        )
        return source, zip(itertools.repeat(0), finals)
