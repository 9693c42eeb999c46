"""kiku's encoder beside the same network in onnxruntime, in interleaved runs on one thread."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.daemon_process import print_table
from benchmarks.peers.onnx_encoder import OnnxEncoder
from kiku.decoder.models.neural.cpu import INSTRUCTION_SET
from kiku.decoder.models.neural.int8 import Floats
from kiku.decoder.models.parakeet.network.encoder import MELS_PER_FRAME, Encoder
from kiku.decoder.models.parakeet.weight_loading import load_weights
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.mel import compute_log_mel, normalize_features

LEFT_CONTEXT_FRAMES = 64
_STEP_FRAMES = {1: 9, 8: 9, 16: 25, 32: 9}  # frame count: round count
_UTTERANCE_FRAMES = {50: 9, 125: 9, 375: 3}
_BATCH_STREAMS = 4


def load_sample_mel(frame_count: int) -> Floats:
    """Return the bundled sample's log-mel, tiled. Encoding time does not depend on the content."""
    mel = normalize_features(
        compute_log_mel(read_audio(Path(__file__).parents[1] / "cli" / "sample.flac"))
    )
    return np.resize(mel, (frame_count * MELS_PER_FRAME, mel.shape[1]))


def time_interleaved(jobs: Sequence[Callable[[], object]], round_count: int) -> np.ndarray:
    """Return thread CPU time in ms, shaped (jobs, rounds), after one warm-up round."""
    elapsed_ms = np.zeros((len(jobs), round_count + 1))
    for round_index, index in np.ndindex(round_count + 1, len(jobs)):
        start_time = time.thread_time()
        jobs[index]()
        elapsed_ms[index, round_index] = 1000 * (time.thread_time() - start_time)
    return elapsed_ms[:, 1:]


def main() -> None:
    weights = load_weights()
    encoder, peer = Encoder(weights), OnnxEncoder(weights)
    context_mel = load_sample_mel(LEFT_CONTEXT_FRAMES)
    caches = [encoder.create_cache() for _ in range(_BATCH_STREAMS)]
    encoder.encode_step(caches, [context_mel] * len(caches))
    for cache in caches:
        cache.commit_frames(LEFT_CONTEXT_FRAMES)
    peer_cache = peer.run_encoder(peer.prepare_inputs(context_mel))[1]
    rows = []

    def compare_encoders(
        label: str, job: Callable[[], Floats], inputs: dict, round_count: int, batch_size: int = 1
    ) -> None:
        frames, expected = job(), peer.run_encoder(inputs)[0]
        errors = np.linalg.norm(frames - expected, axis=1) / np.linalg.norm(expected, axis=1)
        kiku_ms, peer_ms = time_interleaved([job, lambda: peer.run_encoder(inputs)], round_count)
        low, middle, high = np.percentile(kiku_ms / batch_size / peer_ms, [25, 50, 75])
        medians = [f"{np.median(kiku_ms) / batch_size:.0f}", f"{np.median(peer_ms):.0f}"]
        ratio = f"{middle:.2f} ({low:.2f}–{high:.2f})"
        rows.append([label, *medians, ratio, f"{100 * np.median(errors):.0f}"])

    def compare_step(frame_count: int, stream_count: int, round_count: int) -> None:
        mel = load_sample_mel(LEFT_CONTEXT_FRAMES + frame_count)[
            (LEFT_CONTEXT_FRAMES - 1) * MELS_PER_FRAME :
        ]
        label = f"Step of {frame_count}" + (
            f", each of {stream_count} streams" if stream_count > 1 else ""
        )

        def encode_step() -> Floats:
            return encoder.encode_step(caches[:stream_count], [mel] * stream_count)[0]

        compare_encoders(
            label, encode_step, peer.prepare_inputs(mel, peer_cache), round_count, stream_count
        )

    def compare_utterance(frame_count: int, round_count: int) -> None:
        mel = load_sample_mel(frame_count)
        label = f"Utterance of {len(mel) / 100:.0f} s"
        compare_encoders(
            label, lambda: encoder.encode_utterance(mel), peer.prepare_inputs(mel), round_count
        )

    for frame_count, round_count in _STEP_FRAMES.items():
        compare_step(frame_count, 1, round_count)
    compare_step(16, _BATCH_STREAMS, 5)
    for frame_count, round_count in _UTTERANCE_FRAMES.items():
        compare_utterance(frame_count, round_count)
    print_table(
        f"The encoder, by its {INSTRUCTION_SET.name} path",
        ["", "kiku, ms", "onnxruntime, ms", "Ratio (quartiles)", "A frame's difference, %"],
        rows,
    )


if __name__ == "__main__":
    main()
