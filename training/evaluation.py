"""Scores a recognizer on the utterances of a data directory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.sync_runner import transcribe_blocks
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import Utterance
from kiku.training.scoring import ErrorCounts, count_errors, normalize_english


@dataclass(frozen=True, slots=True)
class UtteranceResult:
    utterance: Utterance
    hypothesis: str
    counts: ErrorCounts


def score_utterance(
    models: ModelSet,
    utterance: Utterance,
    on_warning: Callable[[str], None],
    tokenize: Callable[[str], list[str]] = normalize_english,
) -> UtteranceResult:
    """Recognize `utterance` as a separate stream, endpointing included, and count its errors."""
    with open_audio(utterance.path, on_warning=on_warning) as audio:
        finals = transcribe_blocks(
            models,
            StreamOptions(),
            crop_to_utterance(audio.read_blocks(), utterance),
            is_recording=True,
        )
        hypothesis = " ".join(final.text for final in finals if final.text)
    return UtteranceResult(
        utterance, hypothesis, count_errors(utterance.text, hypothesis, tokenize)
    )


def crop_to_utterance(blocks: Iterable[Samples], utterance: Utterance) -> Iterator[Samples]:
    """Yield the samples of `blocks` between the utterance's `start_s` and `end_s`."""
    first = round(utterance.start_s * SAMPLE_RATE)
    stop = None if utterance.end_s is None else round(utterance.end_s * SAMPLE_RATE)
    position = 0
    for block in blocks:
        part = block[max(first - position, 0) : None if stop is None else stop - position]
        position += len(block)
        if len(part):
            yield part
        if stop is not None and position >= stop:
            return
    if first and position <= first:
        raise AudioError(f"{utterance.path} ends before the segment {utterance.id!r} starts")
