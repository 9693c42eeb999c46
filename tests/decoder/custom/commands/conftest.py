import functools

import pytest

from kiku.dsp.audio_reader import read_audio


@pytest.fixture(scope="session")
def digit_files(corpora):
    def list_files(digit, takes=range(5), speaker="lucas"):
        return [
            corpora / "digits" / "audio" / f"{speaker}-{digit}-{take_index:02}.flac"
            for take_index in takes
        ]

    return list_files


@pytest.fixture(scope="session")
def digit_takes(digit_files):
    read = functools.cache(read_audio)
    return lambda *arguments, **options: [read(path) for path in digit_files(*arguments, **options)]
