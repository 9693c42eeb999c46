"""The reference speaker of each recognized word, and the diarization accuracy against it."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein
from scipy.optimize import linear_sum_assignment

from kiku.decoder.hypothesis import Word
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.diarization import OnlineDiarizer, assign_offline_labels
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.speaker_clustering import (
    DEFAULT_CONFIG,
    DiarizationConfig,
    WordEmbeddings,
)
from kiku.decoder.pipeline.sync_runner import create_stream
from kiku.dsp.resampling import Samples
from kiku.training.fitting.corpus import CORPORA, Clip
from kiku.training.fitting.decoding import run_stream

CONVERSATION_SETS = ("calls", "interviews", "long", "meetings", "earnings", "long-meetings")
_TURN_STARTS_OF_LONG = {
    "1993-147965.2086-149214": (11, 41, 47, 66, 97, 148, 167, 192, 200, 246),
    "5142-36586.121-123859": (11, 48, 55, 107, 112, 173, 190, 210, 219),
    "7021-79759.121-123852": (8, 37, 41, 43, 55, 91, 99, 147, 203, 235),
}
"""`long` has no turns. These word indices are model-labelled, from the two books' styles."""


class Turn(NamedTuple):
    speaker: str
    words: list[str]
    span_s: tuple[float, float] | None = None


class Utterance(NamedTuple):
    words: tuple[Word, ...]
    embeddings: NDArray[np.float32]


class Conversation(NamedTuple):
    utterances: list[Utterance]
    reference: list[str]
    """The speaker of each word."""


def decode_utterances(samples: Samples, models: ModelSet, *, live: bool) -> list[Utterance]:
    """The embeddings depend on `live`, since a file is encoded in other windows than a stream."""
    stream = create_stream(models, StreamOptions(speakers="auto"), is_recording=not live)
    jobs = run_stream(stream, samples)
    finals = ((job.compute_final(), job) for job in jobs)
    return [
        Utterance(final.words, job.word_embeddings.embeddings)
        for final, job in finals
        if job.word_embeddings
    ]


def decode_conversation(clip: Clip, models: ModelSet, *, live: bool) -> Conversation:
    utterances = decode_utterances(clip.samples, models, live=live)
    words = [word for utterance in utterances for word in utterance.words]
    return Conversation(utterances, find_reference_speakers(clip, words))


def predict_labels(
    utterances: Sequence[Utterance],
    speakers: int | str,
    tuning: DiarizationConfig = DEFAULT_CONFIG,
    *,
    live: bool,
) -> list[int]:
    embedded = [WordEmbeddings(*utterance, tuning) for utterance in utterances]
    options = StreamOptions(speakers=speakers)
    if live:
        labels = list(map(OnlineDiarizer(options, tuning).assign_labels, embedded))
    else:
        labels = assign_offline_labels(embedded, options, tuning)
    return [label for each in labels for label in each]


def find_reference_speakers(clip: Clip, words: Sequence[Word]) -> list[str]:
    """Return each word's speaker, by the turns' times if known, and otherwise by text alignment."""
    turns = _read_turns(clip)
    if turns[0].span_s:
        return [min(turns, key=functools.partial(_rank_turn, word)).speaker for word in words]
    reference_words = [(word, turn.speaker) for turn in turns for word in turn.words]
    recognized, speakers = [_normalize_word(word.word) for word in words], []
    # The audio may be only the start of the recording, so try shorter prefixes of the text.
    texts = (
        [word for word, _ in reference_words[:end]] for end in range(len(reference_words), 0, -10)
    )
    text = min(texts, key=functools.partial(Levenshtein.distance, recognized))
    for step in Levenshtein.opcodes(recognized, text):
        count = step.src_end - step.src_start
        indices = np.linspace(step.dest_start, step.dest_end, count, endpoint=False).astype(int)
        speakers += [reference_words[min(index, len(reference_words) - 1)][1] for index in indices]
    return speakers


def mark_correct_labels(
    reference: Sequence[str], labels: Sequence[int | None]
) -> NDArray[np.bool_]:
    """Return which `labels` are correct, under the best one-to-one mapping to speakers."""
    speaker_ids = np.unique(reference, return_inverse=True)[1]
    predicted = np.array(labels, int)
    counts = np.zeros((predicted.max() + 1, speaker_ids.max() + 1))
    np.add.at(counts, (predicted, speaker_ids), 1)
    mapping = np.full(len(counts), -1)
    rows, columns = linear_sum_assignment(counts, maximize=True)
    mapping[rows] = columns
    return np.asarray(mapping[predicted] == speaker_ids)


def _read_turns(clip: Clip) -> list[Turn]:
    if clip.set == "long":
        parts = np.split(clip.text.split(), _TURN_STARTS_OF_LONG[clip.id])
        return [
            Turn("AB"[index % 2], [*map(_normalize_word, part)]) for index, part in enumerate(parts)
        ]
    rows = map(str.split, (CORPORA / clip.set / "turns").read_text().splitlines())
    return [
        Turn(
            speaker,
            [*map(_normalize_word, words)],
            None if start == "-" else (float(start), float(end)),
        )
        for recording, speaker, start, end, *words in rows
        if recording == clip.id
    ]


def _rank_turn(word: Word, turn: Turn) -> tuple[float, bool, float]:
    """Return a sort key for `turn`.

    In overlap, the turn with the word wins, then the longer one.
    """
    assert turn.span_s
    (start, end), middle = turn.span_s, (word.start + word.end) / 2
    return (
        max(start - middle, middle - end, 0),
        _normalize_word(word.word) not in turn.words,
        start - end,
    )


def _normalize_word(word: str) -> str:
    return re.sub(r"\W", "", word.lower()).replace("okay", "ok")
