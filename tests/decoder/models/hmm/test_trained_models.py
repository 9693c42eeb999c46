"""End-to-end tests of each kind of HMM, trained on AN4's digit strings."""

import contextlib
import json
import re
import shutil
import signal
import tempfile
from itertools import pairwise

import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein

from kiku.decoder import ModelError, Recognizer
from kiku.decoder.search.viterbi.search import Search
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import DataError, read_data_directory
from kiku.training.hmm.options import Reporter, TrainingOptions
from kiku.training.hmm.trainer import train_model
from support.daemons import Daemon, get_final_texts, read_until, send_utterance, wait_until
from support.digit_models import (
    DICTIONARY,
    DIGITS,
    read_digit_strings,
    run_cli,
    train_hmm,
    write_kaldi_directory,
)
from support.recordings import encode_pcm16, make_wav

KANA = "ジロ オウ ワン トゥー スリー フォー ファイヴ シックス セヴン エイト ナイン"
IN_KANA = dict(zip(DIGITS, KANA.split(), strict=True))
TRAINING_UTTERANCE_COUNT = 90


def transcribe_text(recognizer, samples):
    return " ".join(final.text for final in recognizer.transcribe(samples))


def compute_error_rate(model, speech, map_word=str):
    recognizer = Recognizer(model=model)
    reference = [[map_word(word) for word in text.split()] for text, _ in speech]
    recognized = [transcribe_text(recognizer, samples).split() for _, samples in speech]
    return sum(map(Levenshtein.distance, reference, recognized, strict=True)) / sum(
        map(len, reference)
    )


def add_band_noise(samples, low_hz, high_hz, snr_db):
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=len(samples)))
    hertz = np.linspace(0, 8000, len(spectrum))
    noise = np.fft.irfft(spectrum * ((low_hz <= hertz) & (hertz <= high_hz)), len(samples))
    return samples + noise * samples.std() / noise.std() / 10 ** (snr_db / 20)


@pytest.fixture(scope="module")
def work_directory(tmp_path_factory):
    return tmp_path_factory.mktemp("hmm")


@pytest.fixture(scope="module")
def rows(corpora, work_directory):
    """The training set as WAV files, because decoding Opus would take longer than training."""
    training_rows = []
    for each in read_digit_strings(corpora / "an4-train")[::2][:TRAINING_UTTERANCE_COUNT]:
        (path := work_directory / f"{each.id}.wav").write_bytes(
            make_wav(encode_pcm16(read_audio(each.path)))
        )
        training_rows.append((each.id, path, each.text))
    return training_rows


@pytest.fixture(scope="module")
def data(rows, work_directory):
    return write_kaldi_directory(work_directory / "data", rows)


@pytest.fixture(scope="module")
def speech(corpora):
    """The test set, whose speakers are not in the training set."""
    return [(u.text, read_audio(u.path)) for u in read_digit_strings(corpora / "an4-test")]


@pytest.fixture(scope="module")
def longest_utterance(speech):
    return max(speech, key=lambda each: len(each[0]))


@pytest.fixture(scope="module")
def plain(rows, work_directory, corpora):
    (work_directory / "broken.wav").write_text("not audio")
    (work_directory / "silent.wav").write_bytes(make_wav(bytes(64000)))
    unrelated = read_data_directory(corpora / "read")[0].path
    invalid_rows = [
        ("missing", work_directory / "gone.wav", "one"),
        ("broken", work_directory / "broken.wav", "one"),
        ("silent", work_directory / "silent.wav", "one"),
        ("unsayable", rows[0][1], "one 2 three"),
        ("too-long", rows[0][1], "seven " * 200),
        ("mismatched", unrelated, "six six"),
    ]
    return train_hmm(
        write_kaldi_directory(work_directory / "flawed", rows + invalid_rows),
        work_directory / "plain",
    )


@pytest.fixture(scope="module")
def auto(data, work_directory):
    return train_hmm(data, work_directory / "auto", "--bands", "auto", "--held-out", "0")


@pytest.fixture(scope="module")
def centres(data, work_directory):
    flags = "--centres", "--splits", "1500", "--combine", "likelihoods", "--held-out", "0"
    return train_hmm(data, work_directory / "centres", *flags)


@pytest.mark.parametrize("kind", ["plain", "auto", "centres"])
def test_trained_model_recognizes_unseen_speakers(kind, speech, request):
    assert compute_error_rate(request.getfixturevalue(kind), speech) < 0.15


def test_kana_in_a_common_voice_tsv_trains_a_graphemic_model(rows, work_directory, speech, capsys):
    lines = [
        f"{name.split('-')[1]}\t{path.name}\t「{'、'.join(map(IN_KANA.get, text.split()))}。」\t2"
        for name, path, text in rows
    ]
    (work_directory / "train.tsv").write_text(
        "\n".join(["client_id\tpath\tsentence\tup_votes", *lines])
    )
    assert (
        run_cli(
            "train", work_directory / "train.tsv", "--out", work_directory / "kana", "--no-context"
        )
        == 0
    )
    out, err = capsys.readouterr()
    assert "said by their letters" in err
    assert "held-out WER" in out
    assert compute_error_rate(work_directory / "kana", speech, IN_KANA.get) < 0.25


def test_invalid_utterances_are_reported_and_skipped(plain):
    report = json.loads((plain / "report.json").read_text())
    assert report["skipped"].keys() == {
        *("missing", "broken", "silent", "unsayable", "too-long", "mismatched")
    }
    assert "no way to say '2'" in report["skipped"]["unsayable"]
    assert report["held_out"]["words"] > 0
    assert not (plain / "training").exists()


def test_centres_converge(centres):
    report = json.loads((centres / "report.json").read_text())
    assert report["centre_likelihoods"][-1] > report["centre_likelihoods"][0] + 0.5
    assert report["centres_moved"][-1] < report["centres_moved"][0] / 4


def test_resumed_training_gives_the_same_model(rows, tmp_path):
    data = write_kaldi_directory(tmp_path / "data", rows[:10])
    options = TrainingOptions(dictionary=data / "dictionary", context=False)
    labels = []

    def report_progress(label, _):
        labels.append(label)
        if label.startswith("Pass 7") and labels.count(label) == 1:
            raise KeyboardInterrupt
        return contextlib.nullcontext(lambda _: None)

    with pytest.raises(KeyboardInterrupt):
        train_model(data, tmp_path / "resumed", options, Reporter(track_progress=report_progress))
    with pytest.raises(ModelError, match="not trained yet"):
        Recognizer(model=tmp_path / "resumed")
    train_model(data, tmp_path / "resumed", options, Reporter(track_progress=report_progress))
    assert sum(label.startswith("Pass 6") for label in labels) == 1
    train_model(data, tmp_path / "whole", options, Reporter())
    for path in (tmp_path / "whole").iterdir():
        assert path.read_bytes() == (tmp_path / "resumed" / path.name).read_bytes()
    with pytest.raises(DataError, match="holds a model"):
        train_model(data, tmp_path / "whole", options, Reporter())


@pytest.mark.parametrize("kind", ["auto", "centres"])
def test_finals_do_not_depend_on_chunk_size_or_partials(kind, speech, request):
    recognizer = Recognizer(model=request.getfixturevalue(kind))
    clips = [np.pad(samples, (0, 16000), "wrap") for _, samples in speech[:3]]
    samples = np.concatenate([clips[0], add_band_noise(clips[1], 0, 1000, 10), clips[2]])
    stream = recognizer.stream()
    boundaries = np.sort(np.random.default_rng(1).integers(0, len(samples), 60))
    live = [each for chunk in np.split(samples, boundaries) for each in stream.feed(chunk)]
    live += stream.finish()
    finals = [each.words for each in live if each.final and each.words]
    assert finals == [each.words for each in recognizer.transcribe(samples)]
    assert any(each.stable for each in live if not each.final)


@pytest.mark.parametrize("gain", [0.05, 4])
def test_first_partials_are_correct_at_any_gain(plain, longest_utterance, gain):
    text, samples = longest_utterance
    recognized = Recognizer(model=plain).transcribe(gain * samples, partials=True)
    [*_, last] = [each for each in recognized if not each.final and each.utterance == 0]
    assert last.text.split()[:3] == text.split()[:3]


def test_only_active_states_are_scored(plain, longest_utterance):
    first_pass = Recognizer(model=plain)._engine.model.first_pass
    search = Search(first_pass.graph, first_pass.options)
    search.decode_frames(first_pass.acoustic.score_utterance(longest_utterance[1])[:150])
    ticks = search._beam.unit_scores["tick"]
    assert 0 < (ticks == ticks.max()).sum() < 0.8 * (ticks > 0).sum()


def test_silence_model_adapts_to_stream_noise(plain, longest_utterance, tmp_path):
    unadapted_model = shutil.copytree(plain, tmp_path / "fixed")
    replace_in_file(
        unadapted_model / "model.json", '"reestimate_pause": true', '"reestimate_pause": false'
    )
    samples = add_band_noise(np.pad(longest_utterance[1], 8000), 500, 2500, 10).astype(np.float32)
    adapted, unadapted = (
        Recognizer(model=model)
        ._engine.model.first_pass.acoustic.score_utterance(samples)[5:45, 0]
        .mean()
        for model in (plain, unadapted_model)
    )
    assert unadapted < -0.1 < adapted


def test_band_split_follows_the_noise_and_appears_in_status(auto, speech):
    def send_and_get_band_choice(clips):
        for samples in clips:
            sender.write(encode_pcm16(samples))
            sender.flush()
        sent.append(sum(map(len, clips)) / 16000)
        wait_until(lambda: daemon.get_stream_status("room")["audio_time"] > sum(sent) - 0.05)
        return daemon.get_stream_status("room")["bands"]

    clean, sent = [samples for _, samples in speech[:6]], []
    with Daemon("--model", auto) as daemon, daemon.client.open_stream("room") as sender:
        events = daemon.listen("room")
        clean_choice, low_noise_choice, high_noise_choice = (
            send_and_get_band_choice(clean),
            send_and_get_band_choice([add_band_noise(each, 0, 1100, 0) for each in clean]),
            send_and_get_band_choice([add_band_noise(each, 3000, 8000, 0) for each in clean]),
        )
        assert get_final_texts(read_until(events, lambda e: e.type == "final" and e.text)) == [
            speech[0][0]
        ]
    assert clean_choice == "full band"
    assert low_noise_choice.startswith("split at 1100")
    assert high_noise_choice.endswith("2853 Hz")


def test_a_grammar_and_a_word_list_apply(plain, speech, tmp_path):
    text, samples = next(each for each in speech if "one" in each[0].split())
    (tmp_path / "phrases").write_text(f"{text}\nnine nine eight\n")
    (tmp_path / "others").write_text("zero zero\nseven seven seven\n")
    (tmp_path / "words").write_text("Uno = one\n")
    assert transcribe_text(Recognizer(model=plain, grammar=tmp_path / "phrases"), samples) == text
    assert transcribe_text(Recognizer(model=plain, grammar=tmp_path / "others"), samples) == ""
    assert "Uno" in transcribe_text(Recognizer(model=plain, words=tmp_path / "words"), samples)


def test_open_stream_switches_model_on_reload(auto, speech):
    text, samples = speech[0]
    with Daemon(config=f'recognizer.model = "{auto}"') as daemon:
        events = daemon.listen("room")
        with daemon.client.open_stream("room") as sender:
            assert send_utterance(sender, events, encode_pcm16(samples)).text == text
            daemon.config_path.write_text("")
            daemon.process.send_signal(signal.SIGHUP)
            wait_until(lambda: "took up changes" in daemon.log)
            assert send_utterance(sender, events, encode_pcm16(samples)).text
            assert "bands" not in daemon.get_stream_status("room")


def test_word_with_a_learned_pronunciation_is_recognized(plain, corpora, capsys, monkeypatch):
    """The model has the phones of "no", but neither that word nor the Cyrillic letters."""
    recording_paths = [u.path for u in read_data_directory(corpora / "an4-train") if u.text == "no"]
    with tempfile.TemporaryDirectory() as state_directory:
        monkeypatch.setenv("KIKU_RUNTIME_DIR", state_directory)
        monkeypatch.setenv("KIKU_STATE_DIR", state_directory)
        assert run_cli("words", "teach", "Нет", *recording_paths[:4], "--model", plain) == 0
        capsys.readouterr()
        assert run_cli("transcribe", recording_paths[4], "--model", plain) == 0
    assert capsys.readouterr().out == "Нет\n"


def test_free_loop_output_parses_as_phones(centres, longest_utterance):
    first_pass = Recognizer(model=centres)._engine.model.first_pass
    topology = first_pass.topology
    graph = first_pass.graph._replace(network=topology.build_free_loop(), labels=[("", False)])
    search = Search(graph, first_pass.options)
    search.decode_frames(first_pass.acoustic.score_utterance(longest_utterance[1]))
    recognized = topology.parse_spelling(
        "".join(word.text for word in search.get_final_paths()[0].words)
    )
    reference = [
        phone for word in longest_utterance[0].split() for phone in topology.get_spellings(word)[0]
    ]
    assert Levenshtein.distance(recognized, reference) < 0.4 * len(reference)


@pytest.mark.parametrize("kind", ["plain", "centres"])
def test_align_gives_phones_and_centres(kind, longest_utterance, tmp_path, capsys, request):
    model, (text, samples) = request.getfixturevalue(kind), longest_utterance
    (audio := tmp_path / "a.wav").write_bytes(make_wav(encode_pcm16(samples)))
    capsys.readouterr()
    assert run_cli("align", audio, text, "--model", model, "--format", "json") == 0
    out, err = capsys.readouterr()
    words = json.loads(out)["words"]
    recognised = [w for final in Recognizer(model=model).transcribe(samples) for w in final.words]
    assert ([word["word"] for word in words], err) == (text.split(), "")
    assert [w["start"] for w in words] == pytest.approx([w.start for w in recognised], abs=0.08)
    for word in words:
        phones = word["phones"]
        dictionary_line = " ".join([word["word"], *(phone["phone"] for phone in phones)])
        assert dictionary_line in re.sub(r"\d", "", DICTIONARY).splitlines()
        assert (phones[0]["start"], phones[-1]["end"]) == (word["start"], word["end"])
        assert all(left["end"] == right["start"] for left, right in pairwise(phones))
        assert all(phone["start"] < phone["centre"] < phone["end"] for phone in phones)

    assert run_cli("align", audio, text, "--model", model) == 0
    grid = capsys.readouterr().out
    assert re.findall(r'name = "(\w+)"', grid) == ["words", "phones", "centres"]
    assert grid.count("mark = ") == sum(len(word["phones"]) for word in words)
    assert run_cli("align", audio, "seven " * 100, "--model", model) == 1
    assert "does not fit" in capsys.readouterr().err


def replace_in_file(path, old, new):
    assert old.encode() in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("model.json", '"version": 1', '"version": 2', "version 2.*upgrade kiku"),
        ("model.json", '"version": 1,', '"version": 1', "model.json line 4: not JSON"),
        ("model.json", '"width": ', '"width": -', "width must be a whole number from 16"),
        ("model.json", '"margin"', '"beam"', "no setting 'beam'"),
        ("model.json", '"AH",', "", "is damaged"),
        ("model.json", '"centre_weight": 0.0', '"centre_weight": 5', "trained with --centres"),
        ("weights.safetensors", "F32", "I32", "is damaged"),
        ("dictionary.txt", "oh OW", "oh", "dictionary.txt line 2"),
        ("dictionary.txt", "oh OW", "oh OH", "line 2: the model has no phone 'OH'"),
    ],
)
def test_corrupt_model_directory_is_rejected_with_the_cause(
    plain, tmp_path, name, old, new, message
):
    directory = shutil.copytree(plain, tmp_path / "model")
    replace_in_file(directory / name, old, new)
    with pytest.raises(ModelError, match=message):
        Recognizer(model=directory)
