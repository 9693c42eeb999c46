"""Compiles a word graph into a character FSA that rejects every other text.

It ignores word boundaries, so "snow boy" matches "snowboy", "ABC" matches "a b c" and "407" matches
"4 0 7". The search must normalize its tokens with `normalize_unspaced`.
"""

from array import array
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from kiku.decoder.search.transducer.character_fsa import (
    FORBIDDEN,
    CharacterFsa,
    build_fsa_from_columns,
)
from kiku.decoder.search.transducer.characters import BOUNDARY


class FsaTooLargeError(Exception):
    pass


def build_grammar_fsa(
    arcs: Sequence[Iterable[tuple[str, int]]], finals: Collection[int], max_steps: int
) -> CharacterFsa:
    """Determinize a word graph that starts in state 0, or raise `FsaTooLargeError` after
    `max_steps`.

    `arcs[state]` holds the characters and the target state of each outgoing word.
    """
    tries = _build_tries(arcs, max_steps)
    subsets: list[tuple[int, ...]] = [(0,)]
    subset_ids = {subsets[0]: 0}
    sources, labels, targets = array("i"), array("i"), array("i")
    is_final, step_count = [], 0
    for state, subset in enumerate(subsets):
        outgoing = tries[subset[0]]
        if len(subset) > 1:
            outgoing = {}
            for node in subset:
                for character, successors in tries[node].items():
                    outgoing[character] = tuple(sorted({*outgoing.get(character, ()), *successors}))
        if (step_count := step_count + sum(len(tries[node]) for node in subset)) > max_steps:
            raise FsaTooLargeError
        for character, successors in outgoing.items():
            if (target := subset_ids.setdefault(successors, len(subsets))) == len(subsets):
                subsets.append(successors)
            sources.append(state)
            labels.append(ord(character))
            targets.append(target)
        is_final.append(any(node in finals for node in subset))
        if is_final[-1]:
            sources.append(state)
            labels.append(BOUNDARY)
            targets.append(state)
    return build_fsa_from_columns(
        sources,
        {"label": labels, "target": targets},
        {"final_weight": np.where(is_final, 0, -np.inf), "fallback": FORBIDDEN},
    )


def _build_tries(
    arcs: Sequence[Iterable[tuple[str, int]]], max_nodes: int
) -> list[dict[str, tuple[int, ...]]]:
    """Return trie nodes, of which the first `len(arcs)` are the roots of the graph's states.

    A word's last character leads to its target's root. In a tuple of successors, the one inner node
    comes last.
    """
    tries: list[dict[str, tuple[int, ...]]] = [{} for _ in arcs]
    for state, outgoing in enumerate(arcs):
        for word, target in outgoing:
            trie = tries[state]
            for character in word[:-1]:
                successors = trie.get(character, ())
                if not successors or successors[-1] < len(arcs):
                    successors = trie[character] = (*successors, len(tries))
                    tries.append({})
                trie = tries[successors[-1]]
            trie[word[-1]] = tuple(sorted({*trie.get(word[-1], ()), target}))
            if len(tries) > max_nodes:
                raise FsaTooLargeError
    return tries
