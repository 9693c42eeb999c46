"""Real-world audio formats decode to the reference samples, from a path, stdin or a FIFO."""

import io
import itertools
import os
import random
import struct
import subprocess
import threading

import numpy as np
import pytest
import soundfile

from kiku.dsp import container_file
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import ENCODINGS, PcmConverter, RawFormat
from support.programs import require_programs, run_program
from support.recordings import (
    convert_audio,
    convert_to_pipe,
    encode_pcm16,
    find_max_correlation,
    make_float_wav,
    make_riff_chunk,
    make_wav,
    open_pipe,
    provide_source,
)

TRANSPORTS = ("path", "stdin", "fifo")
VIDEO = "-f lavfi -i color=size=32x32:rate=5:duration=2"
CONVERSIONS = {
    **{f"{rate}.wav": f"-ar {rate}" for rate in (8000, 11025, 22050, 44100, 48000, 96000)},
    **{
        f"{codec}.wav": f"-c:a pcm_{codec}"
        for codec in ("u8", "s24le", "s32le", "f32le", "f64le", "mulaw", "alaw")
    },
    "extensible.wav": "-ac 6 -ar 48000 -c:a pcm_s24le",
    "rf64.wav": "-rf64 always",
    "broadcast.wav": "-write_bext 1 -write_peak on -metadata title=RIFF",
    "adpcm.wav": "-c:a adpcm_ima_wav",
    "24-bit.flac": "-ar 96000 -ac 2 -sample_fmt s32",
    "tagged.mp3": "-ar 44100 -ac 2 -metadata title=話",
    "bare.mp3": "-id3v2_version 0 -write_xing 0 -b:a 64k",
    "vorbis.ogg": "",
    "voice.opus": "",
    "index-last.m4a": "",
    "index-first.m4a": "-movflags +faststart",
    "lossless.m4a": "-c:a alac",
    "adts.aac": "",
    "bare.ac3": "-ar 48000",
    "bare.eac3": "-ar 44100 -ac 2",
    "opus.webm": "",
    "big-endian.aiff": "-ar 44100",
    "apple.caf": "",
    "sun.au": "",
    "wave.w64": "",
    "video.mp4": f"{VIDEO} -c:v mpeg4",
    "video.mkv": f"{VIDEO} -c:v mpeg4",
    "video.avi": VIDEO,
    "video.ts": VIDEO,
    "camcorder.m2ts": f"{VIDEO} -ar 48000 -c:a ac3",
}


@pytest.fixture(scope="module")
def speech(sample):
    return soundfile.read(sample, dtype="float32")[0][:32000]


@pytest.fixture(scope="module")
def clean(speech, tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clean.wav"
    path.write_bytes(make_wav(encode_pcm16(speech)))
    return path


def read_samples(source, raw=None):
    warnings = []
    with open_audio(source, raw, warnings.append) as audio:
        return np.concatenate([np.zeros(0, np.float32), *audio.read_blocks()]), warnings


def read_via_each_transport(data, directory, raw=None):
    for transport in TRANSPORTS:
        with provide_source(data, transport, directory) as source:
            result = read_samples(source, raw)
        yield result


def assert_audio_matches(data, speech, directory, raw=None):
    for samples, warnings in read_via_each_transport(data, directory, raw):
        similarity, start = find_max_correlation(samples, speech)
        assert similarity > 0.95
        assert start < 0.1 * 16000  # Lossy codecs pad both ends.
        assert -16 <= len(samples) - len(speech) < 0.2 * 16000
        assert not warnings


def assert_reads_exactly(data, speech, directory):
    for samples, warnings in read_via_each_transport(data, directory):
        np.testing.assert_array_equal(samples, speech)
        assert not warnings


def assert_input_rejected(data, cause, directory, raw=None):
    for transport in TRANSPORTS:
        with (
            pytest.raises(AudioError, match=cause),
            provide_source(data, transport, directory) as source,
        ):
            read_samples(source, raw)


class ShortReadPipe(io.RawIOBase):
    """A pipe that returns a few bytes from each read."""

    def __init__(self, data, seed):
        self._data, self._random = io.BytesIO(data), random.Random(seed)

    def read(self, count=-1):
        return self._data.read(min(count, self._random.choice([1, 2, 3, 5, 77, 1001])))


@pytest.mark.parametrize("name", CONVERSIONS)
def test_converted_file_matches_the_reference(name, clean, speech, tmp_path):
    data = convert_audio(clean, tmp_path / name, CONVERSIONS[name]).read_bytes()
    assert_audio_matches(data, speech, tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        *(f"-f {name}" for name in ("wav", "flac", "mp3", "ogg", "webm", "aiff")),
        "-f wav -rf64 always",
        "-f mp4 -movflags frag_keyframe+empty_moov",
    ],
)
def test_ffmpeg_writing_to_a_pipe_is_read_to_the_end(options, clean, speech, tmp_path):
    assert_audio_matches(convert_to_pipe(clean, options), speech, tmp_path)


@pytest.mark.parametrize("options", ["-t wav", "-t wav -b 24", "-t wav -B", "-t aiff"])
def test_sox_writing_to_a_pipe_is_read_to_the_end(options, speech, tmp_path):
    raw = ["-t", "raw", "-r", "16000", "-e", "signed", "-b", "16", "-c", "1", "-"]
    data = run_program("sox", *raw, *options.split(), "-", input=encode_pcm16(speech))
    assert_audio_matches(data, speech, tmp_path)


@pytest.fixture
def arecord_header(tmp_path):
    require_programs("arecord")
    (tmp_path / "alsa.conf").write_text("pcm.nothing { type null }")
    with subprocess.Popen(
        ["arecord", "-q", "-D", "nothing", "-f", "S16_LE", "-r", "16000"],
        stdout=subprocess.PIPE,
        env={**os.environ, "ALSA_CONFIG_PATH": str(tmp_path / "alsa.conf")},
    ) as arecord:
        header = arecord.stdout.read(44)
        arecord.kill()
    return header


def test_arecord_output_is_read_past_two_gigabytes(arecord_header, speech):
    silence = itertools.repeat(bytes(1 << 20), 2048)
    last_chunks = [
        encode_pcm16(speech[:999]),
        arecord_header,
        encode_pcm16(speech[999:]),
    ]  # A repeated header.
    chunks = itertools.chain([arecord_header], silence, last_chunks)
    sample_count, tail, warnings = 0, [], []
    with open_pipe(chunks) as pipe, open_audio(pipe, on_warning=warnings.append) as audio:
        for block in audio.read_blocks():
            sample_count += len(block)
            if sample_count > 2**30:
                tail.append(block)
    assert (sample_count, warnings) == (2**30 + len(speech), [])
    np.testing.assert_array_equal(np.concatenate(tail)[-len(speech) :], speech)


@pytest.mark.parametrize(
    "variant",
    [
        {"length": 0},
        {"length": 0xFFFFFFFF},
        {"length": 0x7FFFFFFF},
        {"before": make_riff_chunk(b"JUNK", bytes(70_001)) + make_riff_chunk(b"fact", b"data")},
        {"before": b"note\3\0\0\0abc"},  # without its pad byte
        {
            "after": make_riff_chunk(b"LIST", b"INFOx" * 99)
            + make_riff_chunk(b"mine", b"\x7f" * 500)
        },
        {"after": b"TAG" + b"x" * 125},
    ],
    ids=lambda variant: repr(variant)[:30],
)
def test_placeholder_lengths_and_extra_chunks_change_no_sample(variant, speech, tmp_path):
    assert_reads_exactly(make_wav(encode_pcm16(speech), **variant), speech, tmp_path)


@pytest.mark.parametrize("guid_start", ["00000001 0000 0010", "0001 0000 0000 1000"])
def test_a_big_endian_extensible_wav_is_read(guid_start, speech, tmp_path):
    guid = bytes.fromhex(f"{guid_start} 800000aa00389b71")
    layout = struct.pack(">HHIIHHHHI", 0xFFFE, 1, 16000, 32000, 2, 16, 22, 16, 4) + guid
    samples = np.frombuffer(encode_pcm16(speech), "<i2").astype(">i2").tobytes()
    body = b"WAVEfmt " + len(layout).to_bytes(4) + layout + b"data" + len(samples).to_bytes(4)
    data = b"RIFX" + len(body + samples).to_bytes(4) + body + samples
    assert_reads_exactly(data, speech, tmp_path)


def test_concatenated_wav_files_are_both_read(speech, tmp_path):
    data = make_wav(encode_pcm16(speech[:999])) + make_wav(encode_pcm16(speech[999:]), length=0)
    assert_reads_exactly(data, speech, tmp_path)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("", ""),
        ("", "-ar 44100"),
        ("-c:a libopus", "-c:a libopus -ac 2"),
        ("-ar 22050", "-c:a libopus"),
    ],
)
def test_each_link_of_a_chained_ogg_is_read(first, second, clean, tmp_path):
    links = [convert_to_pipe(clean, f"-f ogg {options}") for options in (first, second, first)]
    expected = np.concatenate([read_samples(io.BytesIO(link))[0] for link in links])
    assert_reads_exactly(b"".join(links), expected, tmp_path)
    np.testing.assert_array_equal(read_samples(ShortReadPipe(b"".join(links), 0))[0], expected)


@pytest.mark.parametrize("kept_bytes", [200, -100])
def test_truncated_ogg_link_warns_and_later_links_are_read(kept_bytes, clean, tmp_path):
    link = convert_to_pipe(clean, "-f ogg")
    expected, _ = read_samples(io.BytesIO(link))
    for samples, warnings in read_via_each_transport(link + link[:kept_bytes] + link, tmp_path):
        np.testing.assert_array_equal(samples[-len(expected) :], expected)
        assert len(samples) >= 2 * len(expected)
        assert len(warnings) == 1
        assert "truncated" in warnings[0]


def test_audio_beyond_a_stale_length_is_read_with_a_warning(speech, tmp_path):
    for samples, warnings in read_via_each_transport(
        make_wav(encode_pcm16(speech), length=16000), tmp_path
    ):
        np.testing.assert_array_equal(samples, speech)
        assert "more follows" in warnings[0]


def test_a_wrong_extension_is_ignored(clean, speech, tmp_path):
    path = convert_audio(clean, tmp_path / "really-flac.mp3", "-f flac")
    np.testing.assert_array_equal(read_samples(path)[0], speech)


@pytest.mark.parametrize("gains", [(1, 0), (0, 1), (1, -1), (0, 0, 0, 1), (1, -1, 1, -1)])
def test_downmix_preserves_speech(gains, speech, tmp_path):
    data = make_wav(encode_pcm16(np.outer(speech, gains)), channels=len(gains))
    assert_audio_matches(data, speech, tmp_path)
    assert read_samples(io.BytesIO(data))[0].std() > 0.9 * speech.std() / len(gains)


def test_channel_blocks_keep_channels_separate(speech):
    stereo = np.stack([speech, speech[::-1]])
    with open_audio(io.BytesIO(make_float_wav(stereo.T))) as audio:
        np.testing.assert_array_equal(np.hstack(list(audio.read_channel_blocks())), stereo)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_raw_audio_is_read_in_each_encoding(encoding, clean, speech, tmp_path):
    data = convert_to_pipe(clean, f"-f {encoding} -ar 22050 -ac 2")
    assert_audio_matches(data, speech, tmp_path, RawFormat(22050, 2, encoding))
    assert np.dot(read_samples(io.BytesIO(data), RawFormat(22050, 2, encoding))[0], speech) > 0


@pytest.mark.parametrize("options", ["-f wav -c:a pcm_s24le", "-f flac", "-f s24le"])
def test_reads_that_split_a_sample_change_nothing(options, clean):
    data = convert_to_pipe(clean, f"-ar 44100 -af pan=stereo|c0=c0|c1=-1*c0 {options}")
    raw = RawFormat(44100, 2, "s24le") if options == "-f s24le" else None
    expected, _ = read_samples(io.BytesIO(data), raw)
    np.testing.assert_array_equal(read_samples(ShortReadPipe(data, options), raw)[0], expected)


@pytest.mark.parametrize("name", ["wav", "flac", "mp3", "ogg", "webm"])
def test_live_pipe_yields_audio_before_eof(name, sample):
    data = convert_to_pipe(sample, f"-f {name}")
    block_received, received_before_eof = threading.Event(), []

    def generate_chunks():
        yield data[: len(data) // 2]
        received_before_eof.append(block_received.wait(30))
        yield data[len(data) // 2 :]

    with open_pipe(generate_chunks()) as pipe, open_audio(pipe) as audio:
        for _ in audio.read_blocks():
            block_received.set()
    assert received_before_eof == [True]


def test_a_container_that_cannot_be_streamed_is_buffered_up_to_a_limit(
    clean, tmp_path, monkeypatch
):
    monkeypatch.setattr(container_file, "MAX_BUFFERED_BYTES", 1000)
    path = convert_audio(clean, tmp_path / "index-last.m4a")
    assert len(read_samples(path)[0])
    with pytest.raises(AudioError, match="give its path"), open_pipe([path.read_bytes()]) as pipe:
        read_samples(pipe)


@pytest.mark.parametrize("kind", ["wav", "flac", "mp3", "ogg", "opus", "webm", "aiff", "m4a"])
def test_truncated_file_yields_its_audio_and_a_warning(kind, sample, speech, tmp_path):
    options = "-movflags +faststart" if kind == "m4a" else ""
    data = convert_audio(sample, tmp_path / f"whole.{kind}", options).read_bytes()
    for samples, warnings in read_via_each_transport(data[: len(data) * 2 // 3 | 1], tmp_path):
        assert find_max_correlation(samples, speech)[0] > 0.95
        assert len(warnings) == 1
        assert "truncated" in warnings[0]


@pytest.mark.parametrize("kind", ["flac", "m4a"])
def test_mid_file_corruption_warns_and_preserves_later_timestamps(kind, sample, tmp_path):
    data = bytearray(convert_audio(sample, tmp_path / f"whole.{kind}").read_bytes())
    expected, _ = read_samples(io.BytesIO(data))
    data[20000:26000] = b"\xff" * 6000
    samples, warnings = read_samples(io.BytesIO(data))
    assert "damaged" in warnings[0]
    assert find_max_correlation(samples, expected[80000:100000])[1] == 80000


@pytest.mark.parametrize(
    "options",
    [
        *(f"-f {name}" for name in ("mp3 -b:a 64k", "adts", "mpegts")),
        *(f"-ar 32000 -f {name}" for name in ("ac3", "eac3")),
        f"{VIDEO} -f mpegts",
        "-ar 32000 -c:a ac3 -f mpegts -mpegts_m2ts_mode 1",
    ],
)
def test_broadcast_joined_mid_stream_is_read(options, sample, tmp_path):
    data = convert_to_pipe(sample, options)
    later = soundfile.read(sample, dtype="float32")[0][80000:112000]
    for samples, _ in read_via_each_transport(data[len(data) // 4 | 1 :], tmp_path):
        assert find_max_correlation(samples, later)[0] > 0.95


def test_m4a_without_an_index_reports_the_cause(clean, tmp_path):
    data = convert_audio(clean, tmp_path / "whole.m4a").read_bytes()
    assert_input_rejected(data[: len(data) // 2], "without its index", tmp_path)


def test_headerless_bytes_error_suggests_raw(speech, tmp_path):
    assert_input_rejected(encode_pcm16(speech), "--raw --rate N", tmp_path)


@pytest.mark.parametrize("label", ["WAV", "FLAC", "MP3", "Ogg"])
def test_container_passed_as_raw_is_named_in_the_error(label, clean, tmp_path):
    data = convert_to_pipe(clean, f"-f {label.lower()}")
    assert_input_rejected(data, f"{label}.* without --raw", tmp_path, RawFormat())


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_samples_are_rejected(value, speech, tmp_path):
    corrupted = speech.copy()
    corrupted[20000] = value
    assert_input_rejected(make_float_wav(corrupted), "NaN or infinite", tmp_path)
    assert_input_rejected(
        corrupted.tobytes(), "NaN or infinite", tmp_path, RawFormat(encoding="f32le")
    )


@pytest.mark.parametrize("encoding", ["f32le", "f32be", "f64le", "f64be"])
def test_floats_are_rejected_only_beyond_the_scale_of_32_bit_integers(encoding):
    kind = f"{'<' if encoding.endswith('le') else '>'}f{int(encoding[1:3]) // 8}"
    converter = PcmConverter(RawFormat(encoding=encoding))
    allowed = [0.5, -(2.0**32), 2.0**31]
    assert converter.convert_bytes(np.array(allowed, kind).tobytes()).tolist() == allowed
    for value in (1.01 * 2**32, -(2.0**33), 1e38, -np.inf, np.nan):
        with pytest.raises(AudioError, match="the audio holds"):
            converter.buffer_bytes(np.array([0, value, 0], kind).tobytes())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"#EXTM3U\ntalk.mp3\n", "playlist"),
        (b"<!DOCTYPE html>\n<title>Not Found</title>", "web page"),
        (make_wav(b"")[:30], "truncated"),
        (make_wav(bytes(64), rate=1), "sample rate of 1 "),
        (make_wav(bytes(64), channels=999), "999 channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_input_error_names_the_cause(data, cause, tmp_path):
    assert_input_rejected(data, cause, tmp_path)


@pytest.fixture(scope="module", params=["mkv", "mp4", "ts", "ogg"])
def multitrack_path(request, clean):
    """A file whose first audio track is silent, and whose second has the speech."""
    languages = "-metadata:s:a:0 language=eng -metadata:s:a:1 language=deu"
    options = f"-f lavfi -i anullsrc=r=16000:cl=mono:d=2 -map 1 -map 0 {languages}"
    return convert_audio(clean, clean.with_name(f"multitrack_path.{request.param}"), options)


@pytest.mark.parametrize("transport", ["path", "stdin"])
def test_requested_track_is_read(multitrack_path, transport, tmp_path):
    peaks, warnings = [], []
    for track in (1, 2):
        with (
            provide_source(multitrack_path.read_bytes(), transport, tmp_path) as source,
            open_audio(source, on_warning=warnings.append, track=track) as audio,
        ):
            peaks.append(max(np.abs(block).max() for block in audio.read_blocks()))
    assert peaks[0] < 0.001 and peaks[1] > 0.1
    assert warnings == []


def test_tracks_are_listed_when_no_track_or_a_missing_one_is_requested(multitrack_path, clean):
    warnings = []
    with open_audio(multitrack_path, on_warning=warnings.append):
        assert warnings[0].endswith("track 1 of 2; --track chooses among 1 (eng), 2 (deu)")
    for path, cause in [(multitrack_path, r"1 \(eng\), 2 \(deu\)"), (clean, "only one")]:
        with (
            pytest.raises(AudioError, match=f"no audio track 3; it has {cause}"),
            open_audio(path, track=3),
        ):
            pass


def test_video_without_audio_is_rejected(clean, tmp_path):
    path = convert_audio(clean, tmp_path / "film.mkv", f"{VIDEO} -c:v mpeg4 -an")
    assert_input_rejected(path.read_bytes(), "no audio track", tmp_path)
