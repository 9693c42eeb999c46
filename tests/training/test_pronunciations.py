import dataclasses
import itertools
import json
import random

import numpy as np
import pytest

from kiku.decoder.custom.pronunciations import (
    Pronunciations,
    Variant,
    compute_unit_set_id,
    merge_pronunciations,
    parse_pronunciations,
    remove_pronunciations,
    serialize_pronunciations,
)
from kiku.decoder.errors import ModelError
from kiku.decoder.lm.fillers import Filler
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.framewise.variants import add_pronunciations
from kiku.decoder.models.wav2vec2.loading import build_first_pass
from kiku.decoder.search.viterbi.ctc_topology import CtcTopology
from kiku.decoder.search.viterbi.search import Search
from kiku.training.ngrams.estimation import estimate_trigram
from kiku.training.pronunciations import accent
from kiku.training.pronunciations.confusion_rules import ConfusionRules
from kiku.training.pronunciations.learning import (
    LearningOptions,
    VariantLearner,
    collect_pronunciations,
)
from kiku.training.pronunciations.selection import CandidateScores, select_candidates
from kiku.training.pronunciations.tokens import TokenScorer
from support.toy_models import ALPHABET, synthesize_ctc_scores

TOPOLOGY = CtcTopology(ALPHABET)
UNITS = compute_unit_set_id(TOPOLOGY)
STORED = Pronunciations((Variant("one", "o'neil", "o neel", 1.5), Variant("two", "zoë", "Z OW")))


@pytest.fixture(scope="module")
def first_pass():
    text = [list(pair) for pair in itertools.product(["ab", "cab", "bah"], repeat=2)]
    model, fillers = LanguageModel.from_ngrams(estimate_trigram(text)), [Filler("ha")]
    return build_first_pass(None, ALPHABET, model, fillers)


def create_scores(letters):
    return synthesize_ctc_scores("_" + "__".join(letters) + "_", other_score=-9.0)


def find_best_path(first_pass, letters):
    search = Search(first_pass.graph, first_pass.options)
    search.decode_frames(create_scores(letters))
    return search.get_final_paths()[0]


def decode_tokens(first_pass, instances):
    scorer = TokenScorer(first_pass)
    return scorer, [
        scorer.decode_token(word, create_scores(letters)) for word, letters in instances
    ]


def learn_words(first_pass, instances, cost=3.0, **options):
    learner = VariantLearner(*decode_tokens(first_pass, instances))
    return {
        each.word: each
        for each in learner.learn_variants(LearningOptions(**options), lambda *_: cost)
    }


def get_variant_forms(learned_word):
    return [variant.pronunciation for variant in learned_word.variants]


def test_alignment_assigns_each_word_its_frames_and_skips_fillers(first_pass):
    tokens = TokenScorer(first_pass).extract_tokens(
        ["ab", "cab", "bah"], create_scores("abc ha cah bah")
    )
    extracted = [(token.word, TOPOLOGY.format_spelling(token.observed)) for token in tokens]
    assert extracted == [("ab", "abc"), ("cab", "cah"), ("bah", "bah")]
    assert (tokens[1].before, tokens[1].after) == (("ab",), ("bah",))


@pytest.mark.parametrize("words", [["cab"] * 9, ["☃"], []])
def test_a_transcript_that_cannot_be_aligned_gives_no_tokens(first_pass, words):
    assert TokenScorer(first_pass).extract_tokens(words, create_scores("ab")) == []


def test_most_frequent_variants_are_selected_up_to_the_limit(first_pass):
    instances = [("cab", each) for each in ["cab"] * 3 + ["hac"] * 4 + ["cbh"] * 3 + ["ca"]]
    [learned_word] = learn_words(first_pass, instances, max_variants=2).values()
    assert get_variant_forms(learned_word) == ["hac", "cbh"]
    assert next(iter(learned_word.variants.values())) == 4


def test_word_with_its_dictionary_pronunciation_gets_no_variant(first_pass):
    learned = learn_words(first_pass, [("cab", "cab")] * 3 + [("bah", "hch")] * 2)
    assert (get_variant_forms(learned["cab"]), get_variant_forms(learned["bah"])) == ([], ["hch"])


def test_reclustering_drops_a_variant_that_is_confusable_with_a_neighbor(first_pass):
    instances = [("cab", "ab")] * 3 + [("cab", "chb")] * 3 + [("ab", "ab")] * 20
    plain = learn_words(first_pass, instances, cost=0, penalty_weight=0)["cab"]
    reclustered = learn_words(first_pass, instances, cost=0)["cab"]
    assert (get_variant_forms(plain), get_variant_forms(reclustered)) == (["ab", "chb"], ["chb"])
    assert reclustered.dropped == {"ab": "ab"}


def test_a_learned_variant_is_scored_as_its_word_less_its_cost(first_pass):
    learned = collect_pronunciations([*learn_words(first_pass, [("cab", "hch")] * 3).values()])
    adapted = add_pronunciations(
        first_pass, parse_pronunciations(serialize_pronunciations(learned), "test")
    )
    assert [word.text for word in find_best_path(first_pass, "ab hch").words] != ["ab", "cab"]
    path = find_best_path(adapted, "ab hch")
    assert [word.text for word in path.words] == ["ab", "cab"]
    expected = find_best_path(first_pass, "ab cab").score - learned.variants[0].cost
    assert path.score == pytest.approx(expected, abs=1e-3)


def test_only_taught_variants_and_those_of_new_words_are_used_without_costs(first_pass):
    variants = [("cab", "hch", 0.0), ("bah", "hbh", 2.0), ("abba", "aba", 2.0)]
    learned = Pronunciations(tuple(Variant(UNITS, *each) for each in variants))
    spellings = add_pronunciations(first_pass, learned).get_spellings
    assert [len(spellings(word)) for word in ("Cab", "bah", "abba")] == [2, 1, 2]


def test_confusion_rule_is_likelier_in_its_observed_context():
    spell = TOPOLOGY.parse_spelling
    instances = [("cab", "caba")] * 10 + [("bah", "bah")] * 10 + [("hac", "hbc")]
    rules = ConfusionRules((spell(canonical), spell(observed)) for canonical, observed in instances)
    assert rules.get_most_frequent(5) == [((), spell("a"), 10)]
    probabilities = rules.predict_forms(spell("hcb"))
    assert max(probabilities, key=probabilities.get) == spell("hcba")
    assert probabilities[spell("hcba")] > 3 * rules.predict_forms(spell("bch"))[spell("bcha")]


def test_confusion_rule_corrects_an_unrecorded_word(first_pass):
    learned = accent.AccentLearner(
        *decode_tokens(first_pass, [("cab", "cahh")] * 12)
    ).learn_variants()
    [predicted] = [each for each in learned.predicted if each[1:3] == ("ab", "ahh")]
    assert not predicted.is_enrolled
    before = find_best_path(first_pass, "cab ahh")
    after = find_best_path(add_pronunciations(first_pass, learned.pronunciations), "cab ahh")
    assert [word.text for word in after.words] == ["cab", "ab"] and after.score > before.score + 5


def test_a_variant_that_is_another_word_costs_more_unless_reclustering_is_off(first_pass):
    learner = accent.AccentLearner(
        *decode_tokens(first_pass, [("cab", "ab")] * 2 + [("cab", "cab")] * 40)
    )
    plain, reclustered = (
        learner.learn_variants(recluster=on).pronunciations for on in (False, True)
    )
    assert plain.variants[0].pronunciation == reclustered.variants[0].pronunciation == "ab"
    assert reclustered.variants[0].cost > plain.variants[0].cost + 1


def test_accent_is_truncated_to_the_request_size_limit(first_pass, monkeypatch):
    learner = accent.AccentLearner(
        *decode_tokens(first_pass, [("cab", "caba"), ("bah", "cbah")] * 9)
    )
    assert len(serialize_pronunciations(learner.learn_variants().pronunciations)) > 200
    monkeypatch.setattr(accent, "_MAX_BYTES", 150)
    assert 100 < len(serialize_pronunciations(learner.learn_variants().pronunciations)) < 200


def test_variants_for_other_units_are_left_alone(first_pass):
    others = Pronunciations((Variant("phones", "cab", "hch"), Variant(UNITS, "cab", "xyz")))
    assert add_pronunciations(first_pass, others) is first_pass
    fewer = CtcTopology(dataclasses.replace(ALPHABET, names=ALPHABET.names[:-1]))
    assert compute_unit_set_id(fewer) != UNITS


@pytest.mark.parametrize("seed", range(20))
def test_each_greedy_choice_is_the_best_next_one(seed):
    rng = np.random.default_rng(seed)
    scores = CandidateScores(rng.normal(size=9), rng.normal(size=(9, 6)), rng.random((4, 6)) ** 4)

    def compute_objective(chosen):
        fit = (
            np.column_stack([scores.baseline, scores.log_likelihoods[:, chosen]]).max(axis=1).sum()
        )
        return fit - 1.5 * scores.penalties[:, chosen].max(axis=1, initial=0).sum()

    expected = []
    for _ in range(3):
        expected = max([expected, *([*expected, each] for each in range(6))], key=compute_objective)
    assert select_candidates(scores, 3, 1.5) == expected


def test_teaching_a_word_again_replaces_only_its_variants_for_those_units():
    again = Variant("one", "o'neil", "oneal"), Variant("one", "zoë", "zoey")
    assert merge_pronunciations(STORED, Pronunciations(again)).variants == (
        STORED.variants[1],
        *again,
    )
    assert remove_pronunciations(STORED, "O’Neil").variants == STORED.variants[1:]


def test_accent_replaces_the_previous_one_and_keeps_taught_words():
    adapted, other = Variant("one", "mark", "mok"), Variant("two", "the", "D AH", 1.0)
    older = Pronunciations((adapted, Variant("one", "the", "ze", 1.0), other))
    newer = Variant("one", "this", "dis", 1.0), Variant("one", "mark", "mak", 1.0)
    assert merge_pronunciations(older, Pronunciations(newer)).variants == (adapted, other, newer[0])


def test_version_1_still_opens_and_a_newer_version_is_rejected():
    text = '{"v":1,"units":{"one":{"o\'neil":{"o neel":1.5}},"two":{"zoë":{"Z OW":0.0}}}}'
    assert (
        parse_pronunciations(text, "file")
        == parse_pronunciations(serialize_pronunciations(STORED), "file")
        == STORED
    )
    with pytest.raises(ModelError, match=r"file: .* newer kiku"):
        parse_pronunciations('{"v": 2}', "file")


def test_corrupted_pronunciations_are_rejected_or_valid():
    rng = random.Random(0)
    junk = [None, True, -1, 1e999, float("nan"), 10**400, "", "\ud800", "a\nb", [], {}, 2, "x"]

    def corrupt_value(value):
        if rng.random() < 0.1:
            return rng.choice(junk)
        if not isinstance(value, dict):
            return value
        return {str(corrupt_value(name)): corrupt_value(each) for name, each in value.items()}

    texts = [
        json.dumps(corrupt_value(json.loads(serialize_pronunciations(STORED)))) for _ in range(500)
    ]
    rejected_count = 0
    for text in [*texts, "", "[" * 100_000, "1" * 5000]:
        try:
            read = parse_pronunciations(text, "file")
        except ModelError as error:
            assert str(error).isprintable()
            rejected_count += 1
        else:
            assert (
                parse_pronunciations(serialize_pronunciations(read).encode().decode(), "file")
                == read
            )
    assert 100 < rejected_count < 500
