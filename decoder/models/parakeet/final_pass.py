"""Turns the encoder output of one segment into its transcript."""

import re
import threading
from collections.abc import Sequence

import numpy as np

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.interface import (
    CancellationCheck,
    Segment,
    Transcript,
    skip_cancellation_check,
)
from kiku.decoder.models.nbest import build_nbest_list
from kiku.decoder.models.parakeet.chunked_encoder import StreamContext
from kiku.decoder.models.parakeet.confidence import NBEST_SIZE, NbestEntry, predict_confidences
from kiku.decoder.models.parakeet.config import TOKEN_JITTER
from kiku.decoder.models.parakeet.detokenize import (
    PathWord,
    capitalize_word,
    decapitalize_word,
    detokenize_words,
    remove_sentence_end,
)
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.speaker_embedding import pool_embeddings
from kiku.decoder.models.parakeet.text_decoder import TextDecoder
from kiku.decoder.search.transducer.scorers import Scorers
from kiku.decoder.search.transducer.search import BeamOptions
from kiku.decoder.text.itn.digits import find_digit_groups
from kiku.decoder.text.punctuation import is_sentence_end

_DIGIT_STRING_WORD_BONUS = 0.4
"""Added in an utterance of mostly digits, where the trigram would favour joining two numbers."""
_SEPARATE_NUMBERS_BONUS = 1.0
"""For "21-19" over "2119". A reader can join two numbers, but cannot tell where to split one."""
_FORCING_BLANK_PENALTY = 3.0
"""For detected speech in which the search has found no word."""
_NOISE_BLANK_PENALTY = (12.0, 24.0), (0.4, 0.0)
"""Ranges of levels in dB, and what each adds. In noise the model deletes whole phrases."""


def find_segment_end(output: EncoderOutput, segment: Segment) -> int:
    """Return the first frame after `segment`. At a forced split it falls between two words."""
    end, words = output.find_frame(segment.end_s), output.words
    for word, (start_s, end_s) in zip(words, output.get_word_times(words), strict=True):
        if (start_s + end_s) / 2 >= segment.end_s:
            previous = output.tokens["frame"][: word.first_token].max(initial=-1)
            return min(max(end, int(previous) + 1), word.frame)
    return max(end, int(output.tokens["frame"].max(initial=-1)) + 1)


class ParakeetFinalPass:
    def __init__(self, text: TextDecoder, segment: Segment, alternative_count: int) -> None:
        context: StreamContext = segment.context
        self.output = output = context.output.crop_frames(
            0, find_segment_end(context.output, segment)
        )
        self.tracker = output.observe_language(context.language)
        self._text, self._segment, self._alternative_count = text, segment, alternative_count
        self._ends_in_hesitation = context.ends_in_pause and not segment.ends_sentence
        self._lock = threading.Lock()  # The final may start while its prefetch is running.
        self._transcript: Transcript | None = None

    def compute_transcript(self, check: CancellationCheck = skip_cancellation_check) -> Transcript:
        with self._lock:
            if self._transcript is None:
                check()
                language = self._text.language or self.tracker.language
                transcript = self._decode_transcript() if self.output.has_speech else Transcript()
                self._transcript = transcript._replace(
                    language=transcript.language or language,
                    speaker_embeddings=pool_embeddings(transcript.words, self.output.frames),
                )
            return self._transcript

    def is_incomplete(self) -> bool:
        return False

    def search_nbest(self) -> list[NbestEntry]:
        """Return the best word sequences. The first is empty only if no token is possible."""
        text, output = self._text, self.output
        scorers = text.select_scorers(self.tracker, output)
        language = text.language or self.tracker.language
        if scorers.trigram.weight and _is_mostly_digits(output.words, language):
            word_bonus = scorers.trigram.word_bonus + _DIGIT_STRING_WORD_BONUS
            scorers = scorers._replace(trigram=scorers.trigram._replace(word_bonus=word_bonus))
        hotwords = text.customization.get_hotwords(language) if text.customization else None
        nbest = self._search_beam(scorers, text.beam)
        if hotwords and hotwords.rescorer:
            unbiased = self._search_beam(
                scorers._replace(fsa=hotwords.unbiased_fsa), text.config.beam
            )
            return hotwords.rescorer.rescore_nbest(
                unbiased, nbest[0][0], output, text.scorer_factory
            )
        return nbest

    def _search_beam(self, scorers: Scorers, beam: BeamOptions) -> list[NbestEntry]:
        output = self.output
        count = max(NBEST_SIZE, 3 * self._alternative_count)
        noise_penalty = float(np.interp(output.measure_level_range_db(), *_NOISE_BLANK_PENALTY))
        penalties = [scorers.blank_penalty + noise_penalty, _FORCING_BLANK_PENALTY]
        for penalty in penalties[: 1 + output.network.is_fitted]:
            search = output.run_search(
                scorers._replace(blank_penalty=penalty),
                beam,
                starts_sentence=self._segment.starts_sentence,
            )
            nbest: list[NbestEntry] = [
                (
                    _reconcile_words(detokenize_words(output.network, path.emissions), output),
                    path.score,
                )
                for path in search.get_final_paths(count)
            ]
            if nbest[0][0]:
                break
        return _prefer_separate_numbers(nbest)

    def _decode_transcript(self) -> Transcript:
        nbest, text, network = self.search_nbest(), self._text, self.output.network
        best = nbest[0][0]
        tokens = network.tokenize_text(" ".join(word.text for word in best))
        language = text.language or self.tracker.select_language(tokens)
        transcript = Transcript(
            self._format_words(best, predict_confidences(nbest), language), language=language
        )
        if text.language is None and network.is_fitted:
            transcript = transcript._replace(
                unknown_language=self.tracker.is_unknown,
                unknown_language_log_odds=self.tracker.unknown_log_odds,
            )
        if not (best and self._alternative_count):
            return transcript
        scores: dict[str, float] = {}
        for words, score in nbest:
            formatted = self._format_words(words, [1.0] * len(words), language)
            key = " ".join(word.word for word in formatted if not word.filler)
            scores[key] = np.logaddexp(scores.get(key, -np.inf), score)
        alternatives = build_nbest_list(next(iter(scores)), scores, self._alternative_count)
        return transcript._replace(alternatives=alternatives)

    def _format_words(
        self, words: Sequence[PathWord], confidences: Sequence[float], language: str
    ) -> tuple[Word, ...]:
        if not (timed := self.output.create_words(words, confidences)):
            return ()
        previous = self.output.network.detokenize_text(self.output.prompt).split()
        if not previous or is_sentence_end(previous[-1]):
            timed[0] = capitalize_word(timed[0])
        elif not self._segment.starts_sentence and words[0].first_token:
            # The model has emitted a full stop first, so the capital is not that of a name.
            timed[0] = decapitalize_word(timed[0])
        if self._ends_in_hesitation:
            timed[-1] = remove_sentence_end(timed[-1])
        return self._text.format_final(timed, self.tracker, language)


def _prefer_separate_numbers(nbest: list[NbestEntry]) -> list[NbestEntry]:
    """Add a bonus to the entries that differ from the best only by a split of its figures."""
    best = " ".join(word.text for word in nbest[0][0])
    rescored = []
    for words, score in nbest:
        text = " ".join(word.text for word in words)
        is_separated = text != best and re.sub(r"(?<=\d)[- ](?=\d)", "", text) == best
        rescored.append((words, score + _SEPARATE_NUMBERS_BONUS * is_separated))
    return sorted(rescored, key=lambda entry: -entry[1])


def _is_mostly_digits(words: Sequence[PathWord], language: str) -> bool:
    groups = find_digit_groups([word.text for word in words], language)
    return 2 * sum(len(group.digits) for group in groups) > len(words)


def _reconcile_words(words: list[PathWord], output: EncoderOutput) -> list[PathWord]:
    """Where only the beam's `words` or only the greedy ones have a word, let the detector decide.

    A beam can prune a whole passage, and either search can insert a word outside the speech.
    """

    def has_overlap(
        word: PathWord, others: Sequence[PathWord], max_gap: int = TOKEN_JITTER // 2
    ) -> bool:
        gaps = (max(word.frame - each.last_frame, each.frame - word.last_frame) for each in others)
        return any(gap <= max_gap for gap in gaps)

    def is_in_speech(word: PathWord) -> bool:
        return output.crop_frames(word.frame, word.last_frame + TOKEN_JITTER).has_speech

    greedy = output.words
    unmatched = [word for word in words if not has_overlap(word, greedy)]
    kept = [word for word in words if word not in unmatched or is_in_speech(word)]

    def has_moved(word: PathWord) -> bool:
        return has_overlap(
            word,
            [each for each in kept if each in unmatched and each.key == word.key],
            2 * TOKEN_JITTER,
        )

    restored = [
        word
        for word in greedy
        if not (has_overlap(word, words) or has_moved(word)) and is_in_speech(word)
    ]
    return sorted([*kept, *restored], key=lambda word: word.frame)
