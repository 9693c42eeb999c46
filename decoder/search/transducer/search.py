"""The Python interface of the transducer beam search. It finds the text that maximizes

    log Σ alignments P(tokens, durations | frames)  +  Σ tokens bias(token)  +  FSA weight
      +  Σ words (α log P(word | two previous non-fillers) + β)  −  Σ fillers penalty

Each alignment also pays the blank penalty for every frame that blank skips.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.lm.automaton import EMPTY_CONTEXT
from kiku.decoder.search.transducer.beam import (
    CURSOR,
    HYPOTHESIS,
    LINK,
    NONE,
    PREDICTION,
    SLOT,
    Beam,
    finish_hypotheses,
    trace_back,
)
from kiku.decoder.search.transducer.characters import hash_sequence
from kiku.decoder.search.transducer.scorers import Scorers, consume_token
from kiku.dsp.jit import compile_inline

Floats = NDArray[np.float32]
_NO_TEXT = np.iinfo(np.uint64).max
_BLOCK_FRAMES = 64


class Transducer(Protocol):
    duration_count: int
    """The durations are 0, 1, 2... frames."""

    def compute_state(self, tokens: Sequence[int]) -> Floats:
        """Return the predictor state after `tokens`."""

    def advance_beam(self, beam: Beam, scorers: Scorers, frames: Floats) -> None:
        """Advance `beam` through `frames`, as `beam.py` describes."""


@dataclass(frozen=True, kw_only=True)
class BeamOptions:
    max_active_paths: int
    """The maximum number of hypotheses queued at one frame."""
    score_threshold: float
    """A hypothesis that scores this far below the best is pruned, which saves most of the work."""
    max_tokens_per_frame: int = 8
    merges_by_word: bool = False
    """For scorers whose tokens have no word boundaries, so that a whole text is one word.

    Hypotheses that differ only in tokenization, case, spaces or punctuation merge into the best of
    them.
    """


class Path(NamedTuple):
    emissions: NDArray[Any]
    """A record for each token: `token`, `frame`, `duration`, and the transducer's `log_prob`."""
    score: float
    acoustic_score: float
    """The transducer's part of the score."""

    @property
    def token_ids(self) -> list[int]:
        tokens: list[int] = self.emissions["token"].tolist()
        return tokens


@compile_inline
def _consume_prefix(scorers: Scorers, hypotheses: NDArray[Any], prefix: NDArray[np.int32]) -> None:
    for token in prefix:
        consume_token(scorers, hypotheses[0], token)


class TransducerSearch:
    def __init__(
        self,
        transducer: Transducer,
        scorers: Scorers,
        options: BeamOptions,
        *,
        prompt: Sequence[int] = (),
        starts_sentence: bool = True,
        prefix: Sequence[int] = (),
    ) -> None:
        """The predictor continues from `prompt`, and the scorers from `prefix`, the tokens so
        far of the same text. Neither is part of the result."""
        self._transducer, self._scorers = transducer, scorers
        path_count, ring_size = options.max_active_paths, transducer.duration_count
        state, slot_count = transducer.compute_state(prompt), path_count * (ring_size + 1)
        self._beam = beam = Beam(
            np.zeros((ring_size, path_count), HYPOTHESIS),
            np.zeros(ring_size, np.int64),
            np.zeros(path_count, HYPOTHESIS),
            np.zeros(1, HYPOTHESIS),
            np.zeros(path_count, PREDICTION),
            np.zeros(slot_count, SLOT),
            np.empty((slot_count, len(state)), np.float32),
            np.empty(0, LINK),
            np.zeros(1, CURSOR),
            float(options.score_threshold),
            options.max_tokens_per_frame,
            options.merges_by_word,
        )
        beam.states[0], beam.slots["text_hash"][1:] = state, _NO_TEXT
        first, beam.counts[0] = beam.queued[0, 0], 1
        first["link"] = first["token"] = NONE
        first["text_hash"] = beam.slots["text_hash"][0] = hash_sequence(np.array(prompt, np.int32))
        first["context"] = scorers.trigram.start_context if starts_sentence else EMPTY_CONTEXT
        _consume_prefix(scorers, beam.queued[0], np.array(prefix, np.int32))

    @property
    def frame_count(self) -> int:
        return int(self._beam.cursor["frame"][0])

    def consume_frames(self, frames: Floats) -> None:
        for first in range(0, len(frames), _BLOCK_FRAMES):
            block, beam = frames[first : first + _BLOCK_FRAMES], self._beam
            link_count = int(beam.cursor["link_count"][0])
            required_count = link_count + len(block) * len(beam.active) * beam.max_iterations
            if required_count > len(beam.links):
                self._beam = beam._replace(links=np.empty(required_count + link_count, LINK))
                self._beam.links[:link_count] = beam.links[:link_count]
            self._transducer.advance_beam(self._beam, self._scorers, block)

    def get_final_paths(self, count: int = 1) -> list[Path]:
        """Return up to `count` complete paths, best first, or none if the FSA rejects them all."""
        hypotheses = self._get_hypotheses()
        finish_hypotheses(self._scorers, hypotheses)
        return self._select_best_paths(hypotheses[np.isfinite(hypotheses["score"])], count)

    def get_partial_paths(self, count: int = 1) -> list[Path]:
        """Return at least one partial path. Scores exclude the last word and partial boosts."""
        hypotheses = self._get_hypotheses()
        partial_boosts = self._scorers.fsa.states["partial_boost"][hypotheses["state"]]
        hypotheses["score"] -= partial_boosts
        hypotheses["scorer_score"] -= partial_boosts
        return self._select_best_paths(hypotheses, count)

    def _get_hypotheses(self) -> NDArray[Any]:
        beam = self._beam
        return np.asarray(beam.queued[np.arange(len(beam.active)) < beam.counts[:, None]])

    def _select_best_paths(self, hypotheses: NDArray[Any], count: int) -> list[Path]:
        """Return the `count` best paths, merging equal hypotheses that are queued at different
        frames."""
        hypotheses = hypotheses[np.argsort(-hypotheses["score"], kind="stable")]
        hashes = hypotheses["word" if self._beam.merges_by_word else "text_hash"]
        _, best_indices, texts = np.unique(hashes, return_index=True, return_inverse=True)
        totals = np.full(len(best_indices), -np.inf)
        np.logaddexp.at(totals, texts, hypotheses["score"])
        paths = []
        for text in np.argsort(-totals, kind="stable")[:count]:
            hypothesis, score = hypotheses[best_indices[text]], float(totals[text])
            acoustic_score = score - float(hypothesis["scorer_score"])
            paths.append(Path(self._trace_emissions(hypothesis), score, acoustic_score))
        return paths

    def _trace_emissions(self, hypothesis: Any) -> NDArray[Any]:
        path = np.empty(self.frame_count * self._beam.max_iterations + 1, LINK)
        return path[trace_back(self._beam.links, hypothesis, path) :].copy()
