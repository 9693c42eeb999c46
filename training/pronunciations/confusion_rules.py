"""An accent's confusion rules: context-dependent substitutions, deletions and insertions of
units."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from kiku.decoder.search.viterbi.topology import Spelling

_EDGE, _ANY = -1, -2
_MAX_CANONICAL_UNITS, _MAX_OBSERVED_UNITS = 2, 3  # units in one edit
_MAX_EDITS = 2  # a token with more edits is a recognition error, and gives no rule
_MIN_COUNT = 2
_PRIOR_COUNT = 30  # a context with this count weighs as much as the less specific ones


class ConfusionRule(NamedTuple):
    canonical: Spelling
    observed: Spelling
    occurrence_count: int


class _Context(NamedTuple):
    left: int
    units: Spelling
    """Empty for an insertion."""
    right: int

    def get_backoff_contexts(self) -> tuple[_Context, _Context, _Context, _Context]:
        """Return the contexts with neither neighbor, the left, the right, and both."""
        left, units, right = self
        return (
            _Context(_ANY, units, _ANY),
            _Context(left, units, _ANY),
            _Context(_ANY, units, right),
            self,
        )


class ConfusionRules:
    """Estimated from pairs of a dictionary form and the form that was observed for it."""

    def __init__(self, pairs: Iterable[tuple[Spelling, Spelling]]) -> None:
        self._context_counts: Counter[_Context] = Counter()
        self._edit_counts: defaultdict[_Context, Counter[Spelling]] = defaultdict(Counter)
        for canonical, observed in pairs:
            for start, end in _generate_spans(canonical):
                self._context_counts.update(
                    _get_context(canonical, start, end).get_backoff_contexts()
                )
            edits = _find_edits(canonical, observed)
            for start, end, units in edits if len(edits) <= _MAX_EDITS else ():
                if end - start <= _MAX_CANONICAL_UNITS and len(units) <= _MAX_OBSERVED_UNITS:
                    for context in _get_context(canonical, start, end).get_backoff_contexts():
                        self._edit_counts[context][units] += 1
        self._probabilities: dict[_Context, dict[Spelling, float]] = {}

    def get_most_frequent(self, count: int) -> list[ConfusionRule]:
        rules = [
            ConfusionRule(full_context.units, observed, edit_count)
            for full_context, edit_counts in self._edit_counts.items()
            for observed, edit_count in edit_counts.items()
            if full_context.left == full_context.right == _ANY and edit_count >= _MIN_COUNT
        ]
        return sorted(rules, key=lambda rule: -rule.occurrence_count)[:count]

    def predict_forms(self, canonical: Spelling) -> dict[Spelling, float]:
        """Return the probability of each form that is one edit from `canonical`."""
        probabilities: defaultdict[Spelling, float] = defaultdict(float)
        for start, end in _generate_spans(canonical):
            if (full_context := _get_context(canonical, start, end)) not in self._probabilities:
                self._probabilities[full_context] = self._estimate_probabilities(full_context)
            for units, probability in self._probabilities[full_context].items():
                probabilities[canonical[:start] + units + canonical[end:]] += probability
        return probabilities

    def _estimate_probabilities(self, full_context: _Context) -> dict[Spelling, float]:
        def smooth_count(context: _Context, units: Spelling, prior: float) -> float:
            edit_count = self._edit_counts[context][units] if context in self._edit_counts else 0
            return (edit_count + _PRIOR_COUNT * prior) / (
                self._context_counts[context] + _PRIOR_COUNT
            )

        no_neighbor, left_only, right_only, both = full_context.get_backoff_contexts()
        probabilities = {}
        for units, edit_count in self._edit_counts.get(no_neighbor, {}).items():
            if edit_count >= _MIN_COUNT:
                context_free = smooth_count(no_neighbor, units, 0.0)
                sides = smooth_count(left_only, units, context_free) + smooth_count(
                    right_only, units, context_free
                )
                probabilities[units] = smooth_count(both, units, sides / 2)
        return probabilities


def _generate_spans(spelling: Spelling) -> Iterator[tuple[int, int]]:
    for start in range(len(spelling) + 1):
        for end in range(start, min(start + _MAX_CANONICAL_UNITS, len(spelling)) + 1):
            yield start, end


def _get_context(spelling: Spelling, start: int, end: int) -> _Context:
    left = spelling[start - 1] if start else _EDGE
    return _Context(left, spelling[start:end], spelling[end] if end < len(spelling) else _EDGE)


def _find_edits(canonical: Spelling, observed: Spelling) -> list[tuple[int, int, Spelling]]:
    """Return spans of `canonical`, each with its replacement. Adjacent edits are merged."""
    edits: list[tuple[int, int, Spelling]] = []
    for edit in Levenshtein.opcodes(canonical, observed):
        if edit.tag != "equal":
            start, units = edit.src_start, observed[edit.dest_start : edit.dest_end]
            if edits and edits[-1][1] == start:
                start, _, earlier = edits.pop()
                units = earlier + units
            edits.append((start, edit.src_end, units))
    return edits
