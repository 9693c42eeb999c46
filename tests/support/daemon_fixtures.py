"""Fixtures for the directories whose tests use a daemon."""

from typing import NamedTuple

import pytest

from kiku.dsp.audio_reader import read_audio
from support.daemons import get_shared_daemon, wait_until
from support.recordings import encode_pcm16


class Speech(NamedTuple):
    """From the bundled sample, as 16-bit samples at 16 kHz."""

    both: bytes
    fox: bytes
    """The first sentence, with too little silence after it for an endpoint."""


@pytest.fixture
def daemon():
    daemon = get_shared_daemon()
    wait_until(lambda: not daemon.client.status()["streams"])
    return daemon


@pytest.fixture(scope="session")
def speech(sample):
    both = encode_pcm16(read_audio(sample))
    return Speech(both, both[: 2 * 51_200])
