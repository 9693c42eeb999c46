"""Japanese and Chinese: character error rates beside faster-whisper small, and words in noise."""

import argparse
from collections.abc import Sequence

import opencc

from benchmarks.daemon_process import print_table
from benchmarks.peers.whisper import FasterWhisper
from benchmarks.report import format_ratio_with_interval, format_wer_with_interval
from kiku.decoder.custom.customization import Customization
from kiku.decoder.models.whisper.model import load_whisper
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.model_set import ModelSet
from kiku.decoder.pipeline.sync_runner import transcribe_blocks
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import CORPORA, Clip, read_set
from kiku.training.scoring import ErrorCounts, count_errors, split_characters

_LANGUAGES = ("ja", "zh")
_NOISE_SAMPLES = 30 * SAMPLE_RATE


def _transcribe_samples(models: ModelSet, samples: Samples) -> str:
    return "".join(final.text for final in transcribe_blocks(models, StreamOptions(), [samples]))


def _count_character_errors(
    language: str, clips: Sequence[Clip], texts: Sequence[str]
) -> list[ErrorCounts]:
    """Convert Traditional characters to Simplified first, so they are not the peer's errors."""
    simplify = opencc.OpenCC("t2s").convert if language == "zh" else str
    pairs = zip(clips, texts, strict=True)
    return [
        count_errors(simplify(clip.text), simplify(text), split_characters) for clip, text in pairs
    ]


def _load_non_speech() -> list[Samples]:
    paths = (path for name in ("noise", "sounds", "music") for path in (CORPORA / name).iterdir())
    return [read_audio(path)[:_NOISE_SAMPLES] for path in sorted(paths)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="use every Nth sentence")
    every = parser.parse_args().every
    whisper, noises, rows = load_whisper(), _load_non_speech(), []
    for language in _LANGUAGES:
        models = ModelSet(whisper.apply_customization(Customization(language=language)))
        clips, peer = read_set(f"languages/{language}", every), FasterWhisper("small", language)
        kiku_errors = _count_character_errors(
            language, clips, [_transcribe_samples(models, clip.samples) for clip in clips]
        )
        peer_errors = _count_character_errors(
            language, clips, [peer.transcribe_memoized(clip.samples) for clip in clips]
        )
        hallucination_count = sum(bool(_transcribe_samples(models, noise)) for noise in noises)
        cells = (
            format_wer_with_interval(kiku_errors),
            format_wer_with_interval(peer_errors),
            format_ratio_with_interval(kiku_errors, peer_errors),
        )
        rows.append(
            [f"`{language}`", str(len(clips)), *cells, f"{hallucination_count} of {len(noises)}"]
        )
    print_table(
        "Character error rate, %",
        ["", "Sentences", "kiku", "faster-whisper small", "Ratio", "Noises with words"],
        rows,
    )


if __name__ == "__main__":
    main()
