"""Writes a hotword in a final only where the audio supports it.

The final starts from the unbiased search, so a list changes no other word. A candidate replaces its
span if its reward exceeds the log-likelihood ratio of the two texts on the span's frames.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

from kiku.decoder.custom.words.entries import WordEntry
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.parakeet.confidence import NbestEntry
from kiku.decoder.models.parakeet.detokenize import PathWord
from kiku.decoder.models.parakeet.encoder_output import EncoderOutput
from kiku.decoder.models.parakeet.hotwords.candidates import (
    Candidate,
    NearMissIndex,
    find_biased_candidates,
)
from kiku.decoder.models.parakeet.scorers import ScorerFactory
from kiku.decoder.models.parakeet.text_scoring import score_texts
from kiku.decoder.search.transducer.search import BeamOptions

_BEAM = BeamOptions(max_active_paths=3, score_threshold=13.0, merges_by_word=True)
_LETTER_BONUS = 1.5
_PROMPT_WORDS = 3
_MAX_PHRASE_WORDS = 12


class HotwordRescorer:
    """Immutable, so streams and threads can share it."""

    def __init__(
        self, rewards: Mapping[str, float], entries: Mapping[str, WordEntry], model: LanguageModel
    ) -> None:
        """`rewards` and `entries` are keyed by normalized form."""
        self._rewards = rewards
        self._near_misses = NearMissIndex(entries, model)

    def rescore_nbest(
        self,
        nbest: list[NbestEntry],
        biased: Sequence[PathWord],
        output: EncoderOutput,
        scorer_factory: ScorerFactory,
    ) -> list[NbestEntry]:
        """Return the unbiased `nbest` with hotwords. `biased` is the biased search's best."""
        words = nbest[0][0]
        score_span = functools.cache(functools.partial(_score_span, scorer_factory, output, words))
        candidates = itertools.chain(
            self._near_misses.find_candidates(words),
            find_biased_candidates(words, biased),
        )
        accepted: list[tuple[float, Candidate]] = []
        for candidate in candidates:
            start, end, new_words, bonus = candidate
            if (gain := self._compute_gain(words, candidate) + bonus) > 0:
                frame = min(word.frame for word in (new_words[0], *words[start : start + 1]))
                old, new = (
                    score_span(start, end, frame, _join_keys(each))
                    for each in (words[start:end], new_words)
                )
                if old == -math.inf:  # pruned, though the unbiased search has found it
                    old = sum(sum(word.log_probs) for word in words[start : end + 1])
                if gain + new > old:
                    accepted.append((min(gain + new - old, gain), candidate))
        chosen: list[tuple[float, Candidate]] = []
        for margin, candidate in sorted(accepted, key=lambda each: -each[0]):
            if all(candidate.end <= o.start or o.end <= candidate.start for _, o in chosen):
                chosen.append((margin, candidate))
        if not chosen:
            return nbest
        rescored = [_apply_candidates(entry, words, chosen) for entry in nbest]
        return sorted([*rescored, nbest[0]], key=lambda entry: -entry[1])

    def _compute_gain(self, words: Sequence[PathWord], candidate: Candidate) -> float:
        start, end, new_words, _ = candidate
        before, after = words[:start][-_MAX_PHRASE_WORDS:], words[end:][:_MAX_PHRASE_WORDS]
        old, new = (
            _join_keys([*before, *each, *after]).split() for each in (words[start:end], new_words)
        )
        return self._sum_rewards(new) - self._sum_rewards(old)

    def _sum_rewards(self, keys: Sequence[str]) -> float:
        """Return the highest total reward of forms that do not overlap in `keys`."""
        totals = [0.0]
        for end in range(1, len(keys) + 1):
            starts = range(max(end - _MAX_PHRASE_WORDS, 0), end)
            totals.append(max(totals[n] + self._get_reward(" ".join(keys[n:end])) for n in starts))
        return totals[-1]

    def _get_reward(self, text: str) -> float:
        return self._rewards.get(text) or self._rewards.get(text.removesuffix("'s"), 0.0)


def _join_keys(words: Sequence[PathWord]) -> str:
    return " ".join(word.key for word in words)


def _score_span(
    scorer_factory: ScorerFactory,
    output: EncoderOutput,
    words: Sequence[PathWord],
    start: int,
    end: int,
    frame: int,
    text: str,
) -> float:
    """Return the log probability of `text` in place of `words[start:end]`, from `frame` on.

    It includes the next word, since the span's last frame is unknown.
    """
    # The greedy tokens before `frame` may include the span's first, so they are not the prompt.
    previous = " ".join(word.text for word in words[:start][-_PROMPT_WORDS:])
    prompt = output.network.tokenize_text(previous) if start else output.prompt
    span = output.crop_frames(frame, words[end + 1].frame if end + 1 < len(words) else None)
    texts = [text + _join_keys(words[end : end + 1])]
    [score] = score_texts(scorer_factory, span._replace(prompt=prompt), texts, _BEAM, _LETTER_BONUS)
    return float(score)


def _apply_candidates(
    entry: NbestEntry, best: Sequence[PathWord], chosen: Sequence[tuple[float, Candidate]]
) -> NbestEntry:
    """Apply each candidate whose span of `best` is also in `entry`, and add its margin."""
    words, score = [*entry[0]], entry[1]
    matcher = SequenceMatcher(None, [w.key for w in best], [w.key for w in words], False)
    blocks = matcher.get_matching_blocks()
    for margin, (start, end, new_words, _) in sorted(chosen, key=lambda each: each[1][:2])[::-1]:
        for first, index, length in blocks:
            if first <= start and end <= first + length:
                words[index + start - first : index + end - first] = new_words
                score += margin
                break
    return words, score
