"""The streaming decoder, which computes the partials of one open utterance."""

from typing import TYPE_CHECKING

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.framewise.acoustic import AcousticModel, StepScores
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.interface import Partial, StreamingDecoder
from kiku.decoder.search.viterbi.search import Search

if TYPE_CHECKING:
    from kiku.decoder.custom.words.respelling import Respeller

# Counted in committed frames; less would fix words before the trigram can revise them.
_STABLE_AFTER_S = 0.4


class FramewiseStreamingDecoder(StreamingDecoder):
    def __init__(
        self,
        first_pass: FirstPass,
        respeller: Respeller | None,
        start_s: float,
        starts_sentence: bool,
        adapted: AcousticModel | None,
    ) -> None:
        self._first_pass = first_pass
        self._respeller = respeller
        self._start_s = start_s
        self.acoustic_state = (adapted or first_pass.acoustic).create_state()
        self.step_samples = first_pass.acoustic.first_step_samples
        self._committed_search = Search(
            first_pass.graph, first_pass.options, starts_sentence=starts_sentence
        )
        self._lookahead_search = Search(first_pass.graph, first_pass.options)
        self._stable_words: tuple[Word, ...] = ()

    def compute_partial(self, encoded: StepScores) -> Partial:
        first_pass = self._first_pass
        self.step_samples = first_pass.acoustic.step_samples
        self._committed_search.decode_frames(encoded.committed)
        stable_end_frame = self._committed_search.frame_count - round(
            _STABLE_AFTER_S / first_pass.frame_s
        )
        stable_count = max(
            self._committed_search.commit_words(stable_end_frame), len(self._stable_words)
        )
        self._lookahead_search.copy_from(self._committed_search)
        self._lookahead_search.decode_frames(encoded.lookahead)
        words = first_pass.build_timed_words(
            self._lookahead_search.get_best_partial(), self._start_s
        )
        # A confidence depends on the neighbouring words, but a stable word must not change.
        words = self._stable_words + words[len(self._stable_words) :]
        self._stable_words = words[:stable_count]
        stable_count = len(self._stable_words)
        if self._respeller:
            words, stable_count = self._respeller.respell_partial(words, stable_count)
        return Partial(words, stable_count, first_pass.confidence_model.is_speech(words))
