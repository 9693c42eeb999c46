"""Encoder frames with their times and their greedy tokens, and the merge of overlapping ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.config import GREEDY_BEAM, TOKEN_JITTER
from kiku.decoder.models.parakeet.detokenize import PathWord, detokenize_words, find_word_spans
from kiku.decoder.models.parakeet.features import MAX_MELS_PER_FRAME, MEL_S, Features
from kiku.decoder.models.parakeet.language_id import LanguageTracker, get_unknown_language_features
from kiku.decoder.models.parakeet.loaded_network import FRAME_S, Parakeet
from kiku.decoder.models.parakeet.speech_detector import MIN_PEAK_LOG_ODDS
from kiku.decoder.search.transducer.beam import LINK
from kiku.decoder.search.transducer.characters import normalize_text
from kiku.decoder.search.transducer.scorers import Scorers
from kiku.decoder.search.transducer.search import BeamOptions, Path, TransducerSearch

_PROMPT_LENGTH = 8
_MIN_CLEAR_PROBABILITY, _MIN_CLEAR_RANGE_DB = 0.6, 12.0

type TimedToken = tuple[str, float]


class EncoderOutput(NamedTuple):
    network: Parakeet
    frames: NDArray[Any]
    """Records of `Parakeet.frame_type`. Their times may have gaps where outputs were merged."""
    prompt: Sequence[int] = ()
    """The tokens before the first frame, from which the predictor continues."""
    tokens: NDArray[Any] = np.zeros(0, LINK)
    """Emissions, whose `frame` indexes `frames`."""
    prompt_times_s: Sequence[float] = ()
    """Those of the last tokens of `prompt`, where they are known."""

    @property
    def words(self) -> list[PathWord]:
        return detokenize_words(self.network, self.tokens)

    @property
    def has_speech(self) -> bool:
        """Several confident words overrule the detector, which can miss an unusual speaker."""
        is_detected = (self.frames["speech_log_odds"] > MIN_PEAK_LOG_ODDS).any()
        return bool(
            is_detected or not self.network.is_fitted or len(self.find_confident_words()) > 2
        )

    @property
    def needs_more_context(self) -> bool:
        """Whether its words, if there are several, are doubtful or barely above the noise."""
        probabilities = [np.exp(sum(word.log_probs)) for word in self.words]
        return len(probabilities) > 1 and bool(
            np.mean(probabilities) < _MIN_CLEAR_PROBABILITY
            or self.measure_level_range_db() < _MIN_CLEAR_RANGE_DB
        )

    def find_confident_words(self) -> dict[str, NDArray[np.int32]]:
        """Return the tokens of each distinct word that is more likely right than wrong."""
        words = self.words
        pairs = zip(words, self.split_tokens(words), strict=True)
        return {word.key: tokens for word, tokens in pairs if np.exp(sum(word.log_probs)) > 0.5}

    def split_tokens(self, words: Sequence[PathWord]) -> list[NDArray[np.int32]]:
        """Return the token IDs of each of `words`, which are those of `self.words`."""
        return np.split(self.tokens["token"], [word.first_token for word in words])[1:]

    def observe_language(self, tracker: LanguageTracker) -> LanguageTracker:
        distinct: dict[str, tuple[NDArray[np.int32], float]] = {}  # A repeat is no new evidence.
        words = self.words
        word_tokens = self.split_tokens(words)
        for word, tokens in zip(words, word_tokens, strict=True):
            distinct.setdefault(word.key, (tokens, sum(word.log_probs)))
        if self.network.is_fitted and self.has_speech:
            features = get_unknown_language_features(self.frames, words, word_tokens)
            tracker = tracker.observe_unknown_features(features)
        # Lone words are mostly answers and names, whose tokens would add up to a wrong language.
        return tracker.observe_words([*distinct.values()]) if len(distinct) > 1 else tracker

    def run_search(
        self,
        scorers: Scorers,
        options: BeamOptions,
        *,
        starts_sentence: bool = True,
        prefix: Sequence[int] = (),
    ) -> TransducerSearch:
        """Return a search that has consumed all frames."""
        search = TransducerSearch(
            self.network.transducer,
            scorers,
            options,
            prompt=self.prompt,
            starts_sentence=starts_sentence,
            prefix=prefix,
        )
        search.consume_frames(self.frames["encoded"])
        return search

    def decode_greedily(self, scorers: Scorers) -> EncoderOutput:
        return self.replace_tokens(self.run_search(scorers, GREEDY_BEAM).get_partial_paths()[0])

    def replace_tokens(self, path: Path) -> EncoderOutput:
        return self._replace(tokens=path.emissions)

    def find_frame(self, time_s: float) -> int:
        """Return the index of the first frame that starts at or after `time_s`."""
        return int(np.searchsorted(self.frames["time_s"], time_s - MEL_S / 2))

    def crop_frames(self, start: int, end: int | None = None) -> EncoderOutput:
        """Return these frames. The tokens before them move to the prompt."""
        frames = self.frames[start:end]
        first, last = np.searchsorted(self.tokens["frame"], [start, start + len(frames)])
        tokens = self.tokens[first:last].copy()
        tokens["frame"] -= start
        prompt = [*self.prompt, *self.tokens["token"][:first].tolist()][-_PROMPT_LENGTH:]
        times = [*self.prompt_times_s, *self.frames["time_s"][self.tokens["frame"][:first]]]
        return EncoderOutput(self.network, frames, prompt, tokens, times[-_PROMPT_LENGTH:])

    def merge_output(self, later: EncoderOutput, boundary_s: float) -> EncoderOutput:
        """Return these frames before `boundary_s`, followed by those of `later`."""
        resume_s = find_resume_time(self._get_timed_tokens(), later._get_timed_tokens(), boundary_s)
        return self.crop_frames(0, self.find_frame(boundary_s)).append_output(
            later.crop_frames(later.find_frame(resume_s))
        )

    def append_output(self, later: EncoderOutput) -> EncoderOutput:
        tokens = np.concatenate([self.tokens, later.tokens])
        tokens["frame"][len(self.tokens) :] += len(self.frames)
        frames = np.concatenate([self.frames, later.frames])
        frames["time_s"] = np.maximum.accumulate(frames["time_s"])
        return self._replace(frames=frames, tokens=tokens)

    def measure_level_range_db(self) -> float:
        """Return how far the loud frames are above the quiet ones, which estimates the SNR."""
        levels = self.frames["levels_db"][:, 0]
        return float(np.ptp(np.quantile(levels, [0.1, 0.9]))) if len(levels) else np.inf

    def get_end_s(self, frame: int) -> float:
        return float(self.frames["time_s"][frame] + MEL_S * self.frames["level_count"][frame])

    def unpack_levels(self) -> tuple[NDArray[np.float64], Floats]:
        """Return the start time and the level in dB of each `MEL_S` of the frames' audio."""
        offsets = np.arange(MAX_MELS_PER_FRAME)
        is_level = offsets < self.frames["level_count"][:, None]
        times = np.maximum.accumulate((self.frames["time_s"][:, None] + MEL_S * offsets)[is_level])
        return times, self.frames["levels_db"][is_level]

    def get_word_times(self, words: Sequence[PathWord]) -> list[tuple[float, float]]:
        (times, levels), counts = self.unpack_levels(), self.frames["level_count"]
        spans = find_word_spans(words, levels, np.cumsum(counts) - counts)
        return [
            (round(float(times[start]), 3), round(float(times[end - 1] + MEL_S), 3))
            for start, end in spans
        ]

    def create_words(self, words: Sequence[PathWord], confidences: Sequence[float]) -> list[Word]:
        rows = zip(words, self.get_word_times(words), confidences, strict=True)
        return [Word(word.text, *times, confidence) for word, times, confidence in rows]

    def _get_timed_tokens(self) -> list[TimedToken]:
        known = self.prompt[len(self.prompt) - len(self.prompt_times_s) :]
        tokens = [*known, *self.tokens["token"]]
        texts = (normalize_text(self.network.vocabulary[token]).strip() for token in tokens)
        times = [*self.prompt_times_s, *self.frames["time_s"][self.tokens["frame"]]]
        return [(text, time_s) for text, time_s in zip(texts, times, strict=True) if text]


def find_resume_time(
    earlier: Sequence[TimedToken], later: Sequence[TimedToken], boundary_s: float
) -> float:
    """Return the time from which `later` continues the tokens of `earlier` before `boundary_s`.

    Both decode the same audio, but a token can move across the boundary, which would duplicate or
    delete it. Two tokens are the same one if each is the other's nearest with equal text.
    """
    jitter_s, resume_s = (TOKEN_JITTER + 0.5) * FRAME_S, boundary_s
    boundary_s -= MEL_S / 2

    def find_nearest(token: TimedToken, others: Sequence[TimedToken]) -> TimedToken | None:
        equal = [each for each in others if each[0] == token[0]]
        nearest = min(equal, key=lambda each: abs(each[1] - token[1]), default=None)
        return nearest if nearest and abs(nearest[1] - token[1]) < jitter_s else None

    for token in (each for each in later if abs(each[1] - boundary_s) < jitter_s):
        counterpart = find_nearest(token, earlier)
        if counterpart and find_nearest(counterpart, later) == token:
            if token[1] < boundary_s <= counterpart[1]:
                return token[1]
            if counterpart[1] < boundary_s <= token[1]:
                resume_s = token[1] + FRAME_S
    return resume_s


def create_frames(
    network: Parakeet, features: Features, encoded: Floats, taps: Floats | None = None
) -> NDArray[Any]:
    """`taps` are the outputs of `network.tapped_layers`."""
    frames, edges = np.zeros(len(encoded), network.frame_type), features.frame_edges
    indices = edges[:-1, None] + np.arange(MAX_MELS_PER_FRAME)
    frames["encoded"], frames["time_s"] = encoded, features.frame_times_s[:-1]
    frames["levels_db"] = features.levels_db.take(indices, mode="clip")
    frames["level_count"] = np.clip(np.diff(edges), 1, MAX_MELS_PER_FRAME)
    frames["speech_log_odds"], frames["speaker_embedding"] = network.read_taps(taps)
    return frames
