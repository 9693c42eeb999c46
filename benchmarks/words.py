"""Contextual biasing: errors on hotwords and on other words, and the cost of adding a list."""

import argparse
import random
import resource
import string
import threading
import time
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from rapidfuzz.distance import Levenshtein

from benchmarks import product
from kiku.decoder.custom.words.entries import MAX_ENTRIES
from kiku.decoder.engine import Engine
from kiku.training.fitting.corpus import Clip, read_set
from kiku.training.fitting.decoding import generate_final_jobs
from kiku.training.fitting.word_lists import draw_distractors, find_oov_words, load_hotword_models
from kiku.training.scoring import ErrorCounts, compute_ratio_interval, normalize_english, sum_counts

DISTRACTOR_COUNT = 1000
STORED_COUNT = 2000
KEYWORDS = ("Snowboy", "Jarvis")
DRUGS = ("ramipril", "simvastatin", "Lasix", "Advil", "Tylenol", "Tums")
_CONTEXT_SHARE = 0.06  # share of an interview, on each side of a drug's estimated position


def transcribe_clips(profile: str, words: Sequence[str], clips: Sequence[Clip]) -> list[str]:
    models = load_hotword_models(product.load_recognizer(profile)._engine, words)
    return [
        " ".join(job.compute_final().text for job in generate_final_jobs(models, c.samples))
        for c in clips
    ]


def split_errors(
    reference: str, hypothesis: str, hotwords: Collection[str]
) -> tuple[ErrorCounts, ErrorCounts]:
    """Return the errors on `hotwords` and on other words. Inserted hotwords count as the first."""
    expected, found = normalize_english(reference), normalize_english(hypothesis)
    edits = Levenshtein.editops(expected, found)
    wrong = [found[e.dest_pos] if e.tag == "insert" else expected[e.src_pos] for e in edits]
    hotword_count, error_count = (
        sum(word in hotwords for word in words) for words in (expected, wrong)
    )
    others = ErrorCounts(len(expected) - hotword_count, len(wrong) - error_count)
    return ErrorCounts(hotword_count, error_count), others


def report_everyday(profile: str) -> None:
    clips = read_set("everyday")
    missing = find_oov_words(clips)
    hotwords = {normalize_english(word)[0] for word in missing}
    lists = {
        "no list": [],
        f"{len(missing)} words": missing,
        f"+ {DISTRACTOR_COUNT} distractors": missing
        + draw_distractors(DISTRACTOR_COUNT, clips, seed=0),
    }
    counts = {
        name: [
            split_errors(clip.text, text, hotwords)
            for clip, text in zip(clips, transcribe_clips(profile, words, clips), strict=True)
        ]
        for name, words in lists.items()
    }
    for part, chosen in (("all", slice(None)), ("held-out half", slice(1, None, 2))):
        for name, each in counts.items():
            hotword_errors, others = zip(*each[chosen], strict=True)
            hotword_baseline, other_baseline = zip(*counts["no list"][chosen], strict=True)
            print(
                f"{profile}, everyday, {part}, {name}: "
                f"{sum_counts(hotword_errors).errors} errors in "
                f"{sum_counts(hotword_errors).words} hotwords "
                f"{_format_ratio(hotword_errors, hotword_baseline)}; other WER "
                f"{100 * sum_counts(others).errors / sum_counts(others).words:.2f} % "
                f"{_format_ratio(others, other_baseline)}"
            )


def _format_ratio(counts: Sequence[ErrorCounts], baseline: Sequence[ErrorCounts]) -> str:
    low, high = compute_ratio_interval(counts, baseline)
    return (
        f"(x {sum_counts(counts).errors / sum_counts(baseline).errors:.2f}, {low:.2f} to "
        f"{high:.2f})"
    )


def report_keywords(profile: str) -> None:
    clips = read_set("keywords")
    for keyword in KEYWORDS:
        keyword_clips = [clip for clip in clips if clip.text == keyword.lower()]
        before = sum(
            keyword.lower() in text.lower() for text in transcribe_clips(profile, [], keyword_clips)
        )
        after = sum(keyword in text for text in transcribe_clips(profile, KEYWORDS, keyword_clips))
        print(
            f"{profile}, {keyword}: found in {after} of {len(keyword_clips)}; with no "
            f"list, {before}"
        )
    texts = transcribe_clips(profile, KEYWORDS, read_set("read"))
    hits = sum(text.count(keyword) for text in texts for keyword in KEYWORDS)
    print(f"{profile}, read: {hits} false hits in {len(texts)} recordings")


def report_drugs(profile: str) -> None:
    segments, reference_counts = [], Counter[str]()
    for clip in read_set("interviews"):
        words = normalize_english(clip.text)
        indices = [n for n, word in enumerate(words) if word in map(str.lower, DRUGS)]
        reference_counts.update(words[index] for index in indices)
        is_near = np.zeros(len(clip.samples) + 1, bool)
        for share in np.array(indices) / len(words):
            start, end = np.clip([share - _CONTEXT_SHARE, share + _CONTEXT_SHARE], 0, 1) * len(
                clip.samples
            )
            is_near[int(start) : int(end)] = True
        spans = np.flatnonzero(np.diff(is_near, prepend=False)).reshape(-1, 2)
        segments += [clip._replace(samples=clip.samples[start:end]) for start, end in spans]
    for name, hotwords in (("no list", ()), ("listed", DRUGS)):
        found = Counter(normalize_english(" ".join(transcribe_clips(profile, hotwords, segments))))
        counts = ", ".join(
            f"{drug} {found[drug]} of {occurrence_count}"
            for drug, occurrence_count in reference_counts.items()
        )
        print(f"{profile}, interviews, {name}: {counts}")


def report_adding(profile: str) -> None:
    """Print the CPU time, and the longest stall of another thread, such as an event loop."""
    engine = product.load_recognizer(profile)._engine
    words = draw_distractors(DISTRACTOR_COUNT, [], seed=2)
    adding = threading.Thread(target=lambda: load_hotword_models(engine, words))
    max_stall_s, cpu, last = 0.0, time.process_time(), time.perf_counter()
    adding.start()
    while adding.is_alive():
        time.sleep(0.001)
        now = time.perf_counter()
        max_stall_s, last = max(max_stall_s, now - last), now
    print(
        f"{profile}, adding {DISTRACTOR_COUNT} words: {time.process_time() - cpu:.2f} s of CPU; "
        f"another thread waited at most {1000 * max_stall_s:.0f} ms"
    )


def generate_part_numbers(count: int) -> list[str]:
    """Return codes such as "RP-3614", which has eight spoken forms."""
    draw = random.Random(0)
    letters = ("".join(draw.choices(string.ascii_uppercase, k=2)) for _ in range(count))
    return [f"{start}-{draw.randrange(1000, 10_000)}" for start in letters]


def measure_list_cost(profile: str, words: Sequence[str]) -> str:
    def measure_cpu_s(hotwords: Sequence[str]) -> float:
        start = time.process_time()
        load_hotword_models(engine, hotwords)
        return time.process_time() - start

    def get_peak_mb() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    engine = Engine(profile)
    measure_cpu_s(["Snowboy"])
    before_mb, full_list_s = get_peak_mb(), measure_cpu_s(words)
    grown_mb = get_peak_mb() - before_mb
    measure_cpu_s(words[:STORED_COUNT])
    return (
        f"{full_list_s:.2f} s of CPU, and a peak {grown_mb:.0f} MB higher; "
        f"one more after {STORED_COUNT} of them, {measure_cpu_s(words[: STORED_COUNT + 1]):.2f} s"
    )


def report_long_lists(profile: str) -> None:
    """Measure each list in a new process, which has no cached spoken forms."""
    lists = {
        "names": draw_distractors(MAX_ENTRIES, [], 2),
        "part numbers": generate_part_numbers(MAX_ENTRIES),
    }
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, words in lists.items():
            cost = pool.submit(measure_list_cost, profile, words).result()
            print(f"{profile}, {len(words)} {name}: {cost}")


PARTS = {
    "adding": report_adding,
    "long-lists": report_long_lists,
    "everyday": report_everyday,
    "keywords": report_keywords,
    "drugs": report_drugs,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles", nargs="*", default=("fast", "balanced"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    for profile in arguments.profiles:
        for part in arguments.parts:
            PARTS[part](profile)


if __name__ == "__main__":
    main()
