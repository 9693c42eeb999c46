"""Learns an accent from transcribed speech."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from kiku.decoder.custom.pronunciations import TEXT_UNITS, Variant
from kiku.decoder.models.parakeet.chunked_encoder import encode_isolated
from kiku.decoder.models.parakeet.detokenize import detokenize_words
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.hotwords.accent import compute_lm_gain, get_word_key
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.decoder.text.languages import ENGLISH
from kiku.training.data_directory import Utterance
from kiku.training.ngrams.prose import split_sentences
from kiku.training.pronunciations.learning import (
    CONFUSION_MARGIN,
    MAX_PENALTY,
    LearnedWord,
    LearningOptions,
)
from kiku.training.pronunciations.selection import CandidateScores, Floats, select_candidates
from kiku.training.pronunciations.teaching import Warn, read_utterance
from kiku.training.pronunciations.transducer.likelihoods import compute_log_likelihoods

_MIN_SIMILARITY = 0.3  # of the characters; below it the transcript is for other audio
_PROMPT_LENGTH = 4
_MAX_TOKENS = 40  # scored for each word, misrecognized ones first
_DISCOUNT = 0.7  # of each variant's count, since most singletons never recur
_PSEUDO_COUNT = 3.0  # a pseudo-count of correct recognitions for each word
_MIN_COST = 0.5


class WordToken(NamedTuple):
    """One spoken instance of a word."""

    word: str
    output: EncoderOutput
    recognized: Sequence[str]
    """The recognized words of its whole utterance."""
    word_index: int

    @property
    def observed(self) -> str:
        return self.recognized[self.word_index]


def extract_tokens(model: ParakeetModel, utterance: Utterance, warn: Warn) -> list[WordToken]:
    """Return the word tokens, or warn and return none if it is unusable. Raises `AudioError`."""
    language_scorers = model.text.get_language_scorers(model.text.language or ENGLISH)
    words = [
        w
        for line in split_sentences(utterance.text, language_scorers.fillers.__contains__)
        for w in line
    ]
    if not words or (samples := read_utterance(utterance, warn)) is None:
        return []
    output = encode_isolated(model.network, samples)
    path = output.run_search(language_scorers.scorers, model.text.beam).get_final_paths()[0]
    decoded = detokenize_words(model.network, path.emissions)
    ends = [*(word.frame for word in decoded[1:]), len(output.frames)]
    spoken = [n for n, word in enumerate(decoded) if word.key not in language_scorers.fillers]
    recognized = [get_word_key(decoded[n].text) for n in spoken]
    if Levenshtein.normalized_similarity(" ".join(words), " ".join(recognized)) < _MIN_SIMILARITY:
        warn(f"{utterance.id} is left out: its transcript does not fit its audio")
        return []
    tokens = []
    for run in Levenshtein.opcodes(words, recognized):
        indices = range(run.dest_start, run.dest_end)
        for word, index in zip(words[run.src_start : run.src_end], indices, strict=False):
            decoded_word = decoded[spoken[index]]
            frames = output.frames[
                decoded_word.frame : max(ends[spoken[index]], decoded_word.last_frame + 1)
            ]
            prompt = path.token_ids[: decoded_word.first_token][-_PROMPT_LENGTH:]
            if recognized[index].replace("'", "").isalpha():
                cropped = output._replace(frames=frames, prompt=prompt)
                tokens.append(WordToken(word, cropped, recognized, index))
    return tokens


class _Cluster(NamedTuple):
    token_count: int
    counts: Counter[str]
    """How often the word was recognized as each candidate."""
    costs: list[float]
    scores: CandidateScores
    confused_words: list[str]
    """The word of each neighbor."""


class AccentLearner:
    """Scores the tokens once."""

    def __init__(self, model: ParakeetModel, tokens: Sequence[WordToken]) -> None:
        self._scorer_factory = model.text.scorer_factory
        self._trigram = model.text.get_language_scorers(
            model.text.language or ENGLISH
        ).language_model
        self._by_observed: defaultdict[str, list[WordToken]] = defaultdict(list)
        by_word = defaultdict(list)
        for token in tokens:
            by_word[token.word].append(token)
            self._by_observed[token.observed].append(token)
        self._clusters = {
            word: self._build_cluster(word, word_tokens)
            for word, word_tokens in by_word.items()
            if any(token.observed != word for token in word_tokens)
        }

    def learn_variants(self, *, recluster: bool = True) -> list[LearnedWord]:
        """Return a result for each word that was ever misrecognized, most frequent first."""
        options, learned_words = LearningOptions(), []
        for word, (token_count, counts, costs, scores, confused_words) in self._clusters.items():
            observed, penalties = list(counts), scores.penalties
            chosen = select_candidates(scores, options.max_variants, 0.0)
            kept = select_candidates(
                scores, options.max_variants, options.penalty_weight * recluster
            )
            variants = {
                Variant(TEXT_UNITS, word, observed[m], costs[m]): counts[observed[m]] for m in kept
            }
            removed = [m for m in chosen if m not in kept and penalties[:, m].any()]
            dropped = {observed[m]: confused_words[penalties[:, m].argmax()] for m in removed}
            learned_words.append(LearnedWord(word, token_count, variants, dropped))
        return sorted(
            learned_words, key=lambda learned_word: (-learned_word.token_count, learned_word.word)
        )

    def _build_cluster(self, word: str, tokens: list[WordToken]) -> _Cluster:
        counts = Counter(token.observed for token in tokens if token.observed != word)
        total = len(tokens) + _PSEUDO_COUNT
        log_ratios = (math.log(total / (count - _DISCOUNT)) for count in counts.values())
        costs = [round(max(log_ratio, _MIN_COST), 1) for log_ratio in log_ratios]
        scored = sorted(tokens, key=lambda token: token.observed == word)[:_MAX_TOKENS]
        table = compute_log_likelihoods(
            self._scorer_factory, [token.output for token in scored], [word, *counts]
        )
        baseline, candidates = table[:, 0], table[:, 1:]
        # A candidate fits the token that it came from by construction.
        sources = {token.observed: row for row, token in enumerate(scored)}
        for column, observed in enumerate(counts):
            if (row := sources.get(observed)) is not None:
                gain = candidates[row, column] - baseline[row]
                candidates[row, column] = baseline[row] + LearningOptions.source_weight * gain
        confused_words, penalties = self._compute_penalties(
            word, dict(zip(counts, costs, strict=True))
        )
        return _Cluster(
            len(tokens),
            counts,
            costs,
            CandidateScores(baseline, candidates, penalties),
            confused_words,
        )

    def _compute_penalties(self, word: str, costs: dict[str, float]) -> tuple[list[str], Floats]:
        """Penalize candidates that would replace a correctly recognized word, or nearly would."""
        confused_words, penalties = [], []
        for column, (observed, cost) in enumerate(costs.items()):
            for token in self._by_observed[observed]:
                if token.word == observed:
                    margin = (
                        compute_lm_gain(self._trigram, token.recognized, token.word_index, word)
                        - cost
                        + CONFUSION_MARGIN
                    )
                    if margin > 0:
                        confused_words.append(observed)
                        penalties.append(np.eye(len(costs))[column] * min(margin, MAX_PENALTY))
        return confused_words, np.reshape(penalties, (-1, len(costs)))
