"""Forced alignment: finds the time of each word of a known text.

The recording is transcribed in blocks, and an edit-distance alignment assigns the text's words to
the blocks. Each block is then searched for its own words, so an error stays in its block.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein

from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.interface import AlignedWord, ForcedAlignment
from kiku.decoder.models.parakeet.chunked_encoder import encode_isolated
from kiku.decoder.models.parakeet.config import PARTIAL_BEAM, SENTENCE_BEAM
from kiku.decoder.models.parakeet.detokenize import detokenize_words
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.grammar.lexicon import (
    Arcs,
    add_number_arcs,
    generate_spellings,
    select_filler_spellings,
)
from kiku.decoder.models.parakeet.grammar.word_graph import DecodedText, WordGraph
from kiku.decoder.models.parakeet.language_id import identify_language
from kiku.decoder.models.parakeet.loaded_network import FRAME_SAMPLES, Parakeet
from kiku.decoder.models.parakeet.scorers import LanguageScorers, ScorerFactory
from kiku.decoder.search.transducer.characters import normalize_unspaced
from kiku.decoder.search.transducer.search import Path
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_MIN_BLOCK_FRAMES, _MAX_BLOCK_FRAMES, _PAUSE_FRAMES = 125, 250, 3  # in frames
_MAX_LETTERS_PER_SECOND = 40
_MAX_WORDS_PER_BLOCK = 200
_MIN_SIMILARITY = 0.5
_MIN_WORD_S = 0.01
_LANGUAGE_ID_WORD_COUNT = 200


class _Block(NamedTuple):
    output: EncoderOutput
    start_s: float
    end_s: float

    def create_timed_words(self, path: Path) -> list[Word]:
        words = detokenize_words(self.output.network, path.emissions)
        return self.output.create_words(words, [1.0] * len(words))


def align_text(
    network: Parakeet,
    scorer_factory: ScorerFactory,
    language: str | None,
    samples: Samples,
    words: Sequence[str],
    advance: Callable[[float], None],
) -> ForcedAlignment:
    """Align `words` with `samples`, or raise `ModelError`.

    `advance` receives the seconds of each encoded block.
    """
    language = language or identify_language(
        network.tokenize_text(" ".join(words[:_LANGUAGE_ID_WORD_COUNT]))
    )
    language_scorers, duration_s = (
        scorer_factory.get_language_scorers(language),
        len(samples) / SAMPLE_RATE,
    )
    spellings = {
        word: _require_spellings(word, language_scorers, scorer_factory)
        for word in dict.fromkeys(words)
    }
    letters = [normalize_unspaced(word) or spellings[word][0] for word in words]
    if sum(map(len, letters)) > _MAX_LETTERS_PER_SECOND * duration_s:
        raise ModelError("the text does not fit the audio: it is too long, or of another recording")
    blocks, recognized = [], []
    for start, end in _split_blocks(samples):
        output = encode_isolated(network, samples[start:end], start / SAMPLE_RATE)
        blocks.append(_Block(output, start / SAMPLE_RATE, end / SAMPLE_RATE))
        recognized += blocks[-1].create_timed_words(
            output.run_search(language_scorers.scorers, PARTIAL_BEAM).get_final_paths()[0]
        )
        advance((end - start) / SAMPLE_RATE)
    times, similarity = _estimate_times(letters, recognized, duration_s)
    edges = np.searchsorted(times.mean(axis=1), [block.start_s for block in blocks]).tolist()
    for block, first, end in zip(blocks, edges, [*edges[1:], len(words)], strict=True):
        if 0 < end - first <= _MAX_WORDS_PER_BLOCK:
            if aligned_words := _align_block(
                block, words[first:end], spellings, language_scorers, scorer_factory
            ):
                times[first:end] = [(word.start, word.end) for word in aligned_words]
            times[first:end] = times[first:end].clip(block.start_s, block.end_s)
    aligned = map(AlignedWord, words, *_make_monotonic(times, duration_s).T.tolist(), strict=True)
    return ForcedAlignment(list(aligned), similarity < _MIN_SIMILARITY)


def _require_spellings(
    word: str, language_scorers: LanguageScorers, scorer_factory: ScorerFactory
) -> list[str]:
    spellings = generate_spellings(
        word,
        (),
        language_scorers.language_model,
        language_scorers.language,
        scorer_factory.alphabet,
    )
    if not spellings:
        raise ModelError(f"the model has no way to say {word!r:.60}; write it out as it is said")
    return spellings


def _split_blocks(samples: Samples) -> Iterator[tuple[int, int]]:
    """Yield the sample range of each block, which ends at its energy minimum."""
    start = 0
    while len(samples) - start > (_MAX_BLOCK_FRAMES + _MIN_BLOCK_FRAMES // 2) * FRAME_SAMPLES:
        frames = samples[start:][: _MAX_BLOCK_FRAMES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
        power = np.convolve(np.square(frames).sum(axis=1), np.ones(_PAUSE_FRAMES), "valid")
        length = _MIN_BLOCK_FRAMES + int(power[_MIN_BLOCK_FRAMES:].argmin()) + _PAUSE_FRAMES // 2
        yield start, (start := start + length * FRAME_SAMPLES)
    yield start, len(samples)


def _estimate_times(
    letters: Sequence[str], recognized: Sequence[Word], duration_s: float
) -> tuple[NDArray[np.float64], float]:
    """Return each word's start and end, from the characters that match those of `recognized`,
    and the fraction of matching characters."""
    reference, hypothesis = "".join(letters), DecodedText([word.word for word in recognized])
    middles = [
        word.start + (word.end - word.start) * (n + 0.5) / (end - start)
        for word, (start, end) in zip(recognized, itertools.pairwise(hypothesis.edges), strict=True)
        for n in range(end - start)
    ]
    indices, seconds = [-0.5], [0.0]
    for run in Levenshtein.opcodes(reference, hypothesis.letters):
        if run.tag == "equal":
            indices += [index + 0.5 for index in range(run.src_start, run.src_end)]
            seconds += middles[run.dest_start : run.dest_end]
    edges = np.cumsum([0, *map(len, letters)])
    ends = np.column_stack([edges[:-1] + 0.5, edges[1:] - 0.5])
    times = np.interp(ends, [*indices, len(reference) + 0.5], [*seconds, duration_s])
    return np.asarray(times), (len(indices) - 1) / max(len(reference), len(hypothesis.letters))


def _align_block(
    block: _Block,
    words: Sequence[str],
    word_spellings: dict[str, list[str]],
    language_scorers: LanguageScorers,
    scorer_factory: ScorerFactory,
) -> list[Word]:
    """Return `words` with their times in `block`, or an empty list if the search finds no path."""
    arcs: Arcs = [{word.lower(): [index + 1]} for index, word in enumerate(words)] + [{}]
    spellings = {word.lower(): [*word_spellings[word]] for word in words}
    add_number_arcs(arcs, spellings, language_scorers.language)
    text = WordGraph(
        arcs, [len(words)], spellings, select_filler_spellings(language_scorers.fillers, len(arcs))
    )
    search = block.output.run_search(scorer_factory.unspaced._replace(fsa=text.fsa), SENTENCE_BEAM)
    for path in search.get_final_paths(SENTENCE_BEAM.max_active_paths):
        timed = block.create_timed_words(path)
        decoded = DecodedText([word.word for word in timed])
        if parse := text.parse_sentence(decoded):
            return [word for word in decoded.create_timed_words(parse, timed) if not word.filler]
    return []


def _make_monotonic(times: NDArray[np.float64], duration_s: float) -> NDArray[np.float64]:
    """Adjust `times` so that no word is empty, overlaps another, or ends after `duration_s`."""
    min_times = (np.arange(times.size) + 1) // 2 * _MIN_WORD_S
    offsets = np.maximum.accumulate(times.ravel() - min_times).clip(0, duration_s - min_times[-1])
    return np.asarray((offsets + min_times).round(3).clip(0, duration_s).reshape(times.shape))
