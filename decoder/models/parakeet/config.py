"""Parakeet's tuned values. Lengths are in encoder frames of 80 ms."""

from dataclasses import dataclass

from kiku.decoder.search.transducer.ngram_fusion import TrigramOptions
from kiku.decoder.search.transducer.search import BeamOptions

GREEDY_BEAM = BeamOptions(max_active_paths=1, score_threshold=0.0)
PARTIAL_BEAM = BeamOptions(max_active_paths=3, score_threshold=5.0)
SENTENCE_BEAM = BeamOptions(max_active_paths=10, score_threshold=25.0, merges_by_word=True)
"""A grammar, or a text to align, may need a word with a very low probability."""
UNCONSTRAINED_BEAM = BeamOptions(max_active_paths=3, score_threshold=6.0, merges_by_word=True)
MIN_HOTWORD_ACTIVE_PATHS = 8
"""The minimum beam width with custom words, whose prefixes take up hypotheses."""
ENGLISH_TRIGRAM = TrigramOptions(
    weight=0.12, word_bonus=0.4, min_log_prob=-10.0, number_log_prob=-6.0, filler_penalty=0.0
)
NO_TRIGRAM = TrigramOptions(
    weight=0.0, word_bonus=0.0, min_log_prob=0.0, number_log_prob=0.0, filler_penalty=0.0
)
TOKEN_JITTER = 4
"""How far a token can move when its audio is encoded again."""


@dataclass(frozen=True, kw_only=True)
class Config:
    beam: BeamOptions = BeamOptions(max_active_paths=4, score_threshold=8.0)  # noqa: RUF009 - it is frozen
    trigram: TrigramOptions = ENGLISH_TRIGRAM
    blank_penalty: float = 0.2
    """For each frame. A lower one deletes phrases, and a higher one inserts words in pauses."""
    endpoint_log_odds: float = 2.35
    """The log odds that a sentence is over, at which a pause ends its utterance."""
    max_speed: float = 1.3
    """The factor by which slow speech may be sped up before the encoder."""
    left_context: int = 48
    """The earlier frames that a chunk or a step attends to, and is normalized with."""
    right_context: int = 14
    """A chunk's last frames, which the next chunk encodes again with more audio after them."""
    right_context_in_pause: int = 6
    right_context_in_lower_layers: int = 4
    """Of those, the ones that pass all layers again. Lower layers gain little from more."""
    min_chunk: int = 0
    """A shorter chunk is encoded again in full when its utterance continues."""
    min_first_chunk: int = 96
    """Likewise, for a chunk with no left context. It may even be in the wrong language."""
    step_s: float = 0.9
    """The new audio of a streaming step."""
    step_speed: float = 1.35
    """Steps speed all audio up by this, since their words last only until the next chunk."""
    step_right_context: int = 7
    """A step's last frames, which the next step encodes again."""
    step_right_context_in_lower_layers: int = 1
    stable_after: int = 20
    """A word becomes stable in a chunk that has this much audio after it."""


PROFILES = {
    "balanced": Config(),
    "accurate": Config(
        beam=BeamOptions(max_active_paths=6, score_threshold=8.0),
        max_speed=1.0,
        step_speed=1.0,
        step_right_context=8,
        step_right_context_in_lower_layers=3,
        left_context=96,
        min_chunk=128,
        right_context_in_lower_layers=128,
    ),
}
