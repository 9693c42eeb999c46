"""The decoder's public API."""

import dataclasses
import io
import logging
import os
from collections.abc import Iterable, Iterator, Sized
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import IO, cast

import numpy as np
from numpy.typing import ArrayLike

from kiku.decoder.custom.arguments import FileOrText, load_customization
from kiku.decoder.custom.customization import check_commands_only
from kiku.decoder.custom.words.entries import merge_entries
from kiku.decoder.engine import Engine, report_unsayable
from kiku.decoder.hypothesis import Hypothesis
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.diarization import check_diarization
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.sync_runner import BlockingStream, transcribe_blocks
from kiku.decoder.text.languages import parse_language_code
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import SAMPLE_RATE, Resampler, Samples
from kiku.dsp.track import check_track_number

logger = logging.getLogger("kiku")
_DEFAULTS = StreamOptions()
_MAX_SAMPLE_MAGNITUDE = (
    2.0**32
)  # floats on any common integer scale pass; more would overflow the networks
_HEADERLESS_HINT = "give headerless samples as an array, with np.frombuffer and rate="

_File = str | os.PathLike[str] | IO[bytes]
type _Source = tuple[Iterator[Samples], bool]
"""Blocks of samples, and whether all of them exist already, unlike a pipe's or an iterator's."""


class Recognizer:
    """Holds the models. Any number of streams and threads can share it.

    `profile` is "fast", "balanced" or "accurate". `model` is a Parakeet TDT or wav2vec2 model, as a
    hub name or a directory, or a directory from `kiku train`. `language` is a code such as "de", or
    "auto", and a stream may name another. `lm` and `fillers` are files, `words` and `grammar` are
    files or lists of lines, and `commands` is a directory of enrolled commands. Models are fetched
    on first use. Raises `ModelError`.
    """

    def __init__(
        self,
        profile: str | None = None,
        *,
        model: str | os.PathLike[str] | None = None,
        language: str | None = None,
        lm: str | os.PathLike[str] | None = None,
        fillers: str | os.PathLike[str] | None = None,
        words: FileOrText | None = None,
        grammar: FileOrText | None = None,
        commands: str | os.PathLike[str] | None = None,
        commands_only: bool = False,
    ) -> None:
        check_commands_only(commands_only, _to_optional_path(commands))
        self._customization = load_customization(
            _resolve_file_argument(words),
            _resolve_file_argument(grammar),
            _to_optional_path(commands),
        )
        name = None if model is None else os.fspath(model)
        self._engine = Engine(
            profile,
            name,
            _to_optional_path(lm),
            _to_optional_path(fillers),
            language=language,
            commands_only=commands_only,
        )
        self._models = self._engine.get_models(self._customization)
        report_unsayable(self._models)

    @property
    def profile(self) -> str:
        return self._engine.profile

    def stream(
        self,
        *,
        partials: bool = True,
        endpoint_silence_s: float | None = None,
        longest_utterance_s: float = _DEFAULTS.longest_utterance_s,
        alternatives: int = 0,
        language: str | None = None,
        rate: int = SAMPLE_RATE,
        words: FileOrText | None = None,
        grammar: FileOrText | None = None,
        speakers: int | str | None = None,
        expect: str | None = None,
        redact: str | Iterable[str] = (),
    ) -> Stream:
        """Return a stream that takes mono samples at `rate` Hz, as they arrive.

        `words` add to the recognizer's, and `grammar` replaces its grammar. A `str` or a list of
        lines is text, and a `Path` is a file. With `speakers`, their number or "auto", a final's
        words have speaker labels. With `expect`, such as "digits:16", a final that is such an
        answer has a `value`. `redact` names what to replace: "pci", "ssn" or "numbers".
        """
        options = StreamOptions(
            endpoint_silence_s=endpoint_silence_s,
            longest_utterance_s=longest_utterance_s,
            alternatives=alternatives,
            speakers=speakers,
            redact=_to_tuple(redact),
        )
        resampler = Resampler(rate)
        models = self._get_models(language, words, grammar, expect)
        return Stream(BlockingStream(models, options, partials=partials), resampler)

    def transcribe(
        self,
        audio: _File | bytes | ArrayLike | Iterable[ArrayLike],
        *,
        partials: bool = False,
        endpoint_silence_s: float | None = None,
        longest_utterance_s: float = _DEFAULTS.longest_utterance_s,
        alternatives: int = 0,
        language: str | None = None,
        rate: int | None = None,
        words: FileOrText | None = None,
        grammar: FileOrText | None = None,
        speakers: int | str | None = None,
        expect: str | None = None,
        redact: str | Iterable[str] = (),
        track: int | None = None,
    ) -> Iterator[Hypothesis]:
        """Yield the finals of a file, or of mono samples in one array or in blocks.

        A file is a path, a binary file object or its bytes, and `track` counts its audio tracks
        from 1. Samples are at `rate` Hz, by default 16,000. The other options are as in `stream`.

        It reads lazily, and uses every core. With `speakers` and no partials it diarizes the
        whole recording, so the finals come at its end. Raises `AudioError`.
        """
        options = StreamOptions(
            endpoint_silence_s=endpoint_silence_s,
            longest_utterance_s=longest_utterance_s,
            alternatives=alternatives,
            speakers=speakers,
            redact=_to_tuple(redact),
        )
        source = _open_source(audio, rate, track)
        models = self._get_models(language, words, grammar, expect)
        check_diarization(models.speech, options)  # Raise here, not at the first iteration.

        def decode_source() -> Iterator[Hypothesis]:
            with source as (blocks, is_recording):
                yield from transcribe_blocks(
                    models, options, blocks, is_recording=is_recording, partials=partials
                )

        return decode_source()

    def _get_models(
        self,
        language: str | None,
        words: FileOrText | None,
        grammar: FileOrText | None,
        expect: str | None,
    ) -> ModelSet:
        if language is None and words is None and grammar is None and expect is None:
            return self._models
        base_customization, added = self._customization, load_customization(words, grammar)
        models = self._engine.get_models(
            dataclasses.replace(
                base_customization,
                words=merge_entries(base_customization.words, added.words),
                grammar=added.grammar or base_customization.grammar,
                language=None if language is None else parse_language_code(language),
                expect=expect,
            )
        )
        if added.words:
            report_unsayable(models)
        return models


class Stream:
    """From `Recognizer.stream`. Each call decodes, and returns the new hypotheses in order."""

    def __init__(self, decoder: BlockingStream, resampler: Resampler | None = None) -> None:
        self._stream = decoder
        self._resampler = resampler or Resampler(SAMPLE_RATE)

    def feed(self, samples: ArrayLike) -> list[Hypothesis]:
        """Take any number of mono samples at the stream's rate, as floats or signed integers."""
        self._check_open()
        return self._stream.feed_samples(self._resampler.feed_samples(_convert_samples(samples)))

    def flush(self) -> list[Hypothesis]:
        """End the open utterance now."""
        self._check_open()
        return self._stream.flush_utterance()

    def finish(self) -> list[Hypothesis]:
        """End the stream."""
        remaining = self._resampler.flush_samples()
        return (
            self._stream.feed_samples(remaining) if len(remaining) else []
        ) + self._stream.finish_stream()

    def _check_open(self) -> None:
        if self._stream.stream.finished:
            raise ValueError("the stream is finished; open another with Recognizer.stream()")


def _to_tuple(texts: str | Iterable[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)


def _to_optional_path(path: str | os.PathLike[str] | None) -> Path | None:
    return None if path is None else Path(path)


def _resolve_file_argument(argument: FileOrText | None) -> FileOrText | None:
    """Among the recognizer's arguments, one line of text is always a file's name."""
    return Path(argument) if isinstance(argument, str) and "\n" not in argument else argument


def _convert_samples(samples: ArrayLike) -> Samples:
    array = np.asarray(samples)
    if array.dtype.kind not in "fi":
        raise AudioError("samples must be floats or signed integers; for bytes, use np.frombuffer")
    if array.ndim != 1:
        raise AudioError(f"samples must be mono, in one dimension, not shaped {array.shape}")
    if array.dtype.kind == "i":
        return np.asarray(array / 32768 / (65536 if array.dtype.itemsize == 4 else 1), np.float32)
    if not np.isfinite(array).all():
        raise AudioError("the samples include NaN or infinity")
    return np.asarray(
        np.clip(array.astype(np.float32), -_MAX_SAMPLE_MAGNITUDE, _MAX_SAMPLE_MAGNITUDE)
    )


def _open_source(
    audio: object, rate: int | None, track: int | None
) -> AbstractContextManager[_Source]:
    """Validate the arguments at once, and open a file only on entering."""
    check_track_number(track)
    if isinstance(audio, bytes | bytearray | memoryview):
        audio = io.BytesIO(audio)
    if isinstance(audio, str | os.PathLike) or hasattr(audio, "read"):
        if rate is not None:
            raise ValueError(f"a file says its own rate; leave rate out, or {_HEADERLESS_HINT}")
        return _open_file(cast(_File, audio), track)
    if track is not None:
        raise ValueError("only a file has tracks; with samples, leave track out")
    resampler = Resampler(SAMPLE_RATE if rate is None else rate)
    blocks = _resample_blocks(_iterate_sample_blocks(audio), resampler)
    return nullcontext((blocks, isinstance(audio, Sized)))


@contextmanager
def _open_file(file: _File, track: int | None) -> Iterator[_Source]:
    with open_audio(
        file,
        on_warning=lambda text: logger.warning("%s", text),
        track=track,
        headerless_hint=_HEADERLESS_HINT,
    ) as reader:
        yield reader.read_blocks(), reader.is_seekable


def _resample_blocks(blocks: Iterator[Samples], resampler: Resampler) -> Iterator[Samples]:
    yield from map(resampler.feed_samples, blocks)
    yield resampler.flush_samples()


def _iterate_sample_blocks(audio: object) -> Iterator[Samples]:
    if isinstance(audio, list | tuple) and audio and np.isscalar(audio[0]):
        yield _convert_samples(audio)
    elif isinstance(audio, Iterable) and not isinstance(audio, np.ndarray):
        yield from map(_convert_samples, audio)
    else:
        yield _convert_samples(np.asarray(audio))
