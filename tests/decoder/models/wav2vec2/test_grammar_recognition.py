import copy
import json
from pathlib import Path

import numpy as np
import pytest

from kiku.decoder import ModelError, Recognizer
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.grammar.parsing import parse_grammar
from kiku.decoder.custom.words.entries import parse_words
from kiku.decoder.models.framewise.first_pass import FirstPassResult
from kiku.decoder.models.framewise.grammar.grammar_pass import GrammarPass
from kiku.decoder.models.interface import Segment
from kiku.dsp.audio_reader import read_audio
from support.programs import run_kiku
from support.toy_models import synthesize_ctc_scores

COFFEE = Path(__file__).parents[4] / "examples" / "coffee.jsgf"
HOME = "public <s> = turn (on | off) {state} the (lights | fan) {device} [at once];"
FOX = "public <s> = the (quick | slow) {pace} brown (fox | cow) {who} jumps over the lazy dog;"


def copy_with_grammar(recognizer, text, words=""):
    customization = Customization(grammar=parse_grammar(text, "g"), words=parse_words(words, "w"))
    customized = copy.copy(recognizer)
    customized._models = recognizer._engine.get_models(customization)
    return customized


@pytest.fixture(scope="module")
def decode_text(fast_recognizer):
    """Return a function that decodes synthetic scores for a text, without running the network."""

    def decode_text(grammar, text, words="", degrade_scores=lambda scores: scores):
        grammar_pass = copy_with_grammar(fast_recognizer, grammar, words)._models.speech.grammar
        first_pass = grammar_pass.first_pass
        scores = synthesize_ctc_scores(
            f"___{'_'.join(text)}___", first_pass.topology.alphabet, other_score=-11.0
        )
        scores = degrade_scores(scores)
        samples, in_pause = np.zeros(320 * len(scores), np.float32), np.zeros(2 * len(scores), bool)
        segment = Segment(0, samples, in_pause, starts_sentence=True, ends_sentence=True)
        path = first_pass.find_best_paths(segment, scores)[0]
        return grammar_pass, FirstPassResult(segment, scores, path, first_pass)

    return decode_text


@pytest.fixture(scope="module")
def transcribe_text(decode_text):
    def transcribe_text(grammar, text, words="", alternative_count=0):
        grammar_pass, result = decode_text(grammar, text, words)
        return grammar_pass.build_transcript(result, alternative_count)

    return transcribe_text


def join_words(transcript):
    return " ".join(word.word for word in transcript.words)


def test_filler_is_allowed_between_any_words(transcribe_text):
    result = transcribe_text(HOME, "um turn on the uh lights")
    assert [word.word for word in result.words if word.filler] == ["um", "uh"]
    assert join_words(result) == "um turn on the uh lights"
    assert result.slots == {"state": "on", "device": "lights"}


@pytest.mark.parametrize(
    "text",
    ["turn on the radio", "turn on the", "never turn on the lights", "turn on the lights later"],
)
def test_out_of_grammar_sentence_is_rejected_without_words(transcribe_text, text):
    result = transcribe_text(HOME, text)
    assert result.rejected and not result.words and not result.slots


@pytest.mark.parametrize("text", ["", "um"])
def test_non_speech_is_not_rejected(transcribe_text, text):
    result = transcribe_text(HOME, text)
    assert not result.rejected and not result.words


@pytest.mark.parametrize(
    ("text", "clear_frame_count", "score_offset"),
    [("mocha", 0, 2.0), ("moca", 0, 0.5), ("um mocha", 8, 2.0)],
)
def test_low_probability_frames_match_no_sentence(
    decode_text, text, clear_frame_count, score_offset
):
    def degrade_scores(scores):  # the same letters score best, but all have low probability
        scores[clear_frame_count:] -= score_offset
        return scores

    def recognize_words(**options):
        grammar_pass, result = decode_text("mocha\nlatte", text, **options)
        return join_words(grammar_pass.build_transcript(result, 0))

    assert recognize_words().endswith("mocha")
    assert recognize_words(degrade_scores=degrade_scores) == ""


@pytest.mark.parametrize(
    ("written", "spoken_form"),
    [
        ("12 oz", "twelve ounces"),
        ("21st", "twenty first"),
        ("50%", "fifty percent"),
        ("-5°", "minus five degrees"),
        ("7:00", "seven o'clock"),
        ("TV", "t v"),
        ("C#", "see sharp"),
        ("Café", "cafe"),
        ("2", "to"),
    ],
)
def test_slot_value_uses_the_grammar_spelling(transcribe_text, written, spoken_form):
    result = transcribe_text(
        f"public <s> = choose ({written} | nothing) {{it}};", f"choose {spoken_form}"
    )
    assert result.slots == {"it": written}


def test_spelling_decides_between_homophones(transcribe_text):
    assert [join_words(transcribe_text("night\nknight", word)) for word in ("knight", "night")] == [
        "knight",
        "night",
    ]


def test_weight_decides_between_homophones(transcribe_text):
    assert join_words(transcribe_text("public <s> = /1/ night | /9/ knight;", "night")) == "knight"


def test_sounds_like_form_applies_in_a_grammar(transcribe_text):
    assert transcribe_text("run kubectl", "run cube control").rejected
    result = transcribe_text("run kubectl", "run cube control", words="kubectl = cube control")
    assert join_words(result) == "run kubectl"


def test_alternatives_are_sentences_of_the_grammar(transcribe_text):
    alternatives = transcribe_text(HOME, "turn off the fan", alternative_count=3).alternatives
    assert [alternative.text for alternative in alternatives[:2]] == [
        "turn off the fan",
        "turn on the fan",
    ]


def test_unpronounceable_word_error_has_its_line_number(fast_recognizer):
    with pytest.raises(ModelError, match='g line 2: no way to say "東京"'):
        copy_with_grammar(fast_recognizer, "London\nto 東京")


def test_grammar_with_too_many_units_is_rejected(fast_recognizer):
    long_words = " | ".join(f"{'la' * 45}{letter}" for letter in "abcdefghij")
    grammar = parse_grammar(f"public <s> = {'<w> ' * 1000}; <w> = {long_words};", "g")
    with pytest.raises(ModelError, match="make the grammar smaller"):
        GrammarPass(fast_recognizer._engine.model.first_pass, grammar)


@pytest.mark.parametrize(
    ("text", "is_incomplete"),
    [
        ("turn on the", True),
        ("turn on the uh", True),
        ("turn on the fan at", True),
        ("turn on the fan", False),
        ("what a lovely day", False),
        ("", False),
    ],
)
def test_only_a_sentence_prefix_is_incomplete(decode_text, text, is_incomplete):
    grammar_pass, result = decode_text(HOME, text)
    assert grammar_pass.is_incomplete(result) == is_incomplete


def test_pause_inside_a_sentence_extends_the_endpoint_timeout(fast_recognizer, fox_path):
    samples = read_audio(fox_path)
    first = next(iter(fast_recognizer.transcribe(samples)))
    split_index = int(16000 * (first.words[4].end + first.words[5].start) / 2)  # before "over"
    end = int(16000 * (first.words[-1].end + 0.4))
    with_pause = np.concatenate(
        [samples[:split_index], np.zeros(24000, np.float32), samples[split_index:end]]
    )
    assert len(list(fast_recognizer.transcribe(with_pause))) == 2
    [final] = copy_with_grammar(fast_recognizer, FOX).transcribe(with_pause)
    assert final.slots == {"pace": "quick", "who": "fox"}


def test_command_line_gives_slots_and_rejections(sample, tmp_path):
    (tmp_path / "fox.jsgf").write_text(FOX, "utf-16")
    flags = "--profile", "fast", "--format", "jsonl", "--grammar", tmp_path / "fox.jsgf"
    events = map(json.loads, run_kiku("transcribe", sample, *flags).stdout.splitlines())
    finals = [(each["slots"], each["rejected"]) for each in events if each["type"] == "final"]
    assert finals == [({"pace": "quick", "who": "fox"}, False), ({}, True)]


@pytest.fixture(scope="module")
def coffee_recognizer():
    return Recognizer(grammar=COFFEE)


def test_real_orders_fill_their_slots(coffee_recognizer, corpora):
    orders = json.loads((corpora / "orders" / "slots.json").read_text())
    # The first pass misspells every drink.
    for name in ("0636c68b", "2a6cdcfc", "3abdea43"):
        finals = coffee_recognizer.transcribe(corpora / "orders" / "audio" / f"{name}.opus")
        assert [final.slots for final in finals] == [orders[name]]


def test_out_of_grammar_speech_produces_no_text(coffee_recognizer, sample):
    finals = copy_with_grammar(
        coffee_recognizer, FOX.replace("fox", "horse") + "public <t> = yes | no;"
    )
    assert [(final.text, final.rejected) for final in finals.transcribe(sample)] == [("", True)] * 2
