"""kiku without onnx, onnxruntime and opencc, which an installation on Python 3.15 lacks."""

import os
import subprocess
import sys

import pytest

from kiku.clients import ClientError
from kiku.decoder.engine import Engine
from kiku.decoder.errors import LanguageError
from kiku.decoder.models.whisper.cache_path import get_whisper_directory_name
from kiku.decoder.text.languages import PARAKEET_LANGUAGES
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.jit import get_cache_directory
from support.caches import block_hub, link_models
from support.daemons import Daemon, get_final_texts
from support.plain_conformer import write_checkpoint
from support.programs import run_kiku
from support.recordings import encode_pcm16

LIBRARIES = ("onnx", "onnxruntime", "opencc")


@pytest.fixture
def blocked_imports(tmp_path):
    """Environment variables under which a subprocess cannot find or import `LIBRARIES`."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(
        f"import sys; sys.modules.update(dict.fromkeys({LIBRARIES}))"
    )
    return {"PYTHONPATH": str(site)}


def test_default_model_is_converted_without_optional_libraries(blocked_imports, tmp_path):
    (source := tmp_path / "source").mkdir()
    write_checkpoint(source)
    (tmp_path / "kernels").symlink_to(get_cache_directory() / "kernels")
    code = (
        "from kiku.decoder.models.parakeet.weight_loading import load_weights;"
        f"print(load_weights({str(source)!r}).durations)"
    )
    env = os.environ | blocked_imports | {"KIKU_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "[0, 1]\n"


def test_daemon_runs_the_default_model_and_rejects_whisper_languages(blocked_imports, sample):
    with Daemon(env=blocked_imports) as daemon:
        with pytest.raises(
            ClientError, match=r"Japanese needs onnx and onnxruntime.*3\.14"
        ) as info:
            daemon.client.open_stream("talk", language="ja")
        assert info.value.code == "bad_language"
        assert (
            "quick brown fox"
            in get_final_texts(daemon.decode("talk", encode_pcm16(read_audio(sample)[:51_200])))[0]
        )


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("models pull --profile fast", "the fast profile needs onnx and onnxruntime,"),
        ("models pull --language zh", "Chinese needs onnx, onnxruntime and opencc,"),
        ("doctor --profile fast", "the fast profile needs onnx and onnxruntime,"),
        ("doctor --config japanese.toml", "Japanese needs onnx and onnxruntime,"),
    ],
)
def test_command_names_the_libraries_before_any_download(
    arguments, expected, blocked_imports, tmp_path
):
    (tmp_path / "japanese.toml").write_text('recognizer.language = "ja"')
    with block_hub(tmp_path) as (env, _):
        env |= blocked_imports | {"KIKU_RUNTIME_DIR": str(tmp_path)}
        result = run_kiku(*arguments.split(), env=env, cwd=tmp_path)
    output = result.stdout + result.stderr
    assert result.returncode == 1
    assert expected in output and "Python 3.14, which has them" in output
    assert not (tmp_path / "downloads").exists()


def test_offered_languages_exclude_those_with_a_missing_library(tmp_path, monkeypatch):
    engine = Engine()
    link_models(tmp_path, "balanced")
    (tmp_path / "models" / get_whisper_directory_name()).mkdir()
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    all_languages = set(engine.languages)

    monkeypatch.setitem(sys.modules, "opencc", None)
    assert all_languages - set(engine.languages) == {"zh"}
    with pytest.raises(LanguageError, match=r"Chinese needs opencc, .* 3\.14, which has it"):
        Engine(language="zh")

    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert set(engine.languages) == set(PARAKEET_LANGUAGES)
