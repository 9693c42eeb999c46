"""Scores given texts against encoder frames, by forced alignment."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.scorers import ScorerFactory
from kiku.decoder.search.transducer.characters import BOUNDARY, normalize_unspaced
from kiku.decoder.search.transducer.grammar_fsa import build_grammar_fsa
from kiku.decoder.search.transducer.search import BeamOptions

_MAX_FSA_STEPS = 1_000_000


def score_texts(
    scorer_factory: ScorerFactory,
    output: EncoderOutput,
    texts: Sequence[str],
    beam: BeamOptions,
    letter_bonus: float = 0.0,
) -> NDArray[np.float64]:
    """Return log P(text | frames) for each of `texts`, or -inf where `beam` prunes it.

    The probability sums over case, spaces and punctuation, so `beam` must merge by word.
    `letter_bonus` affects only pruning: without it, hypotheses that emit nothing fill the beam.
    """
    letters = np.array([normalize_unspaced(text) for text in texts])
    arcs = [(str(each), 1) for each in letters if each]
    fsa = build_grammar_fsa([arcs, []], [1] if all(letters) else [0, 1], _MAX_FSA_STEPS)
    fsa.arcs["weight"][fsa.arcs["label"] != BOUNDARY] = letter_bonus
    fsa = fsa._replace(max_token_gain=4 * letter_bonus)
    search = output.run_search(scorer_factory.unspaced._replace(fsa=fsa), beam)
    scores = np.full(len(texts), -np.inf)
    for path in search.get_final_paths(len(texts)):
        decoded = normalize_unspaced(output.network.detokenize_text(path.token_ids))
        scores[letters == decoded] = path.acoustic_score
    return scores
