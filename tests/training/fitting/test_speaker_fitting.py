import numpy as np

from kiku.decoder import Word
from kiku.decoder.models.parakeet.network.encoder import Encoder
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.training.fitting.corpus import Clip
from kiku.training.fitting.diarization_reference import find_reference_speakers, mark_correct_labels
from kiku.training.fitting.speaker_projection import encode_scene, fit_projection
from kiku.training.fitting.speaker_scenes import NO_SPEAKER, generate_scenes


def test_projection_from_one_scene_separates_its_speakers_in_another_window(corpora):
    encoder = Encoder(load_weights())
    [scene] = (encode_scene(encoder, scene) for scene in generate_scenes(1))
    # One layer is enough, and quicker.
    *fitting, last = [(speaker_ids, layers[:1]) for speaker_ids, layers in scene]
    [direction] = fit_projection([fitting], np.zeros(1)).projection

    def project_speakers(speaker_ids, layers):
        speakers = np.setdiff1d(speaker_ids, [NO_SPEAKER])
        return {
            each: layers[0, : len(speaker_ids)][speaker_ids == each].mean(0) @ direction
            for each in speakers
        }

    known = project_speakers(
        np.concatenate([v for v, _ in fitting]), np.hstack([x for _, x in fitting])
    )
    assert len(known) == 2
    for speaker, projected in project_speakers(*last).items():
        assert min(known, key=lambda each: abs(known[each] - projected)) == speaker


def test_label_maps_to_only_one_speaker():
    assert mark_correct_labels(list("AAABB"), [1, 1, 2, 0, 0]).tolist() == [
        True,
        True,
        False,
        True,
        True,
    ]
    assert mark_correct_labels(list("AAABB"), [0] * 5).tolist() == [True, True, True, False, False]


def test_turns_without_times_are_found_by_their_words(corpora):
    words = [
        Word(word, 0, 0, 1)
        for word in ["What", "brought", "you", "in,", "today?", "Sure,", "I'm", "just"]
    ]
    reference = find_reference_speakers(Clip("interviews", "CAR0001", "", np.zeros(0)), words)
    assert reference == ["CAR0001-D"] * 5 + ["CAR0001-P"] * 3
