import re

from support.programs import run_kiku


def test_pulled_models_are_listed_as_ready(kiku):
    assert kiku("models", "pull", "--profile", "fast").status == 0
    assert re.search(r"wav2vec2-base-960h +fast\S* +ready +\d+ MB", kiku("models", "list").out)


def test_an_empty_cache_lists_all_as_missing(kiku, tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    rows = kiku("models", "list").out.splitlines()[1:]
    assert {row.split()[-2] for row in rows} == {"missing"}


def test_unused_directories_are_listed(kiku, tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    wav2vec2 = "facebook--wav2vec2-base-960h"
    unused = [
        "models/openai--whisper-small-64-v1",
        "downloads/blobs",
        f"downloads/{wav2vec2}",
        "downloads/models--nvidia--parakeet-tdt-0.6b-v3",
    ]
    in_use = [
        f"models/{wav2vec2}-64-v1",
        f"models/{wav2vec2}-127-v1",
        "models/someone--own-model-127-v1",
        "downloads/nvidia--parakeet-tdt-0.6b-v3",
    ]
    for name in unused + in_use:
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "weights").write_bytes(bytes(2_000_000))
    rows = [row.split() for row in kiku("models", "list").out.splitlines()]
    assert [row for row in rows if "unused" in row] == [
        [name, "-", "unused", "2", "MB"] for name in unused
    ]


def test_pull_without_a_network_names_the_model(tmp_path):
    env = {
        "KIKU_CACHE_DIR": str(tmp_path),
        "HF_HOME": str(tmp_path),
        "HF_HUB_CACHE": str(tmp_path),
        "HF_HUB_OFFLINE": "1",
    }
    process = run_kiku("models", "pull", "--profile", "fast", env=env)
    assert process.returncode == 1
    assert "wav2vec2-base-960h" in process.stderr.splitlines()[-1]
