import json
import math

import pytest

from kiku.decoder import Recognizer
from kiku.decoder.lm.arpa import read_arpa
from support.arpa import score_with_pocketsphinx


@pytest.fixture
def notes(tmp_path):
    (tmp_path / "notes.txt").write_text("Take 2 Ventolin, um, daily.\nTake it easy!\n")
    return tmp_path / "notes.txt"


def test_small_corpus_builds_a_model_in_a_new_directory(kiku, notes, tmp_path):
    status, out, _ = kiku("lm", "build", notes, notes, "--out", tmp_path / "new" / "my.arpa")
    assert status == 0
    assert "2 sentences, 7 words" in out and "perplexity" in out and "too short" in out
    words = read_arpa(tmp_path / "new" / "my.arpa").words
    assert words[3:] == ["take", "two", "ventolin", "daily", "it", "easy"]


def test_without_out_the_model_goes_to_stdout_and_the_report_to_stderr(kiku, notes):
    _, out, err = kiku("lm", "build", notes)
    assert out.startswith("\\data\\\n") and out.endswith("\\end\\\n")
    assert "perplexity" in err


def test_custom_fillers_replace_the_english_list(kiku, notes, tmp_path):
    (tmp_path / "fillers").write_text("easy = it\n")
    _, out, _ = kiku("lm", "build", notes, "--fillers", tmp_path / "fillers")
    assert "\tum\t" in out and "\tit\t" in out and "easy" not in out


def test_the_interpolated_model_reports_the_perplexity_that_pocketsphinx_finds(
    kiku, notes, tmp_path
):
    test, model = tmp_path / "test.txt", tmp_path / "my.arpa"
    test.write_text("Take two ventolin with your zzyzxq breakfast.")
    status, out, _ = kiku(
        "lm", "build", notes, "--interpolate", "--test", test, "-o", model, "--json"
    )
    report = json.loads(out)
    assert (status, report["unknown"], report["new"]) == (0, ["zzyzxq"], ["ventolin"])
    assert report["shared_perplexity"]["built"] < report["shared_perplexity"]["default"]

    words = ["take", "two", "ventolin", "with", "your", "zzyzxq", "breakfast"]
    scores = score_with_pocketsphinx(model, [words]).tolist()
    del scores[words.index("zzyzxq")]
    assert math.isclose(report["perplexity"], math.exp(-sum(scores) / len(scores)), rel_tol=1e-3)
    model.unlink()


def test_the_search_recognises_with_a_built_model(kiku, fast_recognizer, fox_path, tmp_path):
    original_texts = [final.text for final in fast_recognizer.transcribe(fox_path)]
    word = max(original_texts[0].split(), key=len)
    accented = word.translate(str.maketrans("aeiou", "áéíóú"))
    texts = [text.replace(word, accented) for text in original_texts]
    (tmp_path / "text").write_text(".\n".join(texts).upper())
    kiku("lm", "build", tmp_path / "text", "--out", tmp_path / "my.arpa")
    recognizer = Recognizer("fast", lm=tmp_path / "my.arpa")
    assert [final.text for final in recognizer.transcribe(fox_path)] == texts != original_texts


def test_invalid_input_prints_one_error_line_and_changes_no_file(kiku, notes, tmp_path):
    (empty := tmp_path / "empty.txt").write_text("# nothing\n... um\n")
    (model := tmp_path / "my.arpa").write_text("older")
    before = notes.read_text()
    for arguments, cause in [
        ([empty, "-o", model], "empty.txt: there are no words"),
        ([notes, tmp_path / "absent", "-o", model], "absent: No such file"),
        ([notes, "-o", notes], "one of the inputs"),
        ([notes, "-o", tmp_path], "ordinary file"),
        ([notes, "-o", model, "--weight", "nan"], "above 0 and below 1"),
    ]:
        status, _, err = kiku("lm", "build", *arguments)
        assert status and cause in err and err.count("\n") == 1
    assert (model.read_text(), notes.read_text()) == ("older", before)


def test_model_is_built_in_the_requested_language(kiku, tmp_path):
    (tmp_path / "text").write_text("Er wohnt um die Ecke, Straße 12.")
    kiku("lm", "build", tmp_path / "text", "--language", "de-AT", "-o", tmp_path / "de.arpa")
    words = read_arpa(tmp_path / "de.arpa").words
    assert words[3:] == ["er", "wohnt", "um", "die", "ecke", "straße", "zwölf"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["xx"], "unknown language"),
        (["auto"], "name the text's"),
        (["de", "--interpolate"], "English"),
    ],
)
def test_unsupported_language_is_rejected(flags, cause, kiku, notes):
    status, out, err = kiku("lm", "build", notes, "--language", *flags)
    assert status and not out and cause in err
