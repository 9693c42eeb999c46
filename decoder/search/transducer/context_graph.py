"""Compiles hotwords into a context graph for contextual biasing.

It is a trie that adds a partial boost along each phrase, and subtracts it if the match fails. As in
the Aho-Corasick algorithm, a failed phrase continues from its later words.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.search.transducer.character_fsa import (
    ANY,
    FORBIDDEN,
    CharacterFsa,
    build_fsa_from_columns,
)
from kiku.decoder.search.transducer.characters import BOUNDARY

_ROOT, _OUTSIDE = 0, 1  # between words, and inside a word that is no hotword
_CHARACTER_BITS = 21


class _Trie:
    """Built a level at a time with NumPy, since each change to a long list rebuilds it."""

    def __init__(self, rewards: Mapping[str, float], endings: Sequence[str]) -> None:
        texts = [f"{form}{ending} " for form in rewards for ending in endings]
        lengths = np.fromiter(map(len, texts), np.int64)
        starts = np.cumsum(lengths) - lengths
        code_points = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), "<u4")
        reward = np.repeat(np.fromiter(rewards.values(), np.float64), len(endings))
        form_lengths = np.repeat(np.fromiter(map(len, rewards), np.int64), len(endings))

        keys, partial_rewards = [np.array([-1, -1])], [np.zeros(2)]
        self.levels: list[slice] = []
        size, active, nodes = 2, np.arange(len(texts)), np.full(len(texts), _ROOT)
        for depth in range(lengths.max(initial=0)):
            active = active[lengths[active] > depth]
            steps = nodes[active] << _CHARACTER_BITS | code_points[starts[active] + depth]
            level, indices = np.unique(steps, return_inverse=True)
            nodes[active] = size + indices
            keys.append(level)
            partial_rewards.append(np.zeros(len(level)))
            fractions = np.minimum((depth + 1) / form_lengths[active], 1)
            np.maximum.at(partial_rewards[-1], indices, reward[active] * fractions)
            self.levels.append(slice(size, size := size + len(level)))
        self._keys = np.concatenate(keys)
        """Each node's parent and character. They are sorted, since the parents are."""
        self.parents, self.characters = np.divmod(self._keys, 1 << _CHARACTER_BITS)
        self.partial_rewards, self.rewards = np.concatenate(partial_rewards), np.zeros(size)
        np.maximum.at(self.rewards, nodes, reward)

    def compute_fallbacks(self) -> NDArray[np.int64]:
        """Return each node's failure target: the node of its longest suffix of words in the
        trie."""
        fallbacks = np.where(self.characters == BOUNDARY, _ROOT, _OUTSIDE)
        fallbacks[_OUTSIDE] = FORBIDDEN
        for level in self.levels:
            nodes, suffixes = np.arange(level.start, level.stop), fallbacks[self.parents[level]]
            while (is_inside := suffixes != _OUTSIDE).any():
                nodes, suffixes = nodes[is_inside], suffixes[is_inside]
                child_keys = suffixes << _CHARACTER_BITS | self.characters[nodes]
                children = np.searchsorted(self._keys, child_keys)
                is_found = self._keys[children] == child_keys
                fallbacks[nodes[is_found]] = children[is_found]
                nodes, suffixes = nodes[~is_found], fallbacks[suffixes[~is_found]]
        return fallbacks


def build_context_graph(
    rewards: Mapping[str, float], endings: Sequence[str] = ("",)
) -> CharacterFsa:
    """Build an FSA that adds a form's positive reward wherever the form occurs with one of
    `endings`.

    Forms are normalized, with single spaces. A phrase that begins with a form gets the greater of
    their rewards, and of forms that end together only the longest counts.
    """
    trie = _Trie(rewards, endings)
    fallbacks = trie.compute_fallbacks()
    added, accumulated, partial_boost = np.zeros((3, len(fallbacks)))
    for level in trie.levels:
        node_rewards, parent_totals, suffixes = (
            trie.rewards[level],
            accumulated[trie.parents[level]],
            fallbacks[level],
        )
        added[level] = np.where(
            node_rewards, np.maximum(node_rewards - parent_totals, 0), added[suffixes]
        )
        accumulated[level] = parent_totals + added[level]
        partial_boost[level] = np.maximum(
            trie.partial_rewards[level] - accumulated[level], partial_boost[suffixes]
        )
    parents = trie.parents[2:]
    return build_fsa_from_columns(
        np.concatenate([[_OUTSIDE, _OUTSIDE], parents]),
        {
            "label": np.concatenate([[ANY, BOUNDARY], trie.characters[2:]]),
            "target": np.concatenate([[_OUTSIDE, _ROOT], np.arange(2, len(partial_boost))]),
            "weight": np.concatenate(
                [[0, 0], (partial_boost + added)[2:] - partial_boost[parents]]
            ),
        },
        {
            "fallback": fallbacks,
            "fallback_weight": partial_boost[fallbacks] - partial_boost,
            "final_weight": -partial_boost,
            "partial_boost": partial_boost,
        },
        max_token_gain=max(rewards.values(), default=0.0),
    )
