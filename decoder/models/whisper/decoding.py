"""The decoding steps that partials and finals share."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.whisper.energy_spans import compute_frame_levels
from kiku.decoder.models.whisper.hotwords import WhisperHotwords
from kiku.decoder.models.whisper.network import FRAME_SAMPLES, TokenScorer, Whisper
from kiku.decoder.models.whisper.search import TokenHypothesis
from kiku.decoder.models.whisper.timestamps import find_token_boundaries, trim_silence
from kiku.decoder.models.whisper.vocabulary import Tokens
from kiku.decoder.models.whisper.words import TokenWord, decode_characters, split_words
from kiku.dsp.resampling import SAMPLE_RATE

# Without a prompt, Whisper usually omits punctuation in these languages.
_STYLE_PROMPTS = {"ja": "はい、日本語の文です。", "zh": "这是一段普通话，用简体字写。"}
_MIN_SPEECH_LOG_ODDS, _NLL_WEIGHT = -2.5, 2.0
_LANGUAGE_WEIGHT = 0.5
"""With no usable no-speech token. Below 1, since speech may be taken for a related language."""


@dataclass(frozen=True)
class Task:
    whisper: Whisper
    language: str | None = None
    """None identifies the language of each utterance."""
    hotwords: WhisperHotwords | None = None
    is_language_identified: bool = False
    """Whether `language` was selected by its text, so that its token may be unlikely in speech."""


class UtteranceDecoder:
    def __init__(self, task: Task, token_scorer: TokenScorer, starts_sentence: bool) -> None:
        self._task, self.token_scorer = task, token_scorer
        self._levels = compute_frame_levels(token_scorer.samples, FRAME_SAMPLES)
        vocabulary, first_log_probs = task.whisper.vocabulary, token_scorer.first_log_probs
        languages = vocabulary.languages
        likeliest = max(languages, key=lambda code: first_log_probs[languages[code]])
        self.language = task.language or likeliest
        judged = likeliest if task.is_language_identified else self.language
        self._speech_log_odds = float(first_log_probs[languages[judged]])
        if task.whisper.variant.detects_speech:
            self._speech_log_odds -= float(first_log_probs[vocabulary.no_speech])
        else:
            self._speech_log_odds *= _LANGUAGE_WEIGHT
        prompt = task.hotwords.prompt if task.hotwords else ()
        # Mid-sentence, this prompt would make it skip to the next sentence.
        if starts_sentence:
            prompt += vocabulary.encode_text(_STYLE_PROMPTS.get(self.language, ""))
        self.prefix = vocabulary.build_prefix(self.language, prompt)

    @property
    def may_be_speech(self) -> bool:
        return self._speech_log_odds > _MIN_SPEECH_LOG_ODDS

    def is_speech(self, hypothesis: TokenHypothesis) -> bool:
        """Return False for noise, where the language token and the text have low probability."""
        mean_nll = -float(np.mean(hypothesis.log_probs)) if hypothesis.tokens else math.inf
        return self._speech_log_odds - _NLL_WEIGHT * mean_nll > _MIN_SPEECH_LOG_ODDS

    def split_token_words(self, tokens: Tokens) -> list[TokenWord]:
        characters = decode_characters(self._task.whisper.vocabulary, tokens, self.language)
        if self._task.hotwords:
            characters = self._task.hotwords.respell_characters(characters)
        return list(split_words(characters, self.language))

    def build_timed_words(self, hypothesis: TokenHypothesis, start_s: float) -> tuple[Word, ...]:
        words = self.split_token_words(hypothesis.tokens)
        attention = self.token_scorer.get_cross_attention(self.prefix + hypothesis.tokens)[
            len(self.prefix) - 1 :
        ]
        timed_words = []
        for word, span in zip(
            words, _assign_word_spans(words, find_token_boundaries(attention)), strict=True
        ):
            frames = trim_silence(self._levels, *span)
            start, end = (round(start_s + n * FRAME_SAMPLES / SAMPLE_RATE, 3) for n in frames)
            confidence = math.exp(sum(hypothesis.log_probs[word.start : word.end]))
            timed_words.append(Word(word.text, start, end, confidence, attached=word.attached))
        return tuple(timed_words)


def _assign_word_spans(
    words: Sequence[TokenWord], boundaries: NDArray[np.int64]
) -> list[tuple[int, int]]:
    """Return each word's frame span.

    Words that share a token, as in a hotword phrase, divide its duration equally.
    """
    spans: list[tuple[int, int]] = []
    first = 0
    for stop in range(1, len(words) + 1):
        if stop == len(words) or words[stop].start >= words[stop - 1].end:
            start, end = boundaries[words[first].start], boundaries[words[stop - 1].end]
            spans += itertools.pairwise(
                np.linspace(start, end, stop - first + 1, dtype=int).tolist()
            )
            first = stop
    return spans
