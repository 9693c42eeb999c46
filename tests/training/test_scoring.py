import pytest

from kiku.training.scoring import (
    ErrorCounts,
    compute_ratio_interval,
    compute_wer,
    compute_wer_interval,
    count_errors,
    split_characters,
    split_words,
)


def test_other_languages_keep_their_accents_and_english_fillers():
    assert split_words("Um 9 Uhr — schön!") == ["um", "9", "uhr", "schön"]


def test_each_kind_of_error_is_counted():
    counts = count_errors("the cat sat on my red mat today", "the bat sat on red mat today too")
    assert counts == ErrorCounts(words=8, substitutions=1, deletions=1, insertions=1)


def test_case_punctuation_fillers_and_digits_are_no_errors():
    assert count_errors("um i don't have twelve", "I don’t have 12.").errors == 0


def test_a_long_utterance_weighs_more():
    assert compute_wer([ErrorCounts(1, 1), ErrorCounts(9)]) == 0.1


def test_the_interval_is_that_of_a_binomial_for_one_word_utterances():
    low, high = compute_wer_interval([ErrorCounts(1, 1), ErrorCounts(1)] * 200)
    assert (low, high) == pytest.approx((0.451, 0.549), abs=0.007)


def test_a_paired_interval_cancels_the_difficulty_of_utterances():
    ours, theirs = ([ErrorCounts(50, scale * n) for n in range(20)] for scale in (1, 2))
    assert compute_ratio_interval(ours, theirs) == (0.5, 0.5)


def test_characters_are_compared_without_spaces_or_punctuation():
    counts = count_errors("「ワン、ナイン。」", "ワン ナイト", split_characters)
    assert (counts.words, counts.errors) == (5, 1)
