import random

import numpy as np
import pytest

from kiku.decoder import Recognizer
from kiku.decoder.custom.words.entries import parse_words
from kiku.decoder.hypothesis import Alternative, Word
from kiku.decoder.models.framewise.first_pass import FirstPassResult
from kiku.decoder.models.framewise.hotwords.biasing import HotwordBiasing
from kiku.decoder.models.interface import Segment, Transcript
from kiku.decoder.search.viterbi.search import Search
from kiku.training.data_directory import read_data_directory
from support.recordings import transcribe_online
from support.toy_models import synthesize_ctc_scores

WORD_LIST = """
kubectl = cube control
Snowboy
Jarvis
Jarvis Cocker Band
GPT-4
US
Will
Andi
C#
Yahoo!
Søren Kierkegaard
Schefflera
東京 = tokyo
"""


@pytest.fixture(scope="module")
def first_pass(fast_recognizer):
    return fast_recognizer._engine.model.first_pass


@pytest.fixture(scope="module")
def biasing(first_pass):
    return build_biasing(first_pass, WORD_LIST)


def build_biasing(first_pass, text):
    return HotwordBiasing(first_pass, parse_words(text, "list"))


def build_words(text):
    return tuple(Word(w, n, n + 1, 0.9, w == "uh") for n, w in enumerate(text.split()))


def join_words(words):
    return " ".join(word.word for word in words)


def synthesize_scores(first_pass, letters):
    """Return synthetic scores whose greedy CTC output is `letters`."""
    return synthesize_ctc_scores(
        "_".join(f" {letters} "), first_pass.topology.alphabet, other_score=-12.0
    )


def search_letters(biasing, letters):
    first_pass = biasing.first_pass
    search = Search(first_pass.graph, first_pass.options)
    search.decode_frames(synthesize_scores(first_pass, letters))
    return search.get_final_paths()[0]


def recognize_letters(biasing, letters):
    words = biasing.first_pass.build_timed_words(search_letters(biasing, letters).words, 0.0)
    return join_words(biasing.respeller.respell_words(words))


def build_first_pass_result(biasing, letters):
    segment = Segment(0, np.zeros(0, np.float32), np.zeros(0, bool), True, True)
    first_pass, path = biasing.first_pass, search_letters(biasing, letters)
    return FirstPassResult(segment, synthesize_scores(first_pass, letters), path, first_pass)


def correct_final(biasing, letters, written, alternatives=()):
    """Correct a final whose text is `written`, word for word, over scores that spell `letters`."""
    words, position = [], 1
    for word_letters, text in zip(letters.split(), written.split(), strict=True):
        start, position = position, position + len(word_letters) + 1
        words.append(Word(text, 2 * start * 0.02, 2 * (position - 1) * 0.02, 0.6))
    return biasing.correct_transcript(
        build_first_pass_result(biasing, letters), Transcript(tuple(words), alternatives)
    )


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("Run Cube Control, please.", "Run kubectl, please."),
        ('He said "snow boy".', 'He said "Snowboy".'),
        ("jarvis's snowboys are jarvis-like", "Jarvis's Snowboys are Jarvis-like"),
        ("the jarvis cocker band and jarvis cocker", "the Jarvis Cocker Band and Jarvis cocker"),
        ("GPT 4 or g p t four or gpt4?", "GPT-4 or GPT-4 or GPT-4?"),
        ("The U.S. told us of the U.S.", "The US told us of the US."),
        ("c sharp is no c", "C# is no c"),
        ("Ask Yahoo.", "Ask Yahoo!"),
        ("Soren Kierkegaard in Tokyo.", "Søren Kierkegaard in 東京."),
        ("you and i will go", "you and i will go"),
        ("It will snow. Boy, is it cold.", "It will snow. Boy, is it cold."),
        ("Jarvis, cocker, band, in snow, boy.", "Jarvis Cocker Band, in snow, boy."),
        ("snow uh boy", "snow uh boy"),
    ],
)
def test_only_hotwords_are_respelled(biasing, before, after):
    assert join_words(biasing.respeller.respell_words(build_words(before))) == after


def test_respelled_words_keep_their_times(biasing):
    words = biasing.respeller.respell_words(build_words("a cube control b"))
    assert [(word.start, word.end) for word in words] == [(0, 1), (1, 3), (3, 4)]
    first, last = biasing.respeller.respell_words((Word("soren kierkegaard", 1.0, 2.0, 0.5),))
    assert 1.0 == first.start < first.end == last.start < last.end == 2.0


def test_boosted_common_word_is_respelled(first_pass):
    assert (
        join_words(
            build_biasing(first_pass, "Will :1").respeller.respell_words(build_words("ask will"))
        )
        == "ask Will"
    )


def test_respelling_does_not_change_stable_words(biasing):
    rng = random.Random(0)
    pool = ["cube", "control", "snow", "boy", "jarvis", "cocker", "band", "uh", "the", "u", "s"]
    for _ in range(300):
        words, emitted = build_words(" ".join(rng.choices(pool, k=8))), ()
        for stable_count in range(len(words) + 1):
            partial = words[:stable_count] + build_words(" ".join(rng.choices(pool, k=2)))
            respelled, count = biasing.respeller.respell_partial(partial, stable_count)
            assert respelled == biasing.respeller.respell_words(partial)
            assert count >= len(emitted) and respelled[: len(emitted)] == emitted
            emitted = respelled[:count]
        assert emitted


@pytest.mark.parametrize(
    ("letters", "text"),
    [
        ("run cube control now", "run kubectl now"),
        ("hello sno boy", "hello Snowboy"),
        ("ask gee pee tee four", "ask GPT-4"),
        ("a sheflera grows", "a Schefflera grows"),
        ("it is snowboy's turn", "it is Snowboy's turn"),
        ("the service is slow", "the service is slow"),
    ],
)
def test_search_finds_phonetically_spelled_hotwords(biasing, letters, text):
    assert recognize_letters(biasing, letters) == text


def test_boost_decides_an_ambiguous_word(first_pass):
    assert (
        recognize_letters(build_biasing(first_pass, "Brontik :-10"), "the brontic") != "the Brontik"
    )
    assert recognize_letters(build_biasing(first_pass, "Brontik"), "the brontic") == "the Brontik"
    assert recognize_letters(build_biasing(first_pass, "Tabel"), "on the table") == "on the table"
    assert recognize_letters(build_biasing(first_pass, "Tabil :10"), "the tabal") == "the Tabil"


def test_misrecognized_hotword_is_corrected_and_keeps_its_punctuation(biasing):
    alternatives = (
        Alternative("Water the Shaflera, please.", 0.5),
        Alternative("Water the schefflera, please.", 0.3),
        Alternative("Water a schefflera, please.", 0.2),
    )
    final = correct_final(biasing, "water the chiflera please", alternatives[0].text, alternatives)
    assert join_words(final.words) == "Water the Schefflera, please."
    assert final.alternatives == (
        Alternative("Water the Schefflera, please.", 0.8),
        Alternative("Water a Schefflera, please.", 0.2),
    )


def test_confident_similar_word_is_not_replaced(biasing):
    final = correct_final(biasing, "the harvest of a cowboy", "The harvest of a cowboy.")
    assert join_words(final.words) == "The harvest of a cowboy."


def test_unpronounceable_hotword_is_reported(first_pass):
    words = build_biasing(first_pass, "東京\nМосква 24\n?!\n🙂 = ☺\nZoë\nŁódź\n大阪 = osaka")
    assert list(words.unpronounceable_messages) == ["東京", "москва 24", "?!", "🙂"]
    assert "東京 = how it sounds" in words.unpronounceable_messages["東京"]


def test_hotword_pronunciation_is_available_to_grammars(biasing, first_pass):
    assert first_pass.get_spellings("cube control")[0] in biasing.first_pass.get_spellings(
        "Kubectl"
    )


def test_hotword_pronunciation_is_available_without_its_punctuation(first_pass):
    extended = build_biasing(first_pass, "Yahoo! = jarvis").first_pass
    assert first_pass.get_spellings("jarvis")[0] in extended.get_spellings("Yahoo")


def test_no_entry_breaks_recognition(first_pass):
    rng = random.Random(1)
    fragments = [*"aBs9'.-+/$é東²İß🙂( ", "II", "Dr", "'s", "1" * 20]
    texts = ["".join(rng.choices(fragments, k=rng.randint(1, 4))) for _ in range(400)]
    words = build_biasing(first_pass, "\n".join(f'"{text}"' for text in texts if text.strip()))
    assert (
        join_words(correct_final(words, "good morning", "Good morning.").words) == "Good morning."
    )
    for text in texts:
        assert all(word.word for word in words.respeller.respell_words(build_words(text)))


@pytest.mark.parametrize("profile", ["fast", "balanced"])
def test_real_speech_has_the_hotword_spelling_in_partials_and_finals(corpora, tmp_path, profile):
    (tmp_path / "words.txt").write_text("SnowBoy\n")
    recognizer = Recognizer(profile, words=tmp_path / "words.txt")
    utterances = [
        each for each in read_data_directory(corpora / "keywords") if each.text == "snowboy"
    ]
    partials = finals = 0
    for utterance in utterances[:10]:
        if partials >= 5 and finals >= 7:
            break
        emitted = list(transcribe_online(recognizer, utterance.path, partials=partials < 5))
        partials += any("SnowBoy" in each.text for each in emitted if not each.final)
        finals += any("SnowBoy" in each.text for each in emitted if each.final)
    assert partials >= 5
    assert finals >= 7


def test_isolated_misspelled_hotword_is_not_rejected_as_non_speech(biasing):
    for letters, text in (("jarvys", "Jarvis"), ("h", "")):
        result = build_first_pass_result(biasing, letters)
        assert join_words(biasing.correct_transcript(result, Transcript()).words) == text


def test_improbable_words_that_match_a_hotword_phonetically_are_replaced(first_pass):
    words = build_biasing(first_pass, "Siobhán = shivawn")
    final = correct_final(words, "ask chi bun today", "Ask Shiva on today.")
    assert join_words(final.words) == "Ask Siobhán today."
