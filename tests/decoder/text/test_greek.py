import dataclasses

import pytest

from kiku.decoder.hypothesis import Word, join_words
from kiku.decoder.text.greek import WORD_START, get_log_odds, restore_final_sigma
from kiku.training.fitting.greek_sigma import fit_table


def make_words(text):
    return tuple(Word(word, index, index + 0.5, 0.9) for index, word in enumerate(text.split()))


def restore_text(text):
    return join_words(restore_final_sigma(make_words(text)))


@pytest.mark.parametrize(
    "expected",
    [
        pytest.param("Ίσως φύγουμε χωρίς ομπρέλες", id="frequency"),
        pytest.param("γκουγκλάροντας βρήκα μπλογκοσφαίρες", id="unseen words"),
        pytest.param("ο φίλος είδε τον άνθρωπο", id="masculine"),
        pytest.param("η πόρτα της εκκλησίας", id="feminine"),
        pytest.param("η αρχή της ελληνικής ιστορίας", id="adjective and noun"),
        pytest.param("το λάθος στο δρόμο", id="neuter"),
        pytest.param("από τη θάλασσα για τους φίλους του δήμου", id="preposition"),
        pytest.param("βλέπουν τη θάλασσα", id="verb"),
        pytest.param("Τι ώρα ανοίγουν τις πόρτες", id="interrogative"),
        pytest.param("Μα θα σου πω πως μας είδαν", id="function words"),
        pytest.param("Ως «Γιώργος», όμως...", id="punctuation and capitals"),
    ],
)
def test_final_sigma_is_restored(expected):
    assert restore_text(expected.replace("ς", "")) == expected


@pytest.mark.parametrize("text", ["", "ο Linux 15 мир —", "ο ΟΤΕ", "όμω' σ’ απ'", "ο φίλος μας"])
def test_foreign_elided_and_complete_words_are_unchanged(text):
    assert restore_text(text) == text


def test_agreement_ends_at_punctuation():
    assert restore_text("η μητέρα τη. Ελλάδα") == "η μητέρα της. Ελλάδα"


def test_agreement_skips_fillers_and_only_the_text_changes():
    article, filler, noun = make_words("ο ω φίλο")
    filler = dataclasses.replace(filler, filler=True)
    noun = dataclasses.replace(noun, speaker=1)
    expected = (article, filler, dataclasses.replace(noun, word="φίλος"))
    assert restore_final_sigma([article, filler, noun]) == expected


def test_later_words_never_change_earlier_results():
    words = make_words("Τι είπε ο νέο δήμαρχο τη πόλη, για του δρόμου και τι πλατείε;")
    restored = restore_final_sigma(words)
    assert restored != words
    for word_count in range(len(words)):
        assert restore_final_sigma(words[:word_count]) == restored[:word_count]


def test_fitted_table_prefers_a_stem_to_its_suffix():
    frequencies = {f"{letter}οντασ": 1e-4 for letter in "βγδζθκλμνξπρτφχψ"} | {"σοντα": 1e-4}
    table = fit_table(frequencies)
    assert get_log_odds(table, WORD_START + "αβοντα") >= 0
    assert get_log_odds(table, WORD_START + "σοντα") < 0
