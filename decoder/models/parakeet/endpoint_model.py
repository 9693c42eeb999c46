"""Predicts how long a pause must last to end an utterance, from the words before it."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from kiku.decoder.lm.automaton import EMPTY_CONTEXT
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.interface import FRAME_S, EndpointPrediction
from kiku.decoder.models.linear_model import load_linear_model
from kiku.decoder.models.parakeet.confidence import FITTED_PATH
from kiku.decoder.models.parakeet.config import PARTIAL_BEAM
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.scorers import LanguageScorers
from kiku.decoder.text.itn.values import OH, SMALL_NUMBERS
from kiku.decoder.text.punctuation import is_sentence_end

MAX_PAUSE_S = 2.0
_DEFAULT_END_LOG_PROB, _MIN_END_LOG_PROB = -2.0, -7.0
_FEATURE_FRAMES, _SEARCHED_FRAMES = 40, 12
_MIN_DIGIT_RUN = 3
_STOP_DISCOUNT = 0.3
"""Subtracted from the required log odds after a full stop, where a wrong endpoint splits a turn
but no sentence."""
_INTRODUCTION = re.compile(
    r"\b(my name is|my name's|(hello|hi) this is|mein name ist|me llamo|je m'appelle)( \S+){1,4}$"
)
"""A caller who has given a name usually continues with the request."""


class EndpointFeatures(NamedTuple):
    values: Mapping[str, float]
    speech_end_s: float
    """The end of the last word."""

    def add_pause(self, pause_s: float) -> dict[str, float]:
        return {**self.values, "log_pause": math.log(pause_s)}

    def predict_endpoint(self, now_s: float, min_log_odds: float) -> EndpointPrediction:
        """The endpoint is where the pause has raised the odds of an end to `min_log_odds`."""
        model = load_linear_model(FITTED_PATH, "ending")
        min_log_odds -= _STOP_DISCOUNT * self.values["stop"]
        missing = min_log_odds - float(model.compute_score(self.values))
        pause_s = min(math.exp(missing / model.weights["log_pause"]), MAX_PAUSE_S)
        features = self.add_pause(max(now_s - self.speech_end_s, FRAME_S))
        return EndpointPrediction(
            self.speech_end_s + pause_s, float(model.predict_probability(features))
        )


def compute_endpoint_features(
    output: EncoderOutput, language_scorers: LanguageScorers, *, is_truncated: bool
) -> EndpointFeatures | None:
    """Return None if the end of `output` has no word.

    If `is_truncated`, a beam searches that end, since greedy tokens can complete a broken-off word.
    """
    output = output.crop_frames(offset := _find_tail_start(output, _FEATURE_FRAMES))
    if is_truncated:
        tail = output.crop_frames(start := _find_tail_start(output, _SEARCHED_FRAMES))
        search = tail.run_search(
            language_scorers.scorers, PARTIAL_BEAM, starts_sentence=not offset + start
        )
        tail = tail.replace_tokens(search.get_partial_paths()[0])
        output = output.crop_frames(0, start).append_output(tail)
    if not (words := output.words):
        return None
    keys = [word.key for word in words if word.key not in language_scorers.fillers]
    last, digit_count = words[-1], _count_trailing_digits(keys)
    features = {
        "end_log_prob": _score_sentence_end(keys, language_scorers.language_model),
        "stop": is_sentence_end(last.text) * math.exp(output.tokens["log_prob"][-1]),
        "question": last.text.endswith("?"),
        "filler": last.key in language_scorers.fillers,
        "number": digit_count > 0,
        "run_of_digits": digit_count >= _MIN_DIGIT_RUN,
        "introduction": bool(_INTRODUCTION.search(" ".join(keys))),
    }
    return EndpointFeatures(features, output.get_word_times(words)[-1][1])


def _find_tail_start(output: EncoderOutput, min_frame_count: int) -> int:
    """Return the latest start of a word that leaves `min_frame_count` frames, or else 0."""
    latest = len(output.frames) - min_frame_count
    return max((word.frame for word in output.words if word.frame <= latest), default=0)


def _score_sentence_end(keys: list[str], model: LanguageModel) -> float:
    """A word that the trigram lacks, such as a name or a foreign word, is uninformative."""
    context = None
    for word in " ".join(keys).split()[-2:]:
        word_id = model.word_ids.get(word)
        context = (
            None if word_id is None else model.score_word(context or EMPTY_CONTEXT, word_id)[1]
        )
    if context is None or model.end_word < 0:
        return _DEFAULT_END_LOG_PROB
    return max(model.score_word(context, model.end_word)[0], _MIN_END_LOG_PROB)


def _count_trailing_digits(keys: list[str]) -> int:
    count = 0
    for word in reversed(" ".join(keys).split()):
        if not (word.isdigit() or word in SMALL_NUMBERS or (count and word in OH)):
            break
        count += len(word) if word.isdigit() else 1
    return count
