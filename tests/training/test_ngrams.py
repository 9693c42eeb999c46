import os
from collections import Counter

import numpy as np
import pytest

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.arpa import read_arpa
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.trigrams import load_arpa
from kiku.training.ngrams.building import build_language_model
from kiku.training.ngrams.estimation import estimate_trigram, write_arpa
from kiku.training.ngrams.interpolation import fit_weight, interpolate_models, remove_words
from kiku.training.ngrams.table import NgramScorer
from kiku.training.ngrams.text import START, Text
from support.arpa import score_with_pocketsphinx


def draw_sentences(seed, count, word_count=300, prefix="w"):
    rng = np.random.default_rng(seed)
    weights = 1 / np.arange(1, word_count + 1) ** 1.3
    draw = iter(rng.choice(word_count, 9 * count, p=weights / weights.sum()).tolist())
    return [[f"{prefix}{next(draw)}" for _ in range(rng.integers(1, 10))] for _ in range(count)]


def score_with_automaton(model, sentences):
    for sentence in sentences:
        context = model.start_context
        for word in [*sentence, "</s>"]:
            score, context = model.score_word(context, model.word_ids[word])
            yield score


def build_reference_model(sentences):
    """Return the probability function of Chen and Goodman's definition, in plain Python."""
    padded = [["<s>", *sentence, "</s>"] for sentence in sentences]
    counts = {3: Counter(tuple(s[i : i + 3]) for s in padded for i in range(len(s) - 2))}
    counts[2] = Counter(gram[1:] for gram in counts[3]) + Counter(tuple(s[:2]) for s in padded)
    counts[1] = Counter(gram[1:] for gram in counts[2])

    def compute_discounts(length):
        n = Counter(counts[length].values())
        y = n[1] / (n[1] + 2 * n[2])
        return [0, 1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]

    def compute_probability(gram):
        if not gram:
            return 1 / (len(counts[1]) + 1)
        discount_table, table = compute_discounts(len(gram)), counts[len(gram)]
        siblings = [count for other, count in table.items() if other[:-1] == gram[:-1]]
        if not siblings:
            return compute_probability(gram[1:])
        backoff_mass = sum(discount_table[min(count, 3)] for count in siblings)
        discounted = table[gram] - discount_table[min(table[gram], 3)]
        return (discounted + backoff_mass * compute_probability(gram[1:])) / sum(siblings)

    return compute_probability


def sum_probabilities(ngrams, histories):
    table, word_ids = NgramScorer(ngrams), np.arange(len(ngrams.words), dtype=np.int32)
    for history in histories:
        rows = np.column_stack([np.tile(history, (len(word_ids), 1)), word_ids])
        yield np.exp(table.compute_log_probs(rows.astype(np.int32))).sum()


def test_probabilities_are_those_of_modified_kneser_ney():
    text = draw_sentences(0, 400)
    expected, table = build_reference_model(text), NgramScorer(estimate_trigram(text))
    known = [[word for word in s if word in table.words] for s in draw_sentences(1, 20)]
    known = [sentence for sentence in known if sentence]
    padded = [("<s>", *sentence, "</s>") for sentence in known]
    grams = [s[max(i - 2, 0) : i + 1] for s in padded for i in range(1, len(s))]
    assert np.exp(table.score_text(Text.from_sentences(known))) == pytest.approx(
        [*map(expected, grams)], rel=1e-4
    )


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    "text",
    [[["w0"]], [["w0", "w0", "w0"]] * 5, draw_sentences(2, 3), draw_sentences(3, 500)],
    ids=["one word", "one word repeated", "tiny", "ordinary"],
)
def test_pocketsphinx_and_the_search_agree_on_a_model_that_adds_up_to_one(text, mixed, tmp_path):
    ngrams = estimate_trigram(text)
    if mixed:
        ngrams = interpolate_models(ngrams, estimate_trigram(draw_sentences(4, 300, 500)), 0.3)
    histories = [*ngrams.orders[1].words[::7], [START, 0], [0, len(ngrams.words) - 1]]
    assert list(sum_probabilities(ngrams, histories)) == pytest.approx([1] * len(histories), 1e-4)

    write_arpa(ngrams, tmp_path / "model.arpa")
    probes = [*text[:30], *draw_sentences(5, 60)]
    theirs, ours = (
        score_with_pocketsphinx(tmp_path / "model.arpa", probes),
        NgramScorer(ngrams).score_text(Text.from_sentences(probes)),
    )
    known = np.isfinite(ours)
    assert ours[known] == pytest.approx(theirs[known], abs=1e-3)

    probes = [sentence for sentence in probes if set(sentence) <= set(ngrams.words)]
    searched = list(score_with_automaton(load_arpa(tmp_path / "model.arpa"), probes))
    assert searched == pytest.approx(
        score_with_pocketsphinx(tmp_path / "model.arpa", probes), abs=1e-3
    )


def test_a_listed_ngram_gets_the_weighted_sum_of_both_models():
    texts = draw_sentences(6, 200), draw_sentences(7, 200, 500)
    domain, general = map(estimate_trigram, texts)
    probes = Text.from_sentences([*texts[0], *texts[1]])
    domain_p, general_p = (
        np.exp(NgramScorer(model).score_text(probes)) for model in (domain, general)
    )
    mixed = np.exp(NgramScorer(interpolate_models(domain, general, 0.3)).score_text(probes))
    assert mixed == pytest.approx(0.3 * domain_p + 0.7 * general_p, rel=1e-3)


def test_a_pruned_model_without_its_fillers_still_mixes_into_one_that_pocketsphinx_loads(tmp_path):
    general = remove_words(estimate_trigram(draw_sentences(8, 300)), "w1".__eq__)
    general.orders[1] = type(general.orders[1])(*(column[::2] for column in general.orders[1]))
    ngrams = interpolate_models(estimate_trigram([["x", "w0"]]), general, 0.5)
    assert "w1" not in ngrams.words
    totals = list(sum_probabilities(ngrams, ngrams.orders[1].words[::5]))
    assert totals == pytest.approx([1] * len(totals), 1e-4)
    write_arpa(ngrams, tmp_path / "model.arpa")
    probes = [["x", "w0", "w2", "w0"]]
    expected = NgramScorer(ngrams).score_text(Text.from_sentences(probes))
    assert score_with_pocketsphinx(tmp_path / "model.arpa", probes) == pytest.approx(
        expected, abs=1e-3
    )


def test_fitted_weight_is_the_fraction_of_words_that_only_the_domain_model_knows():
    domain, general = (
        np.array([-2.0] * 3 + [-np.inf] * 2),
        np.array([-np.inf] * 3 + [-5.0, -np.inf]),
    )
    assert fit_weight(domain, general) == pytest.approx(0.75)


def test_held_out_sentences_are_evaluated_unseen_but_included_in_the_model():
    built = build_language_model(Text.from_sentences([["say", f"number{n}"] for n in range(100)]))
    assert built.evaluation.sample == "held_out"
    assert len(built.evaluation.unknown) == 10
    assert set(built.evaluation.unknown) < set(built.ngrams.words)


@pytest.mark.parametrize("text", [[], [[]], [["a", "</s>"]]])
def test_text_with_no_words_or_with_markers_is_rejected(text):
    with pytest.raises(ModelError):
        estimate_trigram(text)


@pytest.fixture(scope="module")
def large():
    """Its sections are longer than the reader's block size."""
    return estimate_trigram(draw_sentences(9, 9000, 3000))


@pytest.mark.parametrize("name", ["large.arpa", "large.arpa.gz"])
def test_a_large_file_is_read_back_as_it_was_written(large, name, tmp_path):
    write_arpa(large, tmp_path / "new" / name)
    read = read_arpa(tmp_path / "new" / name)
    assert read.words == large.words
    for ours, theirs in zip(large.orders, read.orders, strict=True):
        assert np.array_equal(ours.words, theirs.words)
        assert np.allclose(
            [ours.log_prob, ours.backoff], [theirs.log_prob, theirs.backoff], atol=1e-4
        )
    assert [path.name for path in (tmp_path / "new").iterdir()] == [name]


def test_a_private_model_stays_private_when_it_is_built_again(tmp_path):
    (path := tmp_path / "notes.arpa").touch(0o600)
    write_arpa(estimate_trigram([["secret"]]), path)
    assert "secret" in path.read_text() and path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("bad", ["-1\tw0 w0 never", "0.5\tw0 w0 w0", "nan\tw0 w0 w0", "-1\tw0 w0"])
def test_error_deep_in_a_large_file_names_its_line(large, bad, tmp_path):
    write_arpa(large, path := tmp_path / "large.arpa")
    lines = path.read_text().split("\n")
    lines[-12_000] = bad
    path.write_text("\n".join(lines))
    with pytest.raises(ModelError, match=f"line {len(lines) - 11_999}:"):
        read_arpa(path)


def test_only_the_caches_of_the_last_few_files_are_kept(large, tmp_path, monkeypatch):
    LanguageModel.from_ngrams(large)  # the kernels load from the default cache
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("kiku.decoder.models.trigrams._MIN_CACHED_ARPA_BYTES", 0)
    for age in range(6):
        (old := tmp_path / "models" / f"arpa-old{age}").mkdir(parents=True)
        os.utime(old, (1000 - age, 1000 - age))
    write_arpa(large, tmp_path / "large.arpa")
    load_arpa(tmp_path / "large.arpa")
    kept = sorted(path.name for path in (tmp_path / "models").glob("arpa-*"))
    assert kept[1:] == ["arpa-old0", "arpa-old1", "arpa-old2"]
