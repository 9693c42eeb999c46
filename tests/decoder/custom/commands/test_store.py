import json
import wave
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kiku.decoder.custom.commands.command_set import load_commands
from kiku.decoder.custom.commands.settings import Settings
from kiku.decoder.custom.commands.store import FILE_NAME, Store, edit_store, read_store
from kiku.decoder.errors import ModelError

TAKE = bytes(range(200))
VERSION_1 = {
    "version": 1,
    "settings": {"order": 1, "assignment": "dp", "bands": 2, "strictness": -1},
    "commands": [{"name": "電気", "takes": ["takes/1-1.wav"]}],
}


def write_archive(directory, index):
    with zipfile.ZipFile(directory / FILE_NAME, "w") as archive:
        archive.writestr("index.json", json.dumps(index))
        with wave.open(str(directory / "take.wav"), "wb") as take:
            take.setparams((1, 2, 16000, 0, "NONE", ""))
            take.writeframes(TAKE)
        archive.write(directory / "take.wav", "takes/1-1.wav")


def test_version_1_is_read_completely(tmp_path):
    write_archive(tmp_path, VERSION_1)
    assert read_store(tmp_path) == Store(Settings(**VERSION_1["settings"]), {"電気": (TAKE,)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2, "commands": None}, "version 2.*upgrade kiku"),
        ({"settings": {"bands": 7}}, "damaged .bands must be one of 1, 2, 3"),
        ({"commands": [{"name": "a", "takes": ["gone.wav"]}]}, "damaged"),
        ({"commands": [{"name": 5, "takes": []}]}, "damaged"),
    ],
)
def test_unreadable_store_is_rejected_and_never_overwritten(tmp_path, change, message):
    write_archive(tmp_path, VERSION_1 | change)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(ModelError, match=message), edit_store(tmp_path):
        pass
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_corrupt_byte_is_reported_or_changes_nothing(tmp_path):
    with edit_store(tmp_path) as store:
        store.commands["a"] = (TAKE,)
    data, rng = (tmp_path / FILE_NAME).read_bytes(), np.random.default_rng(0)
    for offset in range(len(data)):
        byte = bytes([data[offset] ^ rng.integers(1, 256)])
        (tmp_path / FILE_NAME).write_bytes(data[:offset] + byte + data[offset + 1 :])
        try:
            assert read_store(tmp_path) == store
        except ModelError as error:
            assert "is damaged" in str(error)


def test_concurrent_writers_lose_nothing(tmp_path):
    def add_command(index):
        with edit_store(tmp_path / "new") as store:
            store.commands[str(index)] = (TAKE,)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add_command, range(16)))
    assert len(read_store(tmp_path / "new").commands) == 16
    assert [path.name for path in (tmp_path / "new").iterdir()] == [FILE_NAME]


def test_edit_preserves_file_permissions(tmp_path):
    write_archive(tmp_path, VERSION_1)
    (tmp_path / FILE_NAME).chmod(0o600)
    with edit_store(tmp_path) as store:
        store.commands["b"] = (TAKE,)
    assert (tmp_path / FILE_NAME).stat().st_mode & 0o777 == 0o600


def test_empty_directory_has_no_commands_and_a_missing_one_is_an_error(tmp_path):
    commands = load_commands(tmp_path)
    assert (commands.names, commands.match_command(np.ones(9000, np.float32))) == ((), None)
    with pytest.raises(ModelError, match="no such folder"):
        load_commands(tmp_path / "mistyped")
