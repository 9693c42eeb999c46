"""The effect of pronunciation variants learned for an accent, on that accent and on others."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from benchmarks import product
from kiku.decoder.custom.customization import Customization
from kiku.decoder.options import PROFILES, StreamOptions
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.corpus import CORPORA, Clip, read_set
from kiku.training.fitting.decoding import run_stream
from kiku.training.pronunciations.learners import create_learner
from kiku.training.pronunciations.learning import collect_pronunciations
from kiku.training.pronunciations.tokens import TokenScorer, WordToken
from kiku.training.scoring import ErrorCounts, compute_ratio_interval, compute_wer, count_errors


def _print_warning(message: str) -> None:
    print(message, file=sys.stderr)


def count_clip_errors(
    clips: Sequence[Clip], customization: Customization, profile: str
) -> list[ErrorCounts]:
    recognizer = product.load_recognizer(profile)
    models = recognizer._engine.get_models(customization)
    counts = []
    for clip in clips:
        jobs = run_stream(OnlineStream(models, StreamOptions()), clip.samples)
        counts.append(count_errors(clip.text, " ".join(job.compute_final().text for job in jobs)))
    return counts


def format_comparison(counts: Sequence[ErrorCounts], baseline: Sequence[ErrorCounts]) -> str:
    rate = compute_wer(counts)
    ratios = rate / compute_wer(baseline), *compute_ratio_interval(counts, baseline)
    changes = (100 * (ratio - 1) for ratio in ratios)
    return "{:.1f} | {:+.1f} ({:+.1f} to {:+.1f})".format(100 * rate, *changes)


def report_recurrence(by_speaker: dict[str, list[WordToken]], listener: TokenScorer) -> None:
    """Print how many variants recur between speakers, since only those can generalize."""
    speakers_by_variant = defaultdict(list)
    for speaker, tokens in by_speaker.items():
        for token in tokens:
            if token.observed not in listener.first_pass.get_spellings(token.word):
                speakers_by_variant[token.word, token.observed].append(speaker)
    token_count = sum(map(len, by_speaker.values()))
    variant_count = sum(map(len, speakers_by_variant.values()))
    shared_count = sum(len(each) for each in speakers_by_variant.values() if len(set(each)) > 1)
    print(
        f"{variant_count:,} of {token_count:,} tokens differ from the dictionary; "
        f"{shared_count / variant_count:.0%} of those recur with another speaker\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", choices=PROFILES, default="balanced")
    parser.add_argument("--every", type=int, default=1, help="learn from every Nth utterance")
    arguments = parser.parse_args()
    profile, by_speaker = arguments.profile, defaultdict[str, list[Any]](list)
    teacher = create_learner(product.load_models(profile).speech)
    for utterance in read_data_directory(CORPORA / "accent-train")[:: arguments.every]:
        by_speaker[utterance.speaker] += teacher.extract_tokens(utterance, _print_warning)
    if profile == "fast":
        report_recurrence(
            by_speaker, TokenScorer(product.get_first_pass(product.load_recognizer(profile)))
        )
    tokens = [token for speaker_tokens in by_speaker.values() for token in speaker_tokens]
    sets = read_set("accent"), read_set("read")
    baselines = [count_clip_errors(clips, Customization(), profile) for clips in sets]
    print("| | Variants | `accent` WER | Change, % | `read` WER | Change, % |")
    print("|---|---|---|---|---|---|")
    print("| none | 0 |", *(f"{100 * compute_wer(each):.1f} | |" for each in baselines))
    for recluster in (True, False):
        learned = teacher.learn_accent(tokens, recluster=recluster).learned
        kinds = {"observed": collect_pronunciations(learned.words)}
        if learned.predicted:
            kinds["observed and predicted"] = learned.pronunciations
        for variant_kind, variants in kinds.items():
            cells = [
                format_comparison(
                    count_clip_errors(clips, Customization(pronunciations=variants), profile),
                    baseline,
                )
                for clips, baseline in zip(sets, baselines, strict=True)
            ]
            name = f"{variant_kind}, {'with' if recluster else 'without'} re-clustering"
            print(f"| {name} | {len(variants.variants):,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
