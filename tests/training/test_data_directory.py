import re

import numpy as np
import pytest

from kiku.dsp.errors import AudioError
from kiku.training.data_directory import DataError, Utterance, read_data_directory
from kiku.training.evaluation import crop_to_utterance

FILES = {
    "wav.scp": "a one.wav\nb my two.wav\n",
    "text": "a café  au lait\0\nb\n",
    "utt2spk": "a ann",
}


def write_directory(directory, changes=None, encoding="utf-8", newline="\n"):
    for name, text in {"one.wav": "", "my two.wav": "", **FILES, **(changes or {})}.items():
        if text is not None:
            (directory / name).write_text(text, encoding=encoding, newline=newline)
    return directory


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_directory_is_read_in_any_encoding_and_line_ending(encoding, newline, tmp_path):
    assert read_data_directory(write_directory(tmp_path, None, encoding, newline)) == [
        Utterance("a", tmp_path / "one.wav", "café au lait", "ann"),
        Utterance("b", tmp_path / "my two.wav", "", "b"),
    ]


def test_segments_are_cropped_from_their_recording(tmp_path):
    write_directory(tmp_path, {"wav.scp": "r one.wav", "segments": "a r 0.5 1.25\nb r 1.5 -1"})
    first, second = read_data_directory(tmp_path)
    samples = np.arange(32000)
    blocks = np.array_split(samples, 7)
    np.testing.assert_array_equal(
        np.hstack([*crop_to_utterance(blocks, first)]), samples[8000:20000]
    )
    np.testing.assert_array_equal(np.hstack([*crop_to_utterance(blocks, second)]), samples[24000:])
    with pytest.raises(AudioError, match="ends before the segment 'b'"):
        list(crop_to_utterance(blocks[:3], second))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"text": None}, "text is missing"),
        ({"text": "a x\nb y\na z"}, "text line 3: 'a' is already in"),
        ({"text": "a x\nb y\nc z"}, "text line 3: 'c' is not in wav.scp"),
        ({"text": "a x"}, "wav.scp line 2: 'b' is not in text"),
        ({"wav.scp": "a one.wav\nb gone.wav"}, "wav.scp line 2: no file 'gone.wav'"),
        ({"wav.scp": "a flac -dc one.flac |"}, "wav.scp line 1: kiku does not run commands"),
        ({"segments": "a a 0,5 1,5"}, "segments line 1: write 'ID RECORDING START END'"),
        ({"segments": "a a 2 1"}, "segments line 1: 2 to 1 is no span of time"),
        ({"segments": "a a 0 nan"}, "segments line 1: 0 to nan is no span of time"),
    ],
)
def test_error_names_its_file_and_line(changes, message, tmp_path):
    with pytest.raises(DataError, match=re.escape(message)):
        read_data_directory(write_directory(tmp_path, changes))
