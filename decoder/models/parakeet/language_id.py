"""Identifies the language of Parakeet's tokens, from how often each language uses each token.

Parakeet has no language input or output. `languages.npz` holds log P(token | language);
`kiku.training.fitting.token_languages` fits it, and names its sources and their licenses.
`unknown_language.npz` holds a linear probe on the encoder's output, which detects other languages;
`kiku.training.fitting.unknown_language` fits it.
"""

import enum
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.linear_model import load_linear_model
from kiku.decoder.models.parakeet.confidence import FITTED_PATH
from kiku.decoder.models.parakeet.detokenize import PathWord
from kiku.dsp.logistic import compute_log_odds, compute_probability

TABLE_PATH = Path(__file__).with_name("languages.npz")
PROBE_PATH = Path(__file__).with_name("unknown_language.npz")
VOCABULARY_SIZE = 8192
_FORMAT = 1
_STEPS_PER_NAT = 8  # a byte then holds -log P down to 32 nats

_PRIOR_WEIGHTS = {"en": 600} | dict.fromkeys(("de", "es", "fr", "it", "pl", "pt", "ru"), 5)
"""For a stream's first utterance. Each other language has 1."""
_SWITCH_PROBABILITY = 0.03
"""The probability that an utterance's language is redrawn from the prior."""
_MAX_WORD_RELIABILITY = 0.8
"""The probability that a word is in its sentence's language, and not a loanword or a name."""
_SHARED_WORD_FRACTION = 0.5
"""Of the other words, the part that comes from a language with the same script."""
_CERTAIN_PROBABILITY = 0.8
_UNKNOWN_PRIORS = 0.03, 0.8
"""That an utterance is in a language that Parakeet lacks, if the previous one was not, or was."""
_INITIAL_UNKNOWN_LOG_ODDS = -1.0
_KNOWN_RUN_PENALTIES = (3, 12), (0.0, 1.5)
"""Values of `known_count`, and what each subtracts from the log odds. In a long conversation in a
known language, undecoded speech is mostly laughter or mumbling."""
_MIN_JUDGED_FRAMES = 10
"""Less speech than this is in an unknown language only if the utterance before it was."""
_MAX_FRAMES_PER_TOKEN = 7
"""Speech with fewer tokens is mostly undecoded, which the classifier was not fitted on."""
_UNDECODED_LOG_ODDS = (15, 30), (1.0, 2.3)
"""Numbers of frames of such speech, and the minimum log odds for each."""
_CODE_SWITCH_COST = 5.0
"""In nats, for a change of language between two words."""

_TOLERANCE_NATS = 3.0
"""A token may be this much likelier in another language without a penalty."""
_AVERAGE_LOG_PROB = -9.0
"""A token that is at least this frequent in the language has no penalty."""
_MAX_PENALTY = 6.0
_LATIN_PENALTY = 8.0
"""For Latin letters in a language of another script, where they spell some names."""


class Script(enum.IntEnum):
    NONE = 0
    """Digits, punctuation and control tokens, which favor no language."""
    LATIN = 1
    CYRILLIC = 2
    GREEK = 3


@dataclass(frozen=True)
class TokenTable:
    languages: tuple[str, ...]
    log_probs: NDArray[np.float32]
    """(languages, tokens); 0 for a token without letters."""
    scripts: NDArray[np.uint8]
    starts_word: NDArray[np.bool_]
    has_capital: NDArray[np.bool_]

    def get_script(self, row: int) -> Script:
        """Return the script of the most frequent token of the language in `row`."""
        lettered = np.flatnonzero(self.scripts)
        return Script(self.scripts[lettered[self.log_probs[row, lettered].argmax()]])

    @functools.cached_property
    def shares_script(self) -> NDArray[np.bool_]:
        """(languages, languages)."""
        scripts = np.array([self.get_script(row) for row in range(len(self.languages))])
        return np.asarray(scripts[:, None] == scripts)

    def save_file(self, path: Path) -> None:
        np.savez_compressed(
            path,
            format=_FORMAT,
            languages=self.languages,
            costs=np.rint(-self.log_probs * _STEPS_PER_NAT).clip(0, 255).astype(np.uint8),
            scripts=self.scripts,
            starts_word=self.starts_word,
            has_capital=self.has_capital,
        )

    @classmethod
    def load_file(cls, path: Path) -> TokenTable:
        with np.load(path) as stored:
            if stored["format"] != _FORMAT:
                raise ValueError(f"{path} has format {stored['format']}, not {_FORMAT}")
            return cls(
                tuple(stored["languages"].tolist()),
                stored["costs"].astype(np.float32) / -_STEPS_PER_NAT,
                stored["scripts"],
                stored["starts_word"],
                stored["has_capital"],
            )


@functools.cache
def _load_table() -> TokenTable:
    return TokenTable.load_file(TABLE_PATH)


def _get_log_prior() -> NDArray[np.float64]:
    weights = np.array([_PRIOR_WEIGHTS.get(code, 1) for code in _load_table().languages])
    return np.asarray(np.log(weights / weights.sum()))


@dataclass(frozen=True, eq=False)
class LanguageTracker:
    """An immutable posterior over the languages. No other component chooses a language."""

    log_posterior: NDArray[np.float64] = field(default_factory=_get_log_prior)
    """Given that the language is one of Parakeet's."""
    unknown_log_odds: float = _INITIAL_UNKNOWN_LOG_ODDS
    """That the latest speech is in none of them."""
    known_count: int = 0
    """The utterances so far that were in one of them. Each other utterance halves it."""

    @property
    def is_unknown(self) -> bool:
        return self.unknown_log_odds > 0

    @property
    def language(self) -> str:
        return _load_table().languages[int(self.log_posterior.argmax())]

    def is_certain(self, language: str) -> bool:
        log_prob = self.log_posterior[_load_table().languages.index(language)]
        return bool(np.exp(log_prob) >= _CERTAIN_PROBABILITY)

    def select_language(self, tokens: Sequence[int]) -> str:
        """Return the likeliest language that is written in the script of most `tokens`."""
        table = _load_table()
        counts = np.bincount(table.scripts[list(tokens)], minlength=len(Script))
        counts[Script.NONE] = 0
        rows = sorted(range(len(table.languages)), key=lambda row: -self.log_posterior[row])
        return table.languages[
            next(row for row in rows if counts[table.get_script(row)] == counts.max())
        ]

    def observe_words(self, words: Sequence[tuple[NDArray[np.int32], float]]) -> LanguageTracker:
        """Return the posterior after `words`, each given as its tokens and its log probability.

        A misrecognized word, a loanword or a name is no evidence of its sentence's language, which
        bounds each word's weight. Languages with one script share many such words, so the bound is
        tighter between them. Capitalized words after the first are skipped as names.
        """
        table, log_posterior = _load_table(), self.log_posterior.copy()
        for index, (tokens, log_prob) in enumerate(words):
            if index == 0 or not table.has_capital[tokens].any():
                native = table.log_probs[:, tokens].sum(axis=1, dtype=np.float64)
                ratios = np.exp(native - np.logaddexp.reduce(native)) * len(native)
                reliability = _MAX_WORD_RELIABILITY * np.exp(log_prob)
                script_means = (table.shares_script * ratios).sum(1) / table.shares_script.sum(1)
                shared = np.maximum(_SHARED_WORD_FRACTION * script_means, 1)
                log_posterior += np.log(reliability * ratios + (1 - reliability) * shared)
        return replace(self, log_posterior=log_posterior - np.logaddexp.reduce(log_posterior))

    def observe_unknown_features(self, features: Mapping[str, float]) -> LanguageTracker:
        """Return the state after an utterance with these `get_unknown_language_features`."""
        score = float(load_linear_model(FITTED_PATH, "unknown_language").compute_score(features))
        token_count, frame_count = np.expm1([features["log_tokens"], features["log_speech_frames"]])
        if frame_count > _MAX_FRAMES_PER_TOKEN * (token_count + 2):
            score = max(score, float(np.interp(frame_count, *_UNDECODED_LOG_ODDS)))
        if frame_count < _MIN_JUDGED_FRAMES:
            score = min(score, _INITIAL_UNKNOWN_LOG_ODDS)
        # The classifier's bias includes the prior of a stream's first utterance.
        priors = np.interp(
            compute_probability([_INITIAL_UNKNOWN_LOG_ODDS, self.unknown_log_odds]),
            (0, 1),
            _UNKNOWN_PRIORS,
        )
        score += float(np.diff(compute_log_odds(priors))[0])
        score -= float(np.interp(self.known_count, *_KNOWN_RUN_PENALTIES))
        known_count = self.known_count // 2 if score > 0 else self.known_count + 1
        return replace(self, unknown_log_odds=score, known_count=known_count)

    def start_utterance(self) -> LanguageTracker:
        kept = self.log_posterior + np.log1p(-_SWITCH_PROBABILITY)
        redrawn = _get_log_prior() + np.log(_SWITCH_PROBABILITY)
        return replace(self, log_posterior=np.logaddexp(kept, redrawn))


def identify_language(tokens: Sequence[int]) -> str:
    """Return the language of a written text, such as a grammar."""
    array = np.array(tokens, np.int32)
    words = np.split(array, np.flatnonzero(_load_table().starts_word[array][1:]) + 1)
    return LanguageTracker().observe_words([(word, 0.0) for word in words]).select_language(tokens)


def pool_speech_frames(frames: NDArray[Any]) -> NDArray[np.float32]:
    """Return the probe's input: the mean unit vector of the encoded speech frames, and then 1."""
    encoded = frames["encoded"][frames["speech_log_odds"] > 0]
    directions = encoded / np.linalg.norm(encoded, axis=1, keepdims=True)
    return np.append(directions.sum(axis=0) / max(len(encoded), 1), np.float32(1))


@functools.cache
def _load_probe() -> NDArray[np.float32]:
    with np.load(PROBE_PATH) as stored:
        return np.asarray(stored["weights"])


def get_unknown_language_features(
    frames: NDArray[Any], words: Sequence[PathWord], tokens: Sequence[NDArray[np.int32]]
) -> dict[str, float]:
    """Speech in a language that Parakeet lacks gets tokens with low probabilities, which fit no
    one language. The probe also detects it where they are fluent. `tokens` has those of each of
    `words`."""
    speech_count = np.count_nonzero(frames["speech_log_odds"] > 0)
    probabilities = np.exp([log_prob for word in words for log_prob in word.log_probs])
    return {
        "log_speech_frames": np.log1p(speech_count),
        "log_tokens": np.log1p(len(probabilities)),
        "log_expected_right": np.log1p(probabilities.sum()),
        "log_confident": np.log1p(np.sum(probabilities**8)),
        "language_mismatch": _compute_language_mismatch(tokens),
        "probe_score": float((pool_speech_frames(frames) * _load_probe()).sum()),
    }


def _compute_language_mismatch(words: Sequence[NDArray[np.int32]]) -> float:
    """Return the nats per token by which the best sequence of word languages is less likely than
    each token's own likeliest language."""
    table = _load_table()
    costs = np.zeros(len(table.languages))
    for tokens in words:
        log_probs = table.log_probs[:, tokens]
        costs = np.minimum(costs, costs.min() + _CODE_SWITCH_COST)
        costs += (log_probs.max(axis=0) - log_probs).sum(axis=1)
    return float(costs.min() / (sum(map(len, words)) + 2))


def compute_token_bias(language: str) -> NDArray[np.float32]:
    """Return the score that constrains each token to `language`, in nats.

    It is at most 0, and -inf for a script that the language never uses.
    """
    table = _load_table()
    row = table.languages.index(language)
    log_probs, script = table.log_probs[row], table.get_script(row)
    penalty = np.clip(
        0.5 * (table.log_probs.max(axis=0) - log_probs - _TOLERANCE_NATS), 0, _MAX_PENALTY
    )
    penalty[log_probs >= _AVERAGE_LOG_PROB] = 0
    penalty[(table.scripts != Script.NONE) & (table.scripts != script)] = np.inf
    if script != Script.LATIN:
        penalty[table.scripts == Script.LATIN] = _LATIN_PENALTY
    bias: NDArray[np.float32] = 0 - penalty
    return bias
