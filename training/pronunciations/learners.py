"""One interface to pronunciation learning, for each kind of model."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from kiku.decoder.errors import ModelError
from kiku.decoder.models.framewise.model import FramewiseModel
from kiku.decoder.models.interface import SpeechModel
from kiku.decoder.models.parakeet.model import ParakeetModel
from kiku.dsp.resampling import Samples
from kiku.training.data_directory import Utterance
from kiku.training.pronunciations import teaching
from kiku.training.pronunciations.accent import AccentLearner, LearnedAccent
from kiku.training.pronunciations.learning import LearnedWord
from kiku.training.pronunciations.teaching import Warn
from kiku.training.pronunciations.tokens import TokenScorer
from kiku.training.pronunciations.transducer import accent, one_word

_REPORTED_RULE_COUNT = 20


class AccentReport(NamedTuple):
    learned: LearnedAccent
    confusion_rules: Sequence[tuple[str, str, int]] = ()
    """The most frequent rules: the canonical units, the observed units, and the count."""
    unknown: Sequence[str] = ()
    """Out-of-vocabulary words, whose variants apply only once they are custom words."""


class PronunciationLearner(Protocol):
    def learn_word(self, word: str, takes: Sequence[Samples], warn: Warn) -> LearnedWord: ...

    def extract_tokens(self, utterance: Utterance, warn: Warn) -> Sequence[Any]:
        """Return the utterance's word tokens, for `learn_accent`."""

    def learn_accent(self, tokens: Sequence[Any], *, recluster: bool = True) -> AccentReport: ...


def create_learner(model: SpeechModel) -> PronunciationLearner:
    if isinstance(model, ParakeetModel):
        return _TransducerLearner(model)
    if isinstance(model, FramewiseModel):
        return _FramewiseLearner(TokenScorer(model.first_pass))
    raise ModelError("this language's model cannot be taught; give the word a sounds-like form")


class _TransducerLearner(NamedTuple):
    model: ParakeetModel

    def learn_word(self, word: str, takes: Sequence[Samples], warn: Warn) -> LearnedWord:
        return one_word.learn_word(self.model, word, takes, warn)

    def extract_tokens(self, utterance: Utterance, warn: Warn) -> Sequence[Any]:
        return accent.extract_tokens(self.model, utterance, warn)

    def learn_accent(self, tokens: Sequence[Any], *, recluster: bool = True) -> AccentReport:
        learned_words = accent.AccentLearner(self.model, tokens).learn_variants(recluster=recluster)
        return AccentReport(LearnedAccent(learned_words, []))


class _FramewiseLearner(NamedTuple):
    scorer: TokenScorer

    def learn_word(self, word: str, takes: Sequence[Samples], warn: Warn) -> LearnedWord:
        return teaching.learn_word(self.scorer.first_pass, word, takes, warn)

    def extract_tokens(self, utterance: Utterance, warn: Warn) -> Sequence[Any]:
        return teaching.extract_tokens(self.scorer, utterance, warn)

    def learn_accent(self, tokens: Sequence[Any], *, recluster: bool = True) -> AccentReport:
        first_pass, learner = self.scorer.first_pass, AccentLearner(self.scorer, tokens)
        learned, describe = (
            learner.learn_variants(recluster=recluster),
            first_pass.topology.format_spelling,
        )
        rules = learner.confusion_rules.get_most_frequent(_REPORTED_RULE_COUNT)
        known = first_pass.graph.language_model.word_ids
        return AccentReport(
            learned,
            [
                (describe(canonical), describe(observed), count)
                for canonical, observed, count in rules
            ],
            [each.word for each in learned.words if each.variants and each.word not in known],
        )
