"""Each script's fitting, on a few recordings."""

import itertools
import shutil
import tomllib

import numpy as np
import pytest

from kiku.decoder.custom.commands.settings import Settings
from kiku.decoder.engine import Engine
from kiku.decoder.models.linear_model import LinearModel, load_linear_model
from kiku.decoder.models.wav2vec2.confidence import FITTED_PATH
from kiku.decoder.models.wav2vec2.hotwords.rescoring import RESCORING_MODEL
from kiku.dsp.audio_reader import read_audio
from kiku.training.fitting import (
    command_takes,
    commands,
    confidence,
    corpus,
    grammars,
    parakeet_confidence,
    words,
)
from kiku.training.fitting.grammar_trials import Trial
from kiku.training.fitting.labels import label_correct_words
from kiku.training.fitting.logistic import fit_logistic
from kiku.training.fitting.weight_storage import store_model
from kiku.training.fitting.word_lists import load_hotword_models

FOX = "the quick brown fox jumps over the lazy dog"


@pytest.fixture(scope="module")
def engine():
    return Engine("fast")


@pytest.fixture(scope="module")
def clip(sample):
    return corpus.Clip("sample", "fox", FOX, read_audio(sample)[:60000])


def test_no_recording_is_both_fitted_on_and_reported(corpora):
    fitted = {clip.id for clip in corpus.read_fitting_clips(["read"])}
    reported = {clip.id for clip in corpus.read_held_out_clips(sets=["read"])}
    assert fitted and reported and not fitted & reported
    assert len(fitted | reported) == len((corpora / "read" / "wav.scp").read_text().splitlines())


@pytest.mark.parametrize(
    ("reference", "recognized", "wrong"),
    [
        ("THE CAT SAT", "the bat sat", [1]),
        ("I am, um, 21.", "i am twenty one", []),
        ("a b", "a b c", [2]),
        ("one big dog", "one dog", []),
    ],
)
def test_word_labels_compare_spoken_forms(reference, recognized, wrong):
    assert np.flatnonzero(~label_correct_words(reference, recognized.split())).tolist() == wrong


def test_confidence_is_fitted_to_the_features_that_ship(engine, clip):
    [examples] = confidence.generate_examples(
        engine.get_models(), clip._replace(text=FOX[:-3] + "cat")
    )
    assert examples.outcome.tolist() == [True] * 8 + [False]
    assert (
        fit_logistic([examples]).weights.keys()
        == load_linear_model(FITTED_PATH, "first_pass_confidence").weights.keys()
    )


def test_parakeets_confidence_is_fitted_to_the_features_that_ship(clip):
    mislabeled = clip._replace(text=clip.text.replace("fox", "box"))
    examples = list(parakeet_confidence.generate_examples(Engine().get_models(), mislabeled))
    assert np.flatnonzero(~np.concatenate([each.outcome for each in examples])).tolist() == [3]
    shipped = load_linear_model(parakeet_confidence.FITTED_PATH, "word").weights
    assert {"bias", *examples[0].features} == set(shipped)


def test_a_recording_with_no_speech_gives_no_examples(engine, clip):
    assert not list(
        confidence.generate_examples(engine.get_models(), clip._replace(samples=0 * clip.samples))
    )


def test_storing_a_model_leaves_the_others(tmp_path):
    path = tmp_path / "fitted.toml"
    shutil.copy(FITTED_PATH, path)
    store_model("new", LinearModel({"bias": -0.5}), path)
    assert tomllib.loads(path.read_text()).pop("new") == {"bias": -0.5}
    assert path.read_text().startswith(FITTED_PATH.read_text())


@pytest.mark.parametrize(("spoken", "is_correct"), [("fawkes", True), ("fox", False)])
def test_near_miss_is_correct_only_where_its_word_was_spoken(spoken, is_correct, engine, clip):
    models = load_hotword_models(engine, ["fawkes"])
    [examples] = words.generate_examples(models, clip._replace(text=FOX.replace("fox", spoken)))
    assert examples.outcome.tolist() == [is_correct]
    assert {"bias", *examples.features} == RESCORING_MODEL.weights.keys()


def test_rejection_fit_gives_the_relative_cost_a_negative_weight(engine, clip):
    trials = [Trial("", clip, FOX, FOX), Trial("", clip, FOX.replace("lazy", "spotted"), None)]
    assert grammars.fit_rejection(engine, trials)["span_cost"] < 0


def test_command_threshold_separates_a_phrase_from_the_others(corpora):
    digits = command_takes.read_digit_speakers()[command_takes.FITTING_SPEAKER]
    sounds = commands.extract_take_features(
        {d: takes[:10] for d, takes in itertools.islice(digits.items(), 6)}
    )
    trials = np.array(
        [*commands.generate_trials(sounds, sounds, 2, Settings(), np.random.default_rng(0))]
    )
    accepted = trials[:, 1] <= trials[:, 2:] @ commands.fit_threshold([trials])
    assert np.mean(accepted == trials[:, 0]) > 0.9
