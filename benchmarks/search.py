"""kiku's search beside flashlight-text's lexicon decoder, on the same scores and trigram."""

import time
from collections.abc import Callable

from benchmarks import product
from benchmarks.daemon_process import print_table
from benchmarks.peers.flashlight import Flashlight
from benchmarks.report import count_clip_errors, format_wer_with_interval
from benchmarks.sets import create_parser, truncate_for_trial
from kiku.decoder.models.framewise.first_pass import FirstPassResult
from kiku.training.fitting.corpus import read_held_out_clips

_PEER_BEAMS = (10, 25, 50, 200)


def main() -> None:
    clips = truncate_for_trial(
        create_parser(__doc__, profiles=()).parse_args().trial, read_held_out_clips()
    )
    first_pass_results = [
        [job.final_pass.run_first_pass() for job in product.create_final_jobs("fast", clip.samples)]
        for clip in clips
    ]
    audio_s = sum(clip.duration_s for clip in clips)

    def measure_decoder(decode: Callable[[FirstPassResult], str]) -> tuple[str, float]:
        start_time = time.process_time()
        texts = [" ".join(map(decode, segments)) for segments in first_pass_results]
        cpu_s = time.process_time() - start_time
        return format_wer_with_interval(count_clip_errors(clips, texts)), cpu_s / audio_s

    def decode_with_kiku(segment: FirstPassResult) -> str:
        path = segment.first_pass.find_best_paths(segment.segment, segment.scores)[0]
        return " ".join(word.text for word in path.words if not word.filler)

    flashlight = Flashlight(product.get_alphabet())
    results = {"kiku": measure_decoder(decode_with_kiku)}
    for beam in _PEER_BEAMS:
        flashlight.configure_decoder(beam=beam)
        results[f"flashlight-text, beam {beam}"] = measure_decoder(
            lambda h: flashlight.decode_scores(h.scores)
        )
    print_table(
        "The search alone",
        ["", "WER %", "CPU ms a second of audio", "Times kiku's"],
        [
            [name, rate, f"{1000 * cpu:.2f}", f"{cpu / results['kiku'][1]:.1f}"]
            for name, (rate, cpu) in results.items()
        ],
    )


if __name__ == "__main__":
    main()
