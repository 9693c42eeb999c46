"""Murakami's ablations in the `fast` profile: each search component on and off."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks import conditions, product
from benchmarks.daemon_process import print_table
from benchmarks.filler_splicing import splice_fillers
from benchmarks.report import count_clip_errors, format_wer
from benchmarks.sets import create_parser, truncate_for_trial
from kiku.decoder.lm.model import LanguageModel, get_empty_language_model
from kiku.decoder.lm.ngrams import Ngrams
from kiku.decoder.lm.sphinx import get_cmu_trigram_path, read_sphinx_trigram
from kiku.decoder.models.framewise.first_pass import FirstPass, FirstPassResult
from kiku.decoder.models.wav2vec2.final_scoring import CtcFinalScoring
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.decoder.search.viterbi.lexicon import LexiconOptions, compile_lexicon
from kiku.decoder.search.viterbi.search import PathWord, Search
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.fitting.corpus import (
    Clip,
    add_noise,
    read_held_out_clips,
    read_recordings,
    read_set,
)
from kiku.training.fitting.decoding import run_stream

Decode = Callable[[FirstPassResult], list[PathWord]]

_PAUSE_FRAMES = 12


def _create_decoder(first_pass: FirstPass) -> Decode:
    return lambda first_pass_result: (
        first_pass.find_best_paths(first_pass_result.segment, first_pass_result.scores)[0].words
    )


def _decode_without_pause_skipping(first_pass_result: FirstPassResult) -> list[PathWord]:
    """Decode without pause skipping: the trigram treats each pause as a sentence boundary."""
    gaps = (
        (left.end, right.start) for left, right in itertools.pairwise(first_pass_result.path.words)
    )
    boundaries = [(start + end) // 2 for start, end in gaps if end - start >= _PAUSE_FRAMES]
    words = []
    for scores in np.split(first_pass_result.scores, boundaries):
        search = Search(first_pass_result.first_pass.graph, first_pass_result.first_pass.options)
        search.decode_frames(scores)
        words += (
            paths[0].words if (paths := search.get_final_paths()) else search.get_best_partial()
        )
    return words


def generate_ablations() -> Iterator[tuple[str, Decode]]:
    default_pass = product.get_first_pass(product.load_recognizer("fast"))
    trigram = default_pass.graph.language_model

    def replace_lexicon(
        model: LanguageModel, skips_fillers: bool = True, **options: float
    ) -> Decode:
        fillers = default_pass.fillers if skips_fillers else []
        graph = compile_lexicon(product.get_alphabet(), model, fillers, LexiconOptions(**options))
        return _create_decoder(dataclasses.replace(default_pass, graph=graph))

    def replace_search_options(**changes: float) -> Decode:
        options = dataclasses.replace(default_pass.options, **changes)  # type: ignore[arg-type]
        return _create_decoder(dataclasses.replace(default_pass, options=options))

    ngrams = read_sphinx_trigram(get_cmu_trigram_path())
    yield "the defaults: trigram, width 512, α 1.2", _create_decoder(default_pass)
    yield "no language model", replace_lexicon(get_empty_language_model())
    yield (
        "bigram",
        replace_lexicon(LanguageModel.from_ngrams(Ngrams(ngrams.words, ngrams.orders[:2]))),
    )
    yield "no pause skipping", _decode_without_pause_skipping
    yield "no filler skipping", replace_lexicon(trigram, skips_fillers=False)
    yield "fillers at no penalty", replace_lexicon(trigram, filler_penalty=0.0)
    unweighted = CtcFinalScoring(default_pass.acoustic.frame_samples, use_adaptive_scale=False)
    yield (
        "no weighting by clarity",
        _create_decoder(dataclasses.replace(default_pass, final_scoring=unweighted)),
    )
    yield "no spelling of unknown words", replace_lexicon(trigram, unknown_penalty=np.inf)
    for width in (8, 32, 128, 2048):
        yield f"width {width}", replace_search_options(max_active_paths=width)
    for weight in (0.4, 0.8, 1.6, 2.4):
        yield f"α {weight}", replace_search_options(lm_weight=weight)


def report_search_ablations(is_trial: bool) -> None:
    read = truncate_for_trial(is_trial, read_held_out_clips(sets=["read"]))
    sets = {
        "All test sets": truncate_for_trial(is_trial, read_held_out_clips()),
        "`read`": read,
        "`read` + fillers": splice_fillers(read),
        "`spontaneous`": truncate_for_trial(is_trial, read_set("spontaneous")),
    }
    first_pass_results = {
        name: [
            [
                job.final_pass.run_first_pass()
                for job in product.create_final_jobs("fast", clip.samples)
            ]
            for clip in clips
        ]
        for name, clips in sets.items()
    }
    audio_s = sum(clip.duration_s for clips in sets.values() for clip in clips)
    rows = []
    for title, decode in generate_ablations():
        start_time = time.process_time()
        paths = {
            name: [
                [word for segment in segments for word in decode(segment)]
                for segments in recordings
            ]
            for name, recordings in first_pass_results.items()
        }
        cpu_ms = 1000 * (time.process_time() - start_time) / audio_s
        cells = []
        for name, clips in sets.items():
            texts = [" ".join(w.text for w in path if not w.filler) for path in paths[name]]
            filler_count = sum(word.filler for path in paths[name] for word in path)
            cells.append(f"{format_wer(count_clip_errors(clips, texts))} ({filler_count})")
        rows.append([title, *cells, f"{cpu_ms:.2f}"])
    reference_counts = [
        sum(w in ("uh", "um") for c in s for w in c.text.lower().split()) for s in sets.values()
    ]
    rows.append(["(reference fillers)", *(f"({count})" for count in reference_counts), ""])
    print_table("WER % (fillers found)", ["", *sets, "CPU ms a second"], rows)


def report_noise_reestimation(is_trial: bool) -> None:
    """Use one long stream with 2 s between recordings, since the noise model adapts in pauses."""
    clips = truncate_for_trial(is_trial, read_held_out_clips(2, ["read"]) + read_set("spontaneous"))
    level = [0.05 * clip.samples / clip.samples.std() for clip in clips]
    samples = np.concatenate([np.pad(each, SAMPLE_RATE) for each in level])
    stream = Clip("", "", " ".join(clip.text for clip in clips), samples)
    rain = read_recordings("noise")["rain"]
    noise_conditions = {
        "as recorded": stream,
        "30 dB quieter": conditions.apply_gain(stream, -30),
        "rain, 15 dB": add_noise(stream, rain, 15),
    }
    rows = []
    for (condition, clip), is_enabled in itertools.product(noise_conditions.items(), (True, False)):
        models = product.load_recognizer("fast")._models
        decoder = OnlineStream(models, StreamOptions(), EnergyVad(reestimate_pauses=is_enabled))
        jobs = list(run_stream(decoder, clip.samples))
        rate = format_wer(
            count_clip_errors([clip], [" ".join(job.compute_final().text for job in jobs)])
        )
        share = sum(len(job.segment.samples) for job in jobs) / len(clip.samples)
        rows.append(
            [condition, "on" if is_enabled else "off", rate, len(jobs), f"{100 * share:.0f} %"]
        )
    heading = ["", "Re-estimation", "WER %", "Utterances", "Audio decoded"]
    print_table(f"The noise model, on a stream of {len(clips)} recordings", heading, rows)


def main() -> None:
    is_trial = create_parser(__doc__, profiles=()).parse_args().trial
    report_search_ablations(is_trial)
    report_noise_reestimation(is_trial)


if __name__ == "__main__":
    main()
