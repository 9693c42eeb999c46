"""Speech with no language named: what reaches Whisper, and which language its finals get."""

import argparse
from collections import defaultdict

from benchmarks import product
from benchmarks.daemon_process import print_table
from kiku.decoder.options import DEFAULT_PROFILE, StreamOptions
from kiku.decoder.pipeline.offline_stream import OfflineStream
from kiku.decoder.text.languages import ENGLISH, PARAKEET_LANGUAGES
from kiku.training.fitting.corpus import Clip, get_language, read_held_out_clips
from kiku.training.fitting.decoding import run_stream

_SETS = ("more-languages", "languages/ja", "languages/zh", "children", "accent", "answers")
_COLUMNS = ("Clips", "Reach Whisper", "Get Whisper's text", "Correct `language`", "No speech")


def evaluate_clip(clip: Clip) -> list[bool]:
    """Return a value for each of `_COLUMNS`."""
    stream = OfflineStream(product.load_models(DEFAULT_PROFILE), StreamOptions())
    jobs = list(run_stream(stream, clip.samples))
    finals = [job.compute_final() for job in jobs]
    return [
        True,
        any(job.run_fast_part() for job in jobs),
        any(final.language not in PARAKEET_LANGUAGES for final in finals),
        {final.language for final in finals if final.words} == {get_language(clip)},
        all(final.is_empty for final in finals),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=8, help="for each language and English set")
    parser.add_argument("--rows", nargs="+", help="only these language codes and English sets")
    arguments = parser.parse_args()
    groups: dict[str, list[Clip]] = defaultdict(list)
    for clip in read_held_out_clips(sets=_SETS):
        groups[clip.set if get_language(clip) == ENGLISH else get_language(clip)].append(clip)
    rows = []
    for name in arguments.rows or groups:
        clips = groups[name]
        sample = clips[:: max(len(clips) // arguments.clips, 1)][: arguments.clips]
        results = product.map_in_parallel(evaluate_clip, sample)
        rows.append([f"`{name}`", *map(sum, zip(*results, strict=True))])
    print_table("With no language named", ["", *_COLUMNS], rows)


if __name__ == "__main__":
    main()
