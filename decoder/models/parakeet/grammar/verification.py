"""Utterance verification: ranks a grammar's sentences, and scores whether the best was spoken."""

import math
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from kiku.decoder.custom.grammar.nfa import Match
from kiku.decoder.models.linear_model import LinearModel
from kiku.decoder.models.parakeet.config import SENTENCE_BEAM, UNCONSTRAINED_BEAM
from kiku.decoder.models.parakeet.detokenize import PathWord, detokenize_words
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.grammar.compiled_grammar import CompiledGrammar
from kiku.decoder.models.parakeet.grammar.word_graph import DecodedText, Parse
from kiku.decoder.search.transducer.characters import normalize_unspaced
from kiku.decoder.search.transducer.search import Path

MIN_PROBABILITY = 0.5
_NBEST_SIZE = 5
# Over the best complete sentence; less would delay complete finals.
_MIN_PREFIX_MARGIN = 3.0

# From the trials of `python -m kiku.training.fitting.parakeet_grammars`.
ACCEPTANCE = LinearModel(
    {"bias": 1.83, "gap": -2.53, "length": 2.45, "edits": -0.9, "surplus": -1.31}
)


class Candidate(NamedTuple):
    match: Match
    words: list[PathWord]
    """As the model emitted them."""
    decoded: DecodedText
    parse: Parse
    path: Path

    @property
    def score(self) -> float:
        return self.path.score + self.match.log_weight


class Decision(NamedTuple):
    candidates: list[Candidate]
    """Best first. It may be empty."""
    features: dict[str, float]
    """Of the best candidate."""
    is_incomplete: bool
    """Whether the speech is only a prefix of a sentence."""

    @property
    def probability(self) -> float:
        """The probability that the best candidate was spoken, and not out-of-grammar speech."""
        return float(ACCEPTANCE.predict_probability(self.features)) if self.candidates else 0.0


def score_candidates(
    grammar: CompiledGrammar, output: EncoderOutput, alternative_count: int
) -> Decision:
    unconstrained = output.run_search(
        grammar.unconstrained_scorers, UNCONSTRAINED_BEAM
    ).get_final_paths()[0]
    search = output.run_search(grammar.language_scorers.scorers, SENTENCE_BEAM)
    by_text: dict[tuple[str, ...], Candidate] = {}
    for path in search.get_final_paths(2 * max(_NBEST_SIZE, alternative_count)):
        if candidate := _create_candidate(grammar, output, path):
            by_text.setdefault(candidate.match.words, candidate)
    candidates = sorted(by_text.values(), key=lambda each: -each.score)
    prefix = search.get_partial_paths()[0]
    is_incomplete = (
        not (candidates and candidates[0].path.score > prefix.score - _MIN_PREFIX_MARGIN)
        and _has_word(grammar, output, prefix)
        and ACCEPTANCE.predict_probability(_compute_features(output, prefix, unconstrained))
        >= MIN_PROBABILITY
    )
    features = _compute_features(output, candidates[0].path, unconstrained) if candidates else {}
    return Decision(candidates, features, bool(is_incomplete))


def _create_candidate(
    grammar: CompiledGrammar, output: EncoderOutput, path: Path
) -> Candidate | None:
    words = detokenize_words(output.network, path.emissions)
    decoded = DecodedText([word.text for word in words])
    parse = grammar.word_graph.parse_sentence(decoded) or ()
    keys = [parsed.key for parsed in parse if not parsed.is_filler]
    match = grammar.grammar.nfa.match_words(keys) if keys else None
    return Candidate(match, words, decoded, parse, path) if match else None


def _has_word(grammar: CompiledGrammar, output: EncoderOutput, path: Path) -> bool:
    decoded = DecodedText(output.network.detokenize_text(path.token_ids).split())
    return not all(parsed.is_filler for parsed in grammar.word_graph.parse_prefix(decoded))


def _compute_features(output: EncoderOutput, path: Path, unconstrained: Path) -> dict[str, float]:
    constrained_text, unconstrained_text = (
        normalize_unspaced(output.network.detokenize_text(each.token_ids))
        for each in (path, unconstrained)
    )
    return {
        "gap": math.sqrt(max(unconstrained.score - path.score, 0.0)),
        # A long sentence seldom matches by accident.
        "length": math.log(len(constrained_text)),
        "edits": math.sqrt(Levenshtein.distance(constrained_text, unconstrained_text)),
        # Skipping speech costs the transducer too little to show in `gap`.
        "surplus": math.sqrt(max(len(unconstrained_text) - len(constrained_text), 0)),
    }
