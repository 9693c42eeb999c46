"""Format detection on real speech, with simulated arrival times."""

import itertools
import random

import numpy as np
import pytest
import soxr

from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.audiosocket import wire
from kiku.daemon.gateways.audiosocket.format_detection import FormatDetector
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.pcm import RawFormat
from support.gateways import split_chunks
from support.recordings import convert_to_pipe, encode_pcm16


@pytest.fixture(scope="module")
def call_path(corpora):
    return min((corpora / "calls" / "audio").iterdir())


@pytest.fixture(scope="module")
def samples(call_path):
    return read_audio(call_path)[: 12 * 16000]


def encode_pcm(samples, rate):
    return encode_pcm16(soxr.resample(samples, 16000, rate).clip(-1, 0.999))


def run_detector(data, frame_bytes, get_arrival_time):
    """Return the output chunks, and the arrival time at which the first was released."""
    detector, chunks, release_times = FormatDetector(RawFormat(8000)), [], []
    for index, frame in enumerate(split_chunks(data, frame_bytes)):
        arrival_time = get_arrival_time(index)
        if chunk := detector.add_frame(frame, arrival_time):
            chunks.append(chunk)
            release_times.append(arrival_time)
    chunks += filter(None, [detector.flush_frames()])
    assert b"".join(chunk.data for chunk in chunks) == data
    return chunks, min(release_times, default=None)


def get_formats(chunks):
    return {chunk.raw_format for chunk in chunks}


@pytest.mark.parametrize(
    ("rate", "frame_ms"), [*((rate, 20) for rate in wire.RATES), (8000, 30), (8000, 40)]
)
def test_live_call_is_released_at_its_rate_within_a_second(samples, rate, frame_ms):
    rng = random.Random(0)
    chunks, release_time = run_detector(
        encode_pcm(samples[16000:64000], rate),
        rate * frame_ms // 500,
        lambda index: index * frame_ms / 1000 + rng.uniform(0, 0.015),
    )
    assert get_formats(chunks) == {RawFormat(rate)} and release_time < 1


@pytest.mark.parametrize("frame_ms", [10, 30])
def test_live_wideband_call_with_another_frame_size_is_detected(samples, frame_ms):
    data = encode_pcm(samples, 16000)
    chunks, _ = run_detector(data, 32 * frame_ms, lambda index: index * frame_ms / 1000)
    assert get_formats(chunks) == {RawFormat(16000)}


@pytest.mark.parametrize(("rate", "frame_bytes"), [(8000, 320), (8000, 640), (16000, 640)])
@pytest.mark.parametrize("burst_frame_count", [10, 50, 10_000])
def test_call_in_bursts_or_unpaced_has_its_true_rate(samples, rate, frame_bytes, burst_frame_count):
    burst_s = burst_frame_count * frame_bytes / 2 / rate
    chunks, _ = run_detector(
        encode_pcm(samples, rate), frame_bytes, lambda index: index // burst_frame_count * burst_s
    )
    assert get_formats(chunks) == {RawFormat(rate)}


@pytest.mark.parametrize("speed", [0.5, 2, 6])
def test_narrowband_call_at_another_steady_speed_stays_narrowband(samples, speed):
    chunks, _ = run_detector(encode_pcm(samples, 8000), 320, lambda index: index * 0.02 / speed)
    assert get_formats(chunks) == {RawFormat(8000)}


@pytest.mark.parametrize("gain", [0.02, 30, 300])
def test_quiet_or_clipped_pcm_is_not_classified_as_compressed(samples, gain):
    data = encode_pcm(samples * gain, 8000)
    for start in range(0, len(data) - 32_000, 8000):
        chunks, _ = run_detector(data[start : start + 32_000], 320, lambda index: index * 0.02)
        assert get_formats(chunks) == {RawFormat(8000)}


@pytest.mark.parametrize(("encoding", "silence"), [("mulaw", b"\xff"), ("alaw", b"\xd5")])
def test_g711_is_detected_after_long_digital_silence(call_path, encoding, silence):
    speech = convert_to_pipe(call_path, f"-t 6 -ar 8000 -f {encoding}")
    chunks, _ = run_detector(silence * 8000 * 12 + speech, 160, lambda index: index * 0.02)
    expected = RawFormat(8000, encoding=encoding)
    decoded = itertools.dropwhile(lambda chunk: chunk.raw_format != expected, chunks)
    assert b"".join(chunk.data for chunk in decoded).endswith(speech)


@pytest.mark.parametrize(("options", "frame_bytes"), [("-ar 16000 -f g722", 160), ("-f gsm", 33)])
def test_compressed_audio_is_rejected(call_path, options, frame_bytes):
    data = convert_to_pipe(call_path, f"-t 8 -ar 8000 {options}")
    with pytest.raises(RequestError, match="compressed"):
        run_detector(data, frame_bytes, lambda index: index * 0.02)


@pytest.mark.parametrize("frame_bytes", [320, 480])
def test_live_g722_in_large_packets_is_rejected(call_path, frame_bytes):
    data = convert_to_pipe(call_path, "-t 8 -ar 16000 -f g722")
    with pytest.raises(RequestError, match="compressed"):
        run_detector(data, frame_bytes, lambda index: index * frame_bytes / 8000)


@pytest.mark.parametrize("noise_s", [0.32, 7])
@pytest.mark.parametrize(("frame_bytes", "interval_s"), [(320, 0.02), (160, 0.01), (320, 0)])
def test_loud_white_noise_is_not_rejected(samples, noise_s, frame_bytes, interval_s):
    noise = np.random.default_rng(0).normal(0, 0.3, round(8000 * noise_s)).clip(-1, 0.999)
    data = encode_pcm16(noise) + encode_pcm(samples[:64000], 8000)
    chunks, _ = run_detector(data, frame_bytes, lambda index: index * interval_s)
    assert get_formats(chunks) == {RawFormat(8000)}


def test_tone_is_not_rejected():
    tone = 0.5 * np.sin(2 * np.pi * 1000 / 8000 * np.arange(16000))
    chunks, _ = run_detector(encode_pcm16(tone), 320, lambda index: index * 0.02)
    assert get_formats(chunks) == {RawFormat(8000)}
