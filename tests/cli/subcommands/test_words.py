"""`kiku words` with no daemon, and the flags that customize `transcribe`."""

import json
import shutil
import tempfile

import pytest

from kiku.cli.support.vocabulary import WordStoreClient
from kiku.decoder.custom.pronunciations import Pronunciations, Variant
from kiku.decoder.custom.words.entries import WordEntry

FOX = "QuickBrown = quick brown"


@pytest.fixture(autouse=True)
def _isolate_from_daemon(monkeypatch, tmp_path):
    with tempfile.TemporaryDirectory() as sockets:
        monkeypatch.setenv("KIKU_RUNTIME_DIR", sockets)
        monkeypatch.setenv("KIKU_STATE_DIR", str(tmp_path / "new" / "state"))
        yield


def test_transcribe_uses_the_words_of_all_streams_and_of_the_files_name(kiku, sample, tmp_path):
    assert kiku("words", "add", *FOX.split()).status == 0
    assert kiku("words", "add", "LazyDog = lazy dog", "--stream", "ward").status == 0
    out = kiku("transcribe", sample, shutil.copy(sample, tmp_path / "ward.flac")).out.splitlines()
    assert out[0] == "sample: The QuickBrown fox jumps over the lazy dog."
    assert out[2] == "ward: The QuickBrown fox jumps over the LazyDog."


def test_list_output_round_trips_through_add_and_remove_deletes_pronunciations(kiku, tmp_path):
    (tmp_path / "words.txt").write_text(f"# mine\r\n{FOX} :2\r\nO’Neil\r\n", "utf-16")
    assert kiku("words", "add", "--file", tmp_path / "words.txt").err == "kiku: stored 2 words\n"
    WordStoreClient().add_words(pronunciations=Pronunciations((Variant("any", "o'neil", "oneel"),)))
    listed = kiku("words", "list").out
    assert listed == f"{FOX} :2\nO'Neil\n# learned for o'neil: oneel\n"

    assert "Nguyen" in kiku("words", "remove", "QuickBrown", "Nguyen").err
    assert kiku("words", "remove", "o'neil").status == 0
    assert kiku("words", "list").out == f"{FOX} :2\n"
    assert kiku("words", "remove", "--all").status == 0
    assert kiku("words", "list") == (0, "", "kiku: no words are stored\n")
    (tmp_path / "listed.txt").write_text(listed)
    assert kiku("words", "add", "--file", tmp_path / "listed.txt").status == 0
    assert kiku("words", "list").out == f"{FOX} :2\nO'Neil\n"


def test_removing_the_accent_keeps_words_and_their_pronunciations(kiku):
    variants = Variant("any", "nguyen", "win"), Variant("any", "three", "sree", 1.5)
    WordStoreClient().add_words([WordEntry("Nguyen")], Pronunciations(variants))
    assert "an accent" in kiku("words", "list").out
    assert kiku("words", "remove", "--accent") == (0, "", "kiku: removed the accent\n")
    assert kiku("words", "list").out == "Nguyen\n# learned for nguyen: win\n"
    assert "no accent is stored" in kiku("words", "remove", "--accent").err


def test_unpronounceable_word_is_reported_and_stored(kiku):
    status, _, err = kiku("words", "add", "☃", "Nguyen")
    assert (status, 'no way to say "☃"' in err) == (1, True)
    assert kiku("words", "list").out == "☃\nNguyen\n"


def test_grammar_may_use_a_stored_word_and_rejected_speech_still_has_a_final(
    kiku, sample, tmp_path
):
    assert kiku("words", "add", "☃ = fox").status == 0
    (grammar := tmp_path / "tale.txt").write_text("the quick brown ☃ jumps over the lazy dog")
    status, out, err = kiku("transcribe", sample, "--grammar", grammar, "--format", "jsonl")
    _, matched, other, _ = map(json.loads, out.splitlines())
    assert (status, err, matched["text"]) == (0, "", grammar.read_text())
    assert (matched["rejected"], other["rejected"], other["text"]) == (False, True, "")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["add"], "at least one word"),
        (["add", "fine", "x ="], "argument 2: "),
        (["add", "#tag"], "comment"),
        (["add", "--file", "absent.txt"], "absent.txt: No such file"),
        (["add", "x", "--stream", "a/b"], "'/'"),
        (["remove", "x", "--all"], "either"),
    ],
)
def test_invalid_arguments_print_one_error_line_and_store_nothing(kiku, arguments, cause):
    status, _, err = kiku("words", *arguments)
    assert (status != 0, cause in err, err.count("\n")) == (True, True, 1)
    assert kiku("words", "list").out == ""
