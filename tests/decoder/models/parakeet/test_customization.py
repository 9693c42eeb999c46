"""Hotwords, grammars, forced alignment and pronunciation learning with Parakeet."""

import itertools

import numpy as np
import pytest

from kiku.cli import main
from kiku.decoder import Recognizer
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.grammar.parsing import build_phrase_grammar, parse_grammar
from kiku.decoder.custom.pronunciations import TEXT_UNITS, Pronunciations, Variant
from kiku.decoder.custom.words.entries import parse_words
from kiku.decoder.engine import Engine
from kiku.decoder.errors import ModelError
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.sync_runner import BlockingStream
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.decoding import generate_final_jobs

FOX = "the quick brown fox jumps over the lazy dog"


@pytest.fixture(scope="module")
def engine():
    return Engine("balanced")


@pytest.fixture(scope="module")
def fox(sample):
    return read_audio(sample)[:56_000]


@pytest.fixture(scope="module")
def read_clip(corpora):
    def read_utterance(name, suffix):
        utterances = read_data_directory(corpora / name)
        return read_audio(next(each.path for each in utterances if each.id.endswith(suffix)))

    return read_utterance


def recognize_samples(engine, samples, words="", grammar=None, partials=False, **others):
    grammar = parse_grammar(grammar, "grammar") if isinstance(grammar, str) else grammar
    customization = Customization(words=parse_words(words, "words"), grammar=grammar, **others)
    stream = BlockingStream(
        engine.get_models(customization), StreamOptions(alternatives=3), partials=partials
    )
    return [
        each
        for each in stream.feed_samples(samples) + stream.finish_stream()
        if each.words or each.rejected
    ]


def join_finals(hypotheses):
    return " ".join(each.text for each in hypotheses if each.final)


def assert_stable(hypotheses):
    partials = [each for each in hypotheses if not each.final]
    assert any(each.stable for each in partials)
    for earlier, later in itertools.pairwise(partials):
        if earlier.utterance == later.utterance:
            assert later.words[: earlier.stable] == earlier.words[: earlier.stable]


def test_search_finds_a_hotword_unless_its_boost_is_the_lowest(engine, read_clip):
    samples = read_clip("everyday", "37232169")
    assert "knappers" in join_finals(recognize_samples(engine, samples, "knappers"))
    assert "knappers" not in join_finals(recognize_samples(engine, samples, "knappers :-10"))


def test_a_phrase_is_respelled_in_partials_finals_and_alternatives(engine, sample):
    hypotheses = recognize_samples(
        engine, read_audio(sample)[:80_000], "Лиса = brown fox", partials=True
    )
    final = next(each for each in hypotheses if each.final)
    assert "quick Лиса jumps" in final.text and final.alternatives[0].text == final.text
    assert any("Лиса" in each.text for each in hypotheses if not each.final)


def test_a_word_in_letters_that_the_model_lacks_is_reported(engine):
    words = parse_words("東京\n大阪 = osaka\nпривет", "words")
    assert list(engine.get_models(Customization(words=words)).speech.unpronounceable_messages) == [
        "東京"
    ]
    with pytest.raises(ModelError, match="line 2: no way to say"):
        engine.get_models(Customization(grammar=parse_grammar("yes\n東京", "grammar")))


def test_order_fills_its_slots_with_the_grammars_spelling(engine, corpora):
    grammar = "public <o> = can I have a light {roast} roast (8 | twelve) {size} oz coffee;"
    samples = read_audio(next((corpora / "orders" / "audio").glob("0075d273*")))
    hypotheses = recognize_samples(engine, samples, grammar=grammar, partials=True)
    assert hypotheses[-1].slots == {"roast": "light", "size": "twelve"}
    assert_stable(hypotheses)


def test_out_of_grammar_speech_is_rejected_and_a_prefix_is_incomplete(engine, fox):
    assert [each.rejected for each in recognize_samples(engine, fox, grammar="yes\nno")] == [True]
    for grammar, is_incomplete in ((f"{FOX} every single morning", True), (FOX, False)):
        models = engine.get_models(Customization(grammar=parse_grammar(grammar, "grammar")))
        assert next(generate_final_jobs(models, fox)).final_pass.is_incomplete() == is_incomplete


def test_phrase_list_matches_a_quiet_answer_but_not_fire_noise(engine, corpora, read_clip):
    answers = build_phrase_grammar(["okay", "thank you", "yes", "no"])
    quiet = read_clip("answers", "hv059-a7ccc3379af44b9f-015")
    fires = map(read_audio, sorted((corpora / "sounds").glob("fire-*")))
    texts = [
        join_finals(recognize_samples(engine, sound, grammar=answers)) for sound in (quiet, *fires)
    ]
    assert [each.strip() for each in texts] == ["okay", *[""] * 6]


def test_a_vosk_list_takes_its_words_in_any_order(engine, fox):
    grammar = build_phrase_grammar([*sorted(FOX.split()), "[unk]"], any_order=True)
    assert join_finals(recognize_samples(engine, fox, grammar=grammar)) == FOX


def test_a_grammar_in_another_script_needs_no_language_flag(engine, corpora):
    spoken, other = read_data_directory(corpora / "languages" / "ru")[:2]
    [final] = recognize_samples(
        engine, read_audio(spoken.path), grammar=f"{spoken.text}\n{other.text}"
    )
    assert final.language == "ru" and final.text.split()[0] in spoken.text


def test_command_is_found_amid_quieter_speech(engine, corpora):
    input_directory = corpora.parent / "faults"
    samples = read_audio(input_directory / "command-over-talk.flac")
    hypotheses = recognize_samples(
        engine, samples, grammar=(input_directory / "phrases.txt").read_text()
    )
    assert join_finals(hypotheses).split() == ["computer"]


def test_alignment_handles_a_long_recording_and_flags_a_mismatched_text(engine, fox):
    samples = np.tile(fox, 8)
    words, is_mismatched = engine.model.align_words(samples, FOX.split() * 8, lambda seconds: None)
    starts = np.reshape([word.start for word in words], (8, -1)) - 3.5 * np.arange(8)[:, None]
    assert not is_mismatched and np.ptp(starts, axis=0).max() < 0.3
    assert all(a.start < a.end <= b.start for a, b in itertools.pairwise(words))
    assert engine.model.align_words(
        fox, ["nothing", "like", "it"], lambda seconds: None
    ).is_low_confidence


def test_an_accents_variant_wins_where_the_trigram_prefers_it_by_more_than_its_cost(engine, fox):
    for cost, expected in ((0.5, "the little dog"), (20.0, "the lazy dog")):
        accent = Pronunciations((Variant(TEXT_UNITS, "little", "lazy", cost),))
        assert expected in join_finals(recognize_samples(engine, fox, pronunciations=accent))


def test_transcribe_gives_what_teach_reported(corpora, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("KIKU_STATE_DIR", str(tmp_path))
    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(tmp_path))
    takes = [str(corpora / "keywords" / "audio" / f"jarvis-{n:02}.opus") for n in range(8)]
    assert main.run_command_line(["words", "teach", "Xq7", *takes[:3]]) == 0
    assert capsys.readouterr().out.count('is now "Xq7') == 3
    for flags, min_count in (([], 7), (["--profile", "fast"], 5)):
        assert main.run_command_line(["transcribe", *flags, *takes]) == 0
        assert capsys.readouterr().out.count("Xq7") >= min_count


def test_enrolled_command_is_matched_alongside_the_transcript(corpora, tmp_path):
    takes = [corpora / "digits" / "audio" / f"george-7-{n:02}.flac" for n in range(5)]
    enrol = ["commands", "enroll", "lucky", *takes[:4], "--commands", tmp_path, "--strictness", -1]
    assert main.run_command_line(list(map(str, enrol))) == 0
    [final] = Recognizer(commands=tmp_path).transcribe(takes[4])
    assert final.command == "lucky" and final.text.lower().strip(".") in ("seven", "7")
