import dataclasses
import itertools
import pickle

import numpy as np
import pytest

from kiku.decoder import AudioError, ModelError, Recognizer, Word
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.diarization import OnlineDiarizer, assign_offline_labels
from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings
from support.two_speakers import list_turn_speakers, make_two_speaker_audio

_SPEAKER_EMBEDDINGS = np.random.default_rng(0).normal(0, 0.3, (20, 48))
_SIMILAR, _DRIFTED = 20, 21
"""Their distances from speaker 0 are 0.5 and 0.9."""
_SPEAKER_EMBEDDINGS = np.vstack(
    [_SPEAKER_EMBEDDINGS, _SPEAKER_EMBEDDINGS[0] + np.sqrt([[0.5], [0.9]]) * np.eye(2, 48)]
)


def make_utterance(*turns, seed=0):
    """Return six synthetic word embeddings for each speaker in `turns`, with no pauses."""
    speaker_ids = np.repeat(turns, 6)
    words = [Word("word", 0.3 * index, 0.3 * (index + 1), 1.0) for index in range(len(speaker_ids))]
    noise = np.random.default_rng(seed).normal(0, 0.12, (len(speaker_ids), 48))
    return WordEmbeddings(words, (_SPEAKER_EMBEDDINGS[speaker_ids] + noise).astype(np.float32))


def assign_online_labels(utterances, options):
    return list(map(OnlineDiarizer(options).assign_labels, utterances))


def find_turns(label, conversation, speakers="auto"):
    utterances = [make_utterance(*turns, seed=index) for index, turns in enumerate(conversation)]
    labels = label(utterances, StreamOptions(speakers=speakers))
    return [[speaker for speaker, _ in itertools.groupby(word_labels)] for word_labels in labels]


online_and_offline = pytest.mark.parametrize("label", [assign_online_labels, assign_offline_labels])


@online_and_offline
def test_speakers_are_numbered_by_first_appearance_also_inside_an_utterance(label):
    conversation = [[7], [3, 7], [5, 3, 7], [3]]
    assert find_turns(label, conversation) == [[0], [1, 0], [2, 1, 0], [1]]


@online_and_offline
@pytest.mark.parametrize(("speakers", "count"), [(1, 1), (3, 3), ("auto", 16)])
def test_speaker_count_does_not_exceed_the_option(label, speakers, count):
    turns = find_turns(label, [[speaker_id] for speaker_id in range(20)] * 2, speakers)
    assert list(dict.fromkeys(itertools.chain(*turns))) == list(range(count))


@online_and_offline
def test_speaker_is_reidentified_after_a_long_absence(label):
    turns = find_turns(label, [[0, 0], *[[1], [2]] * 50, [0]])
    assert turns == [[0], *[[1], [2]] * 50, [0]]


@online_and_offline
def test_short_outlier_is_a_speaker_only_early_in_a_recording(label):
    assert find_turns(label, [[0], [1]]) == [[0], [1]]
    assert find_turns(label, [*[[0]] * 60, [1]])[-1] == [0]
    assert find_turns(label, [*[[0]] * 60, [1, 1]])[-1] == [1]


def test_with_a_count_an_outlier_takes_no_label_from_a_similar_speaker():
    conversation = [[1, 1], *[[0, 0], [_SIMILAR, _SIMILAR]] * 60]
    *_, first, second = find_turns(assign_offline_labels, conversation, speakers=2)
    assert sorted([first, second]) == [[0], [1]]


@online_and_offline
def test_similar_speakers_who_take_turns_are_separated(label):
    turns = find_turns(label, [[0, 0], [_SIMILAR, _SIMILAR]] * 20)
    assert turns[-20:] == [[0], [1]] * 10


@online_and_offline
def test_speakers_who_took_turns_stay_separate_through_a_long_monologue(label):
    turns = find_turns(label, [[0, 0], [_SIMILAR, _SIMILAR]] * 20 + [[_SIMILAR]] * 50 + [[0, 0]])
    assert turns[-51:] == [[1]] * 50 + [[0]]


@online_and_offline
def test_drift_between_passages_adds_no_speaker(label):
    conversation = [[0, 0], [1, 1]] * 10 + [[_DRIFTED, _DRIFTED], [1, 1]] * 3
    assert find_turns(label, conversation) == [[0], [1]] * 13


@online_and_offline
def test_drift_within_a_monologue_adds_no_speaker(label):
    conversation = ([[0, 0]] * 8 + [[_SIMILAR, _SIMILAR]] * 8) * 2
    assert find_turns(label, conversation) == [[0]] * 32


def test_online_diarizer_state_is_bounded():
    speakers, sizes = OnlineDiarizer(StreamOptions(speakers="auto")), []
    for index in range(150):
        speakers.assign_labels(make_utterance(index % 3, seed=index))
        sizes.append(len(pickle.dumps(speakers)))
    assert max(sizes[100:]) <= 1.01 * max(sizes[:100])


@pytest.fixture(scope="module")
def balanced():
    return Recognizer()


def test_diarization_agrees_online_and_offline_and_changes_no_word(balanced, corpora):
    def remove_labels(finals):
        return [
            [dataclasses.replace(w, speaker=None) for w in hypothesis.words]
            for hypothesis in finals
        ]

    samples = make_two_speaker_audio(corpora)
    stream = balanced.stream(speakers="auto", partials=False)
    live_finals = [
        hypothesis for hypothesis in stream.feed(samples) + stream.finish() if hypothesis.words
    ]
    from_file = list(balanced.transcribe(samples, speakers="auto"))
    assert list_turn_speakers(live_finals) == list_turn_speakers(from_file) == [0, 1, 0]
    for finals, audio in ((live_finals, iter([samples])), (from_file, samples)):
        assert remove_labels(finals) == [list(final.words) for final in balanced.transcribe(audio)]


def test_words_before_an_audio_error_are_labelled(balanced, corpora):
    finals = balanced.transcribe([make_two_speaker_audio(corpora)[:48_000], [np.nan]], speakers=2)
    assert list_turn_speakers([next(finals)]) == [0]
    with pytest.raises(AudioError):
        list(finals)


def test_silence_has_no_speakers(balanced):
    assert list(balanced.transcribe(np.zeros(16_000), speakers="auto")) == []


def test_model_without_diarization_raises_immediately(fast_recognizer):
    with pytest.raises(ModelError, match="cannot tell speakers apart"):
        fast_recognizer.transcribe([0.0], speakers="auto")
    with pytest.raises(ModelError, match="cannot tell speakers apart"):
        fast_recognizer.stream(speakers=2)
    assert fast_recognizer.stream(speakers="off").finish() == []
