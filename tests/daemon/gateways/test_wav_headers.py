import itertools
import random

import pytest

from kiku.daemon.gateways.wav_headers import WavHeaderStripper
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat
from support.recordings import make_riff_chunk, make_wav


@pytest.mark.parametrize("has_header", [True, False])
def test_the_samples_do_not_depend_on_message_boundaries(has_header):
    rng = random.Random(0)
    for _ in range(200):
        samples = b"RI" + rng.randbytes(200)
        list_chunk = make_riff_chunk(b"LIST", b"data" * rng.randrange(9))
        data = (
            make_wav(samples, rate=22050, channels=2, before=list_chunk) if has_header else samples
        )
        boundaries = [0, *sorted(rng.choices(range(len(data)), k=rng.randrange(80))), len(data)]
        headers = WavHeaderStripper()
        assert (
            b"".join(headers.strip_header(data[a:b]) for a, b in itertools.pairwise(boundaries))
            == samples
        )
        assert headers.raw_format == (RawFormat(22050, 2) if has_header else None)


def test_every_message_may_be_a_complete_wav_file():
    headers = WavHeaderStripper()
    assert [headers.strip_header(make_wav(part)) for part in (b"ab", b"cd")] == [b"ab", b"cd"]


def test_a_compressed_wav_is_rejected():
    with pytest.raises(AudioError, match="compressed"):
        WavHeaderStripper().strip_header(make_wav(bytes(100), tag=0x55))
