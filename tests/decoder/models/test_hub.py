"""Downloads from a mock hub on loopback, through the real huggingface_hub and hf_xet."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from kiku.decoder import ModelError
from kiku.decoder.models.catalog import compute_size_bytes, find_unused_directories
from kiku.decoder.models.parakeet.files import DEFAULT_MODEL
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.jit import get_cache_directory
from support.hub import XET_FILENAME, MockHub
from support.plain_conformer import write_checkpoint

PINNED_REVISION = "541d1f99c6b0c3cd0b11a95167540bb8edefd82b"
IMPORTS = """
import resource, sys
from kiku.decoder import ModelError
from kiku.decoder.models.cache import get_or_build_cached
from kiku.decoder.models.neural.checkpoint import Checkpoint
"""
FETCH_FILE = f"print(Checkpoint({DEFAULT_MODEL!r}).require_file({{!r}}))"
LOAD_WEIGHTS = (
    "from kiku.decoder.models.parakeet.weight_loading import load_weights; "
    "print(load_weights(keep_downloads={}).durations)"
)


@pytest.fixture
def hub(tmp_path):
    (source := tmp_path / "source").mkdir()
    write_checkpoint(source)
    with MockHub(source, DEFAULT_MODEL, PINNED_REVISION) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def run_code(hub, tmp_path):
    """Run a line of Python against `hub`, and return its output. HF_HUB_DISABLE_XET is unset."""
    (tmp_path / "cache").mkdir()
    (kernels := get_cache_directory() / "kernels").mkdir(parents=True, exist_ok=True)
    (tmp_path / "cache" / "kernels").symlink_to(kernels)

    def run_program(code, **variables):
        env = {k: v for k, v in os.environ.items() if "proxy" not in k.lower() and k[:3] != "HF_"}
        env |= {"HF_ENDPOINT": hub.url, "HF_HUB_DISABLE_TELEMETRY": "1"}
        env |= {"HF_HOME": str(tmp_path / "shared"), "KIKU_CACHE_DIR": str(tmp_path / "cache")}
        program = f"{IMPORTS}try:\n  {code}\nexcept ModelError as error:\n  print(error)"
        command = [sys.executable, "-P", "-c", program]
        return subprocess.check_output(command, env=env | variables, text=True, timeout=600).strip()

    return run_program


def count_weight_files(directory, hub):
    size = (hub.directory / XET_FILENAME).stat().st_size
    return sum(path.lstat().st_size == size for path in directory.rglob("*"))


def corrupt_file(path):
    path.chmod(0o644)
    path.write_bytes(path.read_bytes()[:-16] + b"\xff" * 16)


def test_stale_token_does_not_hide_a_public_model(run_code):
    code = "print(Checkpoint({!r}).read_json('config.json')['model_type'])"
    assert run_code(code.format(DEFAULT_MODEL), HF_TOKEN="hf_stale") == "parakeet_tdt"
    assert "refuses your Hugging Face token" in run_code(code.format("a/b"), HF_TOKEN="hf_stale")
    assert "is this the name of a speech model?" in run_code(code.format("a/b"))


@pytest.mark.parametrize("disable_xet", ["0", "1"])
def test_full_disk_is_not_reported_as_a_hub_error(run_code, disable_xet):
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"
    fetch = (
        "get_or_build_cached('x', lambda _: Checkpoint("
        f"{DEFAULT_MODEL!r}).require_file('model.safetensors'))"
    )
    message = run_code(f"{limit}; {fetch}", HF_HUB_DISABLE_XET=disable_xet)
    assert "cannot write models to" in message and "File too large" in message


def test_xet_file_is_downloaded_once_and_deleted_after_conversion(run_code, hub, tmp_path):
    assert run_code(LOAD_WEIGHTS.format(False)) == "[0, 1]"
    assert set(hub.download_counts.values()) == {1}
    assert count_weight_files(tmp_path / "cache/downloads", hub) == 0


def test_kept_download_is_listed_with_its_size_and_works_offline_after_a_copy(
    run_code, hub, tmp_path, monkeypatch
):
    assert run_code(LOAD_WEIGHTS.format(True)) == "[0, 1]"
    copy = tmp_path / "copy"
    shutil.copytree(tmp_path / "cache/downloads", copy / "downloads", symlinks=True)
    (copy / "kernels").symlink_to(tmp_path / "cache/kernels")

    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path / "cache"))
    [directory] = find_unused_directories()
    expected_size = sum(path.stat().st_size for path in hub.directory.iterdir())
    assert compute_size_bytes(directory) == pytest.approx(expected_size, abs=4096)
    shutil.rmtree(directory)
    assert count_weight_files(tmp_path / "cache/downloads", hub) == 0

    output = run_code(LOAD_WEIGHTS.format(False), KIKU_CACHE_DIR=str(copy), HF_HUB_OFFLINE="1")
    assert output == "[0, 1]"


def test_default_hub_cache_is_used_if_valid_and_never_modified(run_code, hub, tmp_path):
    arguments = f"{DEFAULT_MODEL!r}, {XET_FILENAME!r}, revision={PINNED_REVISION!r}"
    code = f"import huggingface_hub; print(huggingface_hub.hf_hub_download({arguments}))"
    shared_path = Path(run_code(code))
    assert shared_path.resolve().name == hub.xet_hash
    assert run_code(LOAD_WEIGHTS.format(False)) == "[0, 1]"
    assert hub.download_counts[XET_FILENAME] == 1

    corrupt_file(shared_path)
    corrupt_content = shared_path.read_bytes()
    path = Path(run_code(FETCH_FILE.format(XET_FILENAME)))
    assert path.read_bytes() == (hub.directory / XET_FILENAME).read_bytes()
    assert shared_path.read_bytes() == corrupt_content


@pytest.mark.parametrize("filename", [XET_FILENAME, "config.json"])
def test_only_a_corrupt_download_is_fetched_again(run_code, hub, filename):
    code = FETCH_FILE.format(filename)
    path = Path(run_code(code))
    assert (Path(run_code(code)), hub.download_counts[filename]) == (path, 1)
    for count, damage in enumerate((corrupt_file, Path.unlink), 2):
        damage(path.resolve())
        assert Path(run_code(code)).read_bytes() == (hub.directory / filename).read_bytes()
        assert hub.download_counts[filename] == count


def test_file_that_is_corrupted_in_transit_is_never_used(run_code, hub):
    code = FETCH_FILE.format("config.json")
    hub.corrupt_response_count = 3
    assert "2 downloads of config.json did not match" in run_code(code)
    assert Path(run_code(code)).read_bytes() == (hub.directory / "config.json").read_bytes()


def test_insufficient_disk_space_is_reported_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path / "cache"))
    usage = shutil.disk_usage(tmp_path)._replace(free=300_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ModelError, match=r"needs 0\.7 GB .* has 0\.3 GB free"):
        load_weights(str(tmp_path))
