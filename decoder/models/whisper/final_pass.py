"""The final pass, which decodes one segment with a beam search."""

import threading

import numpy as np

from kiku.decoder.hypothesis import Word, join_words
from kiku.decoder.models.interface import (
    CancellationCheck,
    Segment,
    Transcript,
    skip_cancellation_check,
)
from kiku.decoder.models.nbest import build_nbest_list
from kiku.decoder.models.whisper.decoding import Task, UtteranceDecoder
from kiku.decoder.models.whisper.network import FULL_WINDOW_S, TokenScorer
from kiku.decoder.models.whisper.search import TokenHypothesis, find_restart_index, run_beam_search

_BEAM_WIDTH = 4


class WhisperFinalPass:
    def __init__(self, task: Task, segment: Segment, alternative_count: int) -> None:
        self._task = task
        self._segment = segment
        self._alternative_count = alternative_count
        self._lock = threading.Lock()
        self._transcript: Transcript | None = None

    def compute_transcript(self, check: CancellationCheck = skip_cancellation_check) -> Transcript:
        with self._lock:
            if self._transcript is None:
                self._transcript = decode_segment(
                    self._task, self._segment, self._alternative_count, check
                )
            return self._transcript

    def is_incomplete(self) -> bool:
        return False


def decode_segment(
    task: Task,
    segment: Segment,
    alternative_count: int,
    check: CancellationCheck,
    token_scorer: TokenScorer | None = None,
) -> Transcript:
    """`token_scorer` is that of `segment` in the default window, if it has been encoded."""
    empty_transcript = Transcript(language=task.language)
    if not len(segment.samples):
        return empty_transcript
    # A short window takes a third of the time, but can cause repetition. If so, use the full one.
    for window_s in (None, FULL_WINDOW_S):
        check()
        if window_s or not token_scorer:
            token_scorer = TokenScorer(task.whisper, segment.samples, window_s)
        decoder = UtteranceDecoder(task, token_scorer, segment.starts_sentence)
        if not decoder.may_be_speech:
            return empty_transcript
        hypotheses = run_beam_search(token_scorer, decoder.prefix, _BEAM_WIDTH, check)
        if not decoder.is_speech(hypotheses[0]):
            return empty_transcript
        if not (hypotheses[0].looped or find_restart_index(hypotheses[0].tokens)):
            break
    words = decoder.build_timed_words(hypotheses[0], segment.start_s)
    if not (alternative_count and words):
        return Transcript(words, language=decoder.language)
    alternatives = build_nbest_list(
        join_words(words), _sum_scores_by_text(decoder, hypotheses), alternative_count
    )
    return Transcript(words, alternatives, language=decoder.language)


def _sum_scores_by_text(
    decoder: UtteranceDecoder, hypotheses: list[TokenHypothesis]
) -> dict[str, float]:
    """Return the log score of each text, summed over the hypotheses that produce it."""
    scores_by_text: dict[str, float] = {}
    for hypothesis in hypotheses:
        words = decoder.split_token_words(hypothesis.tokens)
        if text := join_words(Word(each.text, 0, 0, 0, attached=each.attached) for each in words):
            scores_by_text[text] = float(
                np.logaddexp(scores_by_text.get(text, -np.inf), hypothesis.score)
            )
    return scores_by_text
