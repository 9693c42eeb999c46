"""Forced alignment: the timestamps of a transcript's words and, with a trained HMM, its phones."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from kiku.decoder.errors import ModelError
from kiku.decoder.models.framewise.acoustic import AdaptiveModel
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.interface import AlignedWord, ForcedAlignment, Phone
from kiku.decoder.search.viterbi.network import Label, Scores
from kiku.decoder.search.viterbi.search import PathWord, Search
from kiku.decoder.search.viterbi.topology import Spelling, WordArc
from kiku.decoder.text.hotword_forms import verbalize_hotword
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_BLOCK_SAMPLES = 20 * SAMPLE_RATE
_CONTEXT_SAMPLES = 2 * SAMPLE_RATE
_BEAM = 300.0  # wide enough to keep a word that has no acoustic evidence
_MAX_ACTIVE_PATHS = 1024
_MIN_MEAN_CONFIDENCE = 0.35
_DEFAULT_LM_LOG_PROB = -5.0

Alignment = tuple[list[PathWord], list[tuple[Phone, ...]]]
"""The words, and the phones of each. Both are empty if no path matches the frames."""
AlignScores = Callable[[FirstPass, Scores, Sequence[str], list[list[Spelling]]], Alignment]


def align_text(
    first_pass: FirstPass,
    samples: Samples,
    words: Sequence[str],
    advance: Callable[[float], None],
    align_scores: AlignScores,
) -> ForcedAlignment:
    """Align `words` to `samples`, or raise `ModelError`.

    `advance` is called with the duration in seconds of each scored block.
    """
    pronunciations_by_word = {
        word: _get_pronunciations(first_pass, word) for word in dict.fromkeys(words)
    }
    pronunciations = [pronunciations_by_word[word] for word in words]
    scores = _score_in_blocks(first_pass, samples, advance)
    path_words, phones = align_scores(first_pass, scores, words, pronunciations)
    if not path_words:
        raise ModelError("the text does not fit the audio: it is too long, or of another recording")
    timed_words = first_pass.build_timed_words(
        [w._replace(lm_log_prob=_DEFAULT_LM_LOG_PROB) for w in path_words], 0.0
    )
    duration = len(samples) / SAMPLE_RATE
    aligned = [
        AlignedWord(word.word, word.start, min(word.end, duration), word_phones)
        for word, word_phones in zip(timed_words, phones, strict=True)
    ]
    return ForcedAlignment(
        aligned, bool(np.mean([w.confidence for w in timed_words]) < _MIN_MEAN_CONFIDENCE)
    )


def _get_pronunciations(first_pass: FirstPass, word: str) -> list[Spelling]:
    pronunciations = first_pass.get_spellings(word) or [
        pronunciation
        for form in verbalize_hotword(word)
        for pronunciation in first_pass.get_spellings(form)
    ]
    if not pronunciations:
        raise ModelError(f"the model has no pronunciation for {word!r:.60}; write its spoken form")
    return list(dict.fromkeys(pronunciations))


def _score_in_blocks(
    first_pass: FirstPass, samples: Samples, advance: Callable[[float], None]
) -> Scores:
    """Return frame scores, computed in blocks because attention memory is quadratic in length."""
    acoustic, blocks = first_pass.acoustic, []
    frame_samples = acoustic.frame_samples
    if len(samples) < frame_samples:
        samples = np.zeros(frame_samples, np.float32)
    for start in range(0, len(samples), _BLOCK_SAMPLES):
        left_context = min(start, _CONTEXT_SAMPLES)
        window = samples[start - left_context : start + _BLOCK_SAMPLES + _CONTEXT_SAMPLES]
        blocks.append(
            acoustic.score_utterance(window)[
                left_context // frame_samples : (left_context + _BLOCK_SAMPLES) // frame_samples
            ]
        )
        if isinstance(acoustic, AdaptiveModel):
            acoustic = acoustic.adapt_to(window)
        advance(min(_BLOCK_SAMPLES, len(samples) - start) / SAMPLE_RATE)
    return np.concatenate(blocks)


def align_words(
    first_pass: FirstPass,
    scores: Scores,
    words: Sequence[str],
    pronunciations: list[list[Spelling]],
) -> Alignment:
    arcs = [
        WordArc(n, n + 1, pronunciation, n)
        for n, word_pronunciations in enumerate(pronunciations)
        for pronunciation in word_pronunciations
    ]
    graph = first_pass.build_word_graph(arcs, list(map(Label, words)), len(words) + 1, [len(words)])
    options = dataclasses.replace(
        first_pass.options,
        max_active_paths=_MAX_ACTIVE_PATHS,
        beam=_BEAM,
        blank_skip_threshold=np.inf,
    )
    search = Search(graph, options)
    search.decode_frames(scores)
    path_words = [
        word for path in search.get_final_paths() for word in path.words if not word.filler
    ]
    return path_words, [()] * len(path_words)
