"""Builds audio files as other programs write them, and provides them by path, FIFO or pipe."""

import contextlib
import os
import shlex
import struct
import threading

import numpy as np

from kiku.dsp.audio_reader import read_audio
from support.programs import run_program


def transcribe_online(recognizer, audio, **options):
    """Decode a path or an array as a live stream, which is how an iterator is decoded."""
    samples = audio if isinstance(audio, np.ndarray) else read_audio(audio)
    return recognizer.transcribe(iter([samples]), **options)


def convert_audio(source, target, options=""):
    """Convert `source` to `target` with FFmpeg. An -i in `options` adds a further input."""
    run_program("ffmpeg", "-v", "error", "-y", "-i", source, *shlex.split(options), target)
    return target


def convert_to_pipe(source, options):
    """Return FFmpeg's output to a pipe, where it cannot seek back to complete the header."""
    return run_program("ffmpeg", "-v", "error", "-i", source, *shlex.split(options), "-")


def encode_pcm16(samples):
    """Return interleaved s16le bytes for `samples` of shape (n,) or (n, channels)."""
    return (np.asarray(samples) * 32768).round().clip(-32768, 32767).astype("<i2").tobytes()


def make_riff_chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def make_wav(data, *, rate=16000, channels=1, bits=16, tag=1, length=None, before=b"", after=b""):
    """Return a WAV file. `length` overrides the size of `data`; `before` and `after` enclose it."""
    frame_bytes = channels * bits // 8
    format_chunk = make_riff_chunk(
        b"fmt ", struct.pack("<HHIIHH", tag, channels, rate, rate * frame_bytes, frame_bytes, bits)
    )
    length = len(data) if length is None else length
    header = b"WAVE" + format_chunk + before + b"data" + struct.pack("<I", length)
    total = min(len(header) + length + len(after), 0xFFFFFFFF) if length else 0
    return b"RIFF" + struct.pack("<I", total) + header + data + after


def make_float_wav(samples):
    samples = np.asarray(samples, "<f4")
    return make_wav(samples.tobytes(), channels=samples[0].size, bits=32, tag=3)


@contextlib.contextmanager
def write_in_background(target, chunks):
    """Write to a FIFO's path or a pipe's descriptor while the block runs."""

    def write_chunks():
        with contextlib.suppress(BrokenPipeError), open(target, "wb") as file:  # noqa: PTH123
            for chunk in chunks:
                file.write(chunk)
                file.flush()

    writer = threading.Thread(target=write_chunks, daemon=True)
    writer.start()
    yield
    writer.join(60)


@contextlib.contextmanager
def open_pipe(chunks):
    """Yield the read end of a pipe that receives `chunks`."""
    read_descriptor, write_descriptor = os.pipe()
    with write_in_background(write_descriptor, chunks), os.fdopen(read_descriptor, "rb") as file:
        yield file


@contextlib.contextmanager
def provide_source(data, source_type, directory):
    """Yield `data` as a "path", "fifo" or pipe for `open_audio`, with no file extension."""
    path = directory / f"by-{source_type}"
    path.unlink(missing_ok=True)
    if source_type == "path":
        path.write_bytes(data)
        yield path
    elif source_type == "fifo":
        os.mkfifo(path)
        with write_in_background(path, [data]):
            yield path
    else:
        with open_pipe([data]) as file:
            yield file


def find_max_correlation(recorded, played):
    """Return the peak normalized cross-correlation of `played` in `recorded`, and its offset."""
    size = 1 << (len(recorded) + len(played)).bit_length()
    correlations = np.fft.irfft(np.fft.rfft(recorded, size) * np.fft.rfft(played, size).conj())
    start = int(np.abs(correlations[: len(recorded)]).argmax())
    segment = recorded[start : start + len(played)]
    scale = np.linalg.norm(segment - segment.mean()) * np.linalg.norm(played) + 1e-30
    return abs(correlations[start]) / scale, start
