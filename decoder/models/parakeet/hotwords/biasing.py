"""Hotwords in one language: contextual biasing in the search, rescoring, and respelling."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from kiku.decoder.custom.words.budget import compute_max_form_length
from kiku.decoder.custom.words.casing import mark_caseless_entries
from kiku.decoder.custom.words.entries import MAX_BOOST, WordEntry
from kiku.decoder.custom.words.respelling import Respeller
from kiku.decoder.custom.words.spoken_forms import (
    UNKNOWN_LOG_PROB,
    compute_log_prob,
    has_large_vocabulary,
)
from kiku.decoder.hypothesis import Word
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.parakeet.hotwords.forms import CompiledEntry, compile_entries
from kiku.decoder.models.parakeet.hotwords.rescoring import HotwordRescorer
from kiku.decoder.models.parakeet.scorers import LanguageScorers
from kiku.decoder.search.transducer.character_fsa import CharacterFsa
from kiku.decoder.search.transducer.context_graph import build_context_graph
from kiku.decoder.text.itn import apply_itn
from kiku.decoder.text.languages import ENGLISH


@dataclass(frozen=True, kw_only=True)
class BiasingOptions:
    """In nats. Higher values find more hotwords, and insert more false ones."""

    per_letter: float = 2.2
    free_letters: int = 2
    """The first letters get no bonus, since a short word resembles too many others."""
    max_bonus: float = 18.0
    long_list_size: int = 100
    """In a longer list, the words share the probability mass of this many."""
    in_vocabulary_size_factor: float = 3.0
    """Multiplies a long list's penalty for a form of ordinary words, which the model already knows.

    Such a form is never made more likely than `common_log_prob`.
    """
    phrase_word_factor: float = 0.5
    """Scales the bonus of a phrase's word without the others, if it may be an ordinary word."""
    common_log_prob: float = -5.0
    """A form this likely gets no bonus.

    The bonus grows linearly from there to an unknown word's.
    """
    max_token_gain: float = 12.0
    """A token that needs more than this to stay in the beam is skipped."""


DEFAULT_BIASING = BiasingOptions()
_MIN_REWARD = -1e-6  # Only a negative boost gives less.


class Hotwords:
    """Immutable, so streams and threads can share it."""

    def __init__(
        self,
        language_scorers: LanguageScorers,
        entries: Sequence[WordEntry],
        learned_spellings: Mapping[str, Sequence[str]],
        alphabet: Set[str],
        options: BiasingOptions = DEFAULT_BIASING,
        answer_rewards: Mapping[str, float] | None = None,
    ) -> None:
        """`answer_rewards` are for the words of an expected answer, which are not respelled."""
        model, language = language_scorers.language_model, language_scorers.language
        compiled = compile_entries(
            mark_caseless_entries(entries), learned_spellings, model, language, alphabet
        )
        self.unpronounceable = [each.entry for each in compiled if not each.is_pronounceable]
        self.respeller = Respeller(
            [e.spoken for e in compiled if e.is_pronounceable], model, language
        )
        rewards, form_entries = _compute_rewards(compiled, model, options)
        positive = {form: reward for form, reward in rewards.items() if reward > 0}
        max_length = compute_max_form_length(map(len, positive))

        def build_graph(form_rewards: Mapping[str, float]) -> CharacterFsa:
            graph = build_context_graph(form_rewards, ("", "'s") if language == ENGLISH else ("",))
            return graph._replace(max_token_gain=min(graph.max_token_gain, options.max_token_gain))

        answers = dict(answer_rewards or {})
        graph = build_graph(
            answers
            | {
                form: max(reward, answers.get(form, 0.0))
                for form, reward in positive.items()
                if len(form) <= max_length
            }
        )
        self.language_scorers = language_scorers._replace(
            scorers=language_scorers.scorers._replace(fsa=graph)
        )
        self.unbiased_fsa = build_graph(answers) if answers else language_scorers.scorers.fsa
        self.rescorer = HotwordRescorer(rewards, form_entries, model) if rewards else None

    def format_words(self, words: tuple[Word, ...]) -> tuple[Word, ...]:
        """Respell a final's hotwords, and apply ITN outside them: "Seven Eleven" stays."""
        respelled = self.respeller.respell_final(words)
        original_ids = set(map(id, words))
        runs = itertools.groupby(respelled, lambda word: id(word) in original_ids)
        return tuple(
            word
            for is_original, run in runs
            for word in (apply_itn([*run], self.language_scorers.language) if is_original else run)
        )


def _compute_rewards(
    compiled: Sequence[CompiledEntry], model: LanguageModel, options: BiasingOptions
) -> tuple[dict[str, float], dict[str, WordEntry]]:
    """Return the reward of each form, which may be 0, and the entry that it is for."""
    size_penalty = math.log(max(len(compiled) / options.long_list_size, 1))
    rewards: dict[str, float] = {}
    entries: dict[str, WordEntry] = {}

    def add_form(form: str, reward: float, entry: WordEntry) -> None:
        if (reward := _apply_boost(reward, entry.boost)) > rewards.get(form, _MIN_REWARD):
            rewards[form], entries[form] = reward, entry

    @functools.cache
    def compute_word_reward(word: str) -> float:
        return compute_reward(word, model, options, size_penalty)

    for each in compiled:
        for word, entry in each.rare_words.items():
            is_oov = has_large_vocabulary(model) and word not in model.word_ids
            factor = 1.0 if is_oov else options.phrase_word_factor
            add_form(word, factor * compute_word_reward(word), entry)
        for form, log_prob in each.spellings.items():
            reward = _compute_form_reward(form, log_prob, model, options, size_penalty)
            if each.rare_words:
                words = filter(each.rare_words.__contains__, form.split())
                reward = max(reward, sum(map(compute_word_reward, words)))
            add_form(form, reward, each.entry)
    return rewards, entries


def compute_reward(
    form: str, model: LanguageModel, options: BiasingOptions, size_penalty: float = 0.0
) -> float:
    log_prob = compute_log_prob(model, form.split())
    return _compute_form_reward(form, log_prob, model, options, size_penalty)


def _compute_form_reward(
    form: str, log_prob: float, model: LanguageModel, options: BiasingOptions, size_penalty: float
) -> float:
    surprisal = options.common_log_prob - log_prob
    rarity = min(surprisal / (options.common_log_prob - UNKNOWN_LOG_PROB), 1.0)
    letter_count = len(form) - form.count(" ") - options.free_letters
    reward = min(options.per_letter * letter_count, options.max_bonus) * max(rarity, 0.0)
    reward -= size_penalty
    if all(map(model.word_ids.__contains__, form.split())):
        reward = min(reward, surprisal - options.in_vocabulary_size_factor * size_penalty)
    return max(reward, 0.0)


def _apply_boost(reward: float, boost: float) -> float:
    """Apply the user's `boost`. The lowest boost removes the bonus, but never suppresses a word."""
    return reward + boost * (1.0 if boost > 0 else max(reward / MAX_BOOST, 1.0))
