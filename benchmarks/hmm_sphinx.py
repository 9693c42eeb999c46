"""Trained HMMs beside PocketSphinx, and the daemon's cost for a live stream with one."""

import asyncio
import json
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

from benchmarks.daemon_process import (
    CHUNK_S,
    RunningDaemon,
    print_table,
    run_daemon,
    send_in_real_time,
)
from benchmarks.hmm_models import format_training_cost, sort_by_speaker, train_model
from benchmarks.peers.sphinx import PocketSphinx
from benchmarks.report import count_clip_errors, format_wer_with_interval
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.model import FramewiseModel
from kiku.decoder.models.hmm.file_names import REPORT, TRIGRAM
from kiku.decoder.models.hmm.loading import load_hmm
from kiku.decoder.models.trigrams import load_default_trigram
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.sync_runner import BlockingStream
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, read_recordings, read_set

_CHUNK_SAMPLES = 1600
_LIVE_S = 60
_SPHINX = "PocketSphinx"
Decode = Callable[[Samples], str]


class _SphinxWithTrigram(PocketSphinx):
    def __init__(self, trigram: Path) -> None:
        import pocketsphinx

        self._decoder = pocketsphinx.Decoder(lm=str(trigram), loglevel="FATAL")


def _create_kiku_decoder(first_pass: FirstPass) -> Decode:
    """Return a decoder that streams each recording with partials, in PocketSphinx's chunk size."""

    def decode_recording(samples: Samples) -> str:
        stream = BlockingStream(
            ModelSet(FramewiseModel(first_pass)), StreamOptions(), partials=True
        )
        starts = range(0, len(samples), _CHUNK_SAMPLES)
        hypotheses = [
            each
            for start in starts
            for each in stream.feed_samples(samples[start : start + _CHUNK_SAMPLES])
        ]
        return " ".join(each.text for each in hypotheses + stream.finish_stream() if each.final)

    return decode_recording


def _measure_decoder(decode: Decode, clips: Sequence[Clip]) -> list[str]:
    decode(clips[0].samples[: 2 * SAMPLE_RATE])
    start_time = time.process_time()
    texts = [decode(clip.samples) for clip in clips]
    share = (time.process_time() - start_time) / sum(clip.duration_s for clip in clips)
    references, hypotheses = (
        [re.findall(r"[\w']+", text.lower()) for text in side]
        for side in ([clip.text for clip in clips], texts)
    )
    unnormalized_wer = sum(map(Levenshtein.distance, references, hypotheses, strict=True)) / sum(
        map(len, references)
    )
    return [
        format_wer_with_interval(count_clip_errors(clips, texts)),
        f"{100 * unnormalized_wer:.1f}",
        f"{100 * share:.1f}",
    ]


def _compare_decoders(directory: Path, systems: dict[str, Decode], sets: Sequence[str]) -> None:
    held_out = json.loads((directory / REPORT).read_text())["held_out"]["wer_percent"]
    print_table(
        f"Trained in {format_training_cost(directory)}; held-out WER {held_out:.1f} %",
        ["Set", "", "WER %", "Unnormalized", "CPU, % of a core"],
        (
            [f"`{name}`", system, *_measure_decoder(decode, read_set(name))]
            for name in sets
            for system, decode in systems.items()
        ),
    )


async def _measure_live_cost(daemon: RunningDaemon, audio: Samples) -> list[str]:
    sender = await daemon.client.open_stream("live", encoding="f32le", live=True)
    cpu_s = daemon.cpu_s
    await send_in_real_time(sender, audio, time.time(), CHUNK_S)
    share = (daemon.cpu_s - cpu_s) * SAMPLE_RATE / len(audio)
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    [peak_kb] = re.findall(r"VmHWM:\s*(\d+)", status)
    return [f"{100 * share:.1f}", f"{daemon.memory_mb:.0f}", f"{int(peak_kb) * 1024 / 1e6:.0f}"]


def _measure_daemon(name: str, directory: Path, pause_s: int) -> list[object]:
    clips = sort_by_speaker(read_set("an4-test", 5))
    audio = np.concatenate([np.pad(clip.samples, (0, pause_s * SAMPLE_RATE)) for clip in clips])
    with run_daemon("fast", f"recognizer.model = {json.dumps(str(directory.resolve()))}") as daemon:
        return [
            name,
            pause_s,
            *asyncio.run(_measure_live_cost(daemon, audio[: _LIVE_S * SAMPLE_RATE])),
        ]


def report_an4() -> None:
    directory = train_model("an4")
    kiku = _create_kiku_decoder(load_hmm(directory, None, None).first_pass)
    systems = {"kiku": kiku, _SPHINX: _SphinxWithTrigram(directory / TRIGRAM).transcribe_samples}
    _compare_decoders(directory, systems, ["an4-test"])
    sounds = read_recordings("sounds").values()
    hallucination_count = sum(bool(kiku(sound).strip()) for sound in sounds)
    print(
        f"\nkiku finds words in {hallucination_count} of {len(sounds)} sounds that are not speech."
    )
    print_table(
        f"The whole daemon, with a stream of {_LIVE_S} s in real time",
        ["", "Silence after each clip, s", "CPU, % of a core", "Memory, MB", "At its peak"],
        [
            _measure_daemon("The defaults", directory, 0),
            _measure_daemon("The defaults", directory, 1),
            _measure_daemon("`--bands auto`", train_model("an4-auto", "--bands", "auto"), 1),
        ],
    )


def report_audiobooks() -> None:
    directory = train_model("read", corpus="read-train")
    kiku = _create_kiku_decoder(load_hmm(directory, load_default_trigram(), None).first_pass)
    _compare_decoders(
        directory, {"kiku": kiku, _SPHINX: PocketSphinx().transcribe_samples}, ["read", "long"]
    )
