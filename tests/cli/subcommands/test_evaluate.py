import json


def test_errors_are_counted_against_the_transcripts_of_segments(kiku, sample, tmp_path):
    (tmp_path / "wav.scp").write_text(f"sample {sample}")
    (tmp_path / "segments").write_text("fox sample 0 3.8\nwords sample 3.8 -1")
    (tmp_path / "text").write_text(
        "fox The quick red fox jumps over the lazy dog.\n"
        "words You can read these words while I am still speaking, too."
    )
    assert kiku("evaluate", tmp_path).out.startswith("WER 10.0% (95% interval 9.1 to 11.1)\n")
    report = json.loads(kiku("evaluate", tmp_path, "--json").out)
    assert [report[key] for key in ("words", "substitutions", "deletions")] == [20, 1, 1]
    assert report["utterances"][0]["hypothesis"].lower().startswith("the quick brown fox")


def test_transcripts_without_words_are_rejected(kiku, sample, tmp_path):
    (tmp_path / "wav.scp").write_text(f"sample {sample}")
    (tmp_path / "text").write_text("sample")
    status, _, err = kiku("evaluate", tmp_path)
    assert status == 1
    assert "no words to score" in err
