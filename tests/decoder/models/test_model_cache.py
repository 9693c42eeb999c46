import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kiku.decoder import ModelError, Recognizer
from kiku.decoder.lm.model import get_empty_language_model
from kiku.decoder.models.cache import get_or_build_cached, save_arrays
from kiku.decoder.models.checksums import CHECKSUMS_FILENAME
from kiku.decoder.models.model_names import get_model_label
from kiku.decoder.models.wav2vec2.loading import load_wav2vec2
from kiku.decoder.options import FAST_MODEL
from kiku.dsp import jit
from kiku.dsp.audio_reader import read_audio
from support.caches import block_hub, link_models
from support.programs import run_kiku


def test_interrupted_build_leaves_nothing_and_a_complete_one_runs_once(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    builds = []

    def build_partially(directory):
        (directory / "half").touch()
        raise KeyboardInterrupt

    def build_completely(directory):
        builds.append(directory)
        (directory / "all").touch()

    with pytest.raises(KeyboardInterrupt):
        get_or_build_cached("model", build_partially)
    with ThreadPoolExecutor(4) as pool:
        [directory] = set(
            pool.map(lambda _: get_or_build_cached("model", build_completely), range(4))
        )
    assert len(builds) == 1
    assert {path.name for path in directory.iterdir()} == {"all", CHECKSUMS_FILENAME}


def zero_bytes(path, start, length):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(length))


CORRUPTIONS = {
    "zeroed range": lambda directory: zero_bytes(directory / "weights.npy", 40_000, 32_768),
    "truncated array": lambda directory: os.truncate(directory / "weights.npy", 100_000),
    "truncated list": lambda directory: os.truncate(directory / "words.json", 3),
    "no files": lambda directory: [path.unlink() for path in directory.iterdir()],
    "one byte": lambda directory: zero_bytes(directory / "weights.npy", 50_000, 1),
    "missing file": lambda directory: (directory / "bias.npy").unlink(),
    "missing checksums": lambda directory: (directory / CHECKSUMS_FILENAME).unlink(),
}


def test_only_a_corrupt_directory_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    builds = []

    def build_files(directory):
        builds.append(directory)
        weights = np.arange(200_000).astype(np.uint8) | 1
        save_arrays(directory, {"weights": weights, "bias": np.zeros(50_000)})
        (directory / "words.json").write_text('["one", "two"]')

    def read_content():
        return {
            path.name: path.read_bytes()
            for path in get_or_build_cached("model", build_files).iterdir()
        }

    expected, directory = read_content(), get_or_build_cached("model", build_files)
    assert read_content() == expected and len(builds) == 1
    for build_count, (name, corrupt) in enumerate(CORRUPTIONS.items(), 2):
        corrupt(directory)
        assert read_content() == expected and len(builds) == build_count, name


def test_missing_default_model_is_an_error_although_fast_is_cached(sample, tmp_path):
    link_models(tmp_path, "fast")
    with block_hub(tmp_path) as (env, _):
        result = run_kiku("transcribe", sample, env=env)
    assert (result.returncode, result.stdout) == (1, "")
    assert "kiku models pull" in result.stderr


def test_adding_a_word_starts_no_download(tmp_path):
    with block_hub(tmp_path, is_hanging=True) as (env, hub):
        directories = {"KIKU_STATE_DIR": str(tmp_path), "KIKU_RUNTIME_DIR": str(tmp_path)}
        result = run_kiku("words", "add", "Nguyen", env=env | directories)
        assert result.returncode == 0 and "stored, but not checked" in result.stderr
        hub.setblocking(False)
        with pytest.raises(BlockingIOError):
            hub.accept()


def test_zeroed_weights_are_reported_and_never_used(fast_recognizer, sample, tmp_path):
    link_models(tmp_path, "fast")
    [link] = tmp_path.glob("models/*wav2vec2*")
    original = link.resolve()
    link.unlink()
    zero_bytes(shutil.copytree(original, link) / "encoder.weights", 50_000_000, 4096)
    with block_hub(tmp_path) as (env, _):
        assert re.search(r"wav2vec2\S+ +fast +damaged", run_kiku("models", "list", env=env).stdout)
        doctor = run_kiku("doctor", "--profile", "fast", env=env)
        assert re.search(r"FAIL +models +damaged .*wav2vec2.*models pull", doctor.stdout)
        result = run_kiku("transcribe", "--profile", "fast", sample, env=env)
    assert result.returncode == 1
    assert "encoder.weights is damaged" in result.stderr and "cannot be reached" in result.stderr


@pytest.mark.parametrize("keep_downloads", [False, True])
def test_wav2vec2_download_is_deleted_after_conversion_unless_it_is_kept(
    keep_downloads, fast_recognizer, tmp_path, monkeypatch
):
    """`fast_recognizer` holds the network in memory, so the empty cache costs no conversion."""
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    (download := tmp_path / "downloads" / get_model_label(FAST_MODEL)).mkdir(parents=True)
    load_wav2vec2(FAST_MODEL, get_empty_language_model(), None, keep_downloads)
    assert download.exists() == keep_downloads


def test_corrupt_kernels_are_recompiled(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_get_kernel_directory", jit._get_kernel_directory.__wrapped__)

    def double_number(number):
        return 2 * number

    def is_compiled():
        kernel = jit.compile_inline(double_number)
        assert kernel(21) == 42
        return not kernel.stats.cache_hits

    assert is_compiled() and not is_compiled()
    [file] = [path for path in tmp_path.rglob("*") if path.is_file()]
    for corrupt in (
        lambda: zero_bytes(file, 200, 800),
        lambda: os.truncate(file, 500),
        file.unlink,
    ):
        corrupt()
        assert is_compiled() and not is_compiled()


def transcribe_with_no_hub(sample, **variables):
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        env = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | variables
        env["HF_ENDPOINT"] = f"http://127.0.0.1:{closed_port.getsockname()[1]}"
        command = [sys.executable, "-P", "-m", "kiku.cli.main", "transcribe", "--profile", "fast"]
        return subprocess.run([*command, sample], env=env, capture_output=True, text=True)


def test_first_use_without_a_network_gets_one_clear_line(sample, tmp_path):
    result = transcribe_with_no_hub(sample, KIKU_CACHE_DIR=str(tmp_path), HF_HOME=str(tmp_path))
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert "cannot be reached" in line and "kiku models pull" in line


def test_cached_models_need_no_network(fast_recognizer, fox_path):
    assert transcribe_with_no_hub(fox_path).stdout.startswith("the quick brown fox")


def test_error_names_a_directory_without_a_model(tmp_path):
    with pytest.raises(ModelError, match=tmp_path.name):
        Recognizer(model=tmp_path)


def test_wav2vec2_network_agrees_with_transformers(fast_recognizer, sample):
    reason = "the oracle is optional: pip install '.[oracle]'"
    torch = pytest.importorskip("torch", reason=reason)
    transformers = pytest.importorskip("transformers", reason=reason)
    audio = read_audio(sample)[: 4 * 16_000]
    normalized = torch.tensor((audio - audio.mean()) / audio.std())[None]
    with torch.no_grad():
        logits = transformers.Wav2Vec2ForCTC.from_pretrained(FAST_MODEL)(normalized).logits
    expected = logits[0].log_softmax(-1).numpy()
    scores = fast_recognizer._engine.model.first_pass.acoustic.score_utterance(audio)[
        : len(expected)
    ]
    assert np.mean(scores.argmax(1) == expected.argmax(1)) > 0.97
    assert np.mean(np.sum(np.exp(expected) * (expected - scores), axis=1)) < 0.03
