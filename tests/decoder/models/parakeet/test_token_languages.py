import numpy as np
import pytest

from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.tokenizer import load_tokenizer
from kiku.decoder.models.parakeet.files import DEFAULT_MODEL
from kiku.decoder.models.parakeet.language_id import (
    Script,
    TokenTable,
    compute_token_bias,
    identify_language,
)
from kiku.decoder.text.languages import PARAKEET_LANGUAGES
from kiku.training.fitting.token_languages import count_messages, fit_token_table, restore_spellings


@pytest.fixture(scope="module")
def tokenizer():
    return load_tokenizer(Checkpoint(DEFAULT_MODEL).require_file("tokenizer.json"))


@pytest.fixture(scope="module")
def encode_text(tokenizer):
    return lambda text: tokenizer.encode(text, add_special_tokens=False).ids


def read_sentences(directory):
    lines = (directory / "text").read_text().splitlines()
    return [line.split(maxsplit=1)[1] for line in lines]


@pytest.mark.parametrize(
    "text",
    [
        "Wojciech Szczęsny passed to Zbigniew Boniek.",
        "I met Jürgen Müller in Mönchengladbach.",
        "José María Aznar, Felipe González and Pedro Sánchez.",
        "Juan.",
        "105,012.",
        "",
    ],
)
def test_names_and_numbers_do_not_change_the_language(encode_text, text):
    assert identify_language(encode_text(text)) == "en"


@pytest.mark.parametrize(
    ("text", "language"),
    [
        ("Ich habe heute keine Zeit.", "de"),
        ("Ma ei tea, kus ta praegu elab.", "et"),
        ("Jien ma nafx fejn qiegħed joqgħod issa.", "mt"),
        ("Καλημέρα.", "el"),
        ("Я не знаю, де він зараз живе.", "uk"),
    ],
)
def test_a_short_sentence_sets_its_language(encode_text, text, language):
    assert identify_language(encode_text(text)) == language


@pytest.mark.parametrize("language", ["de", "es", "fr", "ru"])
def test_real_sentences_are_identified(corpora, encode_text, language):
    texts = [
        text for text in read_sentences(corpora / "languages" / language) if text.count(" ") >= 4
    ]
    assert np.mean([identify_language(encode_text(text)) == language for text in texts]) >= 0.95


def test_real_english_stays_english_and_is_seldom_penalized(corpora, encode_text):
    texts = [encode_text(text.capitalize()) for text in read_sentences(corpora / "everyday")]
    assert {identify_language(text) for text in texts} == {"en"}
    assert compute_token_bias("en")[np.concatenate(texts)].mean() > -0.05


def test_token_bias_penalizes_other_languages_of_the_same_script(encode_text):
    english, russian = compute_token_bias("en"), compute_token_bias("ru")
    assert -30 < english[encode_text("Ich habe heute keine Zeit")].sum() < -3
    assert english[encode_text("Стоп")].sum() == -np.inf
    assert -np.inf < russian[encode_text("Firefox")].sum() < -6


@pytest.mark.parametrize("language", PARAKEET_LANGUAGES)
def test_digits_and_punctuation_cost_nothing(encode_text, language):
    bias = compute_token_bias(language)
    assert (bias.shape, bias.dtype, bias.max()) == ((8192,), np.float32, 0)
    assert not bias[encode_text("19.99, 5%?")].any()


def test_a_fitted_table_counts_capitals_and_survives_saving(tokenizer, encode_text, tmp_path):
    fit_token_table(tokenizer, {"en": {"the": 1e6}, "ru": {"да": 1e6}}).save_file(
        tmp_path / "table.npz"
    )
    table = TokenTable.load_file(tmp_path / "table.npz")
    probabilities = np.exp(table.log_probs[0, encode_text("the The")])
    assert probabilities == pytest.approx([0.85, 0.15], rel=0.1)
    assert [table.get_script(row) for row in (0, 1)] == [Script.LATIN, Script.CYRILLIC]


def test_sources_are_counted_in_their_written_forms(tmp_path):
    (tmp_path / "mt.json").write_text('{"@metadata": {}, "a": "<b>Il-paġna</b> {{SITENAME}} $1"}')
    assert count_messages(tmp_path, "mt") == {"il-paġna": 1}
    assert list(restore_spellings("στισ", "el")) == ["στις"]
    assert list(restore_spellings("gross", "de")) == ["gross", "groß"]
