"""The WER, stability and latency of partials, in audio time."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import LCSseq

from benchmarks import product
from benchmarks.conditions import pad_with_background
from benchmarks.daemon_process import CHUNK_S, print_table
from benchmarks.report import (
    Blocks,
    add_pooled_group,
    count_errors_by_set,
    format_median_ms_with_interval,
    format_ratio_with_interval,
    format_wer_with_interval,
)
from benchmarks.sets import create_parser, sample_clips, truncate_for_trial
from kiku.decoder import Hypothesis, Word
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.fitting.corpus import Clip
from kiku.training.scoring import split_characters, sum_counts

# `interviews` has no times, so no short part of it can be scored.
_STRIDES = {
    "read": 3,
    "long": 2,
    "everyday": 8,
    "accent": 8,
    "spontaneous": 1,
    "calls": 2,
    "meetings": 2,
    "answers": 2,
}
_TOLERANCE_S = 0.5  # the maximum shift of a word's times between a partial and the final


class Utterance(NamedTuple):
    partials: list[Hypothesis]
    final: Hypothesis

    @property
    def last_partial_text(self) -> str:
        return self.partials[-1].text if self.partials else ""


def decode_utterances(profile: str, clip: Clip) -> list[Utterance]:
    stream, size = product.load_recognizer(profile).stream(), round(CHUNK_S * SAMPLE_RATE)
    chunks = np.split(clip.samples, range(size, len(clip.samples), size))
    decoded = [each for chunk in chunks for each in stream.feed(chunk)] + stream.finish()
    groups = (list(group) for _, group in itertools.groupby(decoded, lambda each: each.utterance))
    return [Utterance(partials, final) for *partials, final in groups]


def _extract_letters(word: str) -> str:
    return "".join(split_characters(word))


def count_revised_words(texts: Sequence[str], normalize: Callable[[str], str]) -> int:
    """Count the words of each text that the next lacks. Extending the last word is no change."""
    count = 0
    for before, after in itertools.pairwise(list(map(normalize, text.split())) for text in texts):
        if 0 < len(before) <= len(after) and after[len(before) - 1].startswith(before[-1]):
            before = [*before[:-1], after[len(before) - 1]]
        count += len(before) - LCSseq.similarity(before, after)
    return count


class Emission(NamedTuple):
    word: Word
    """The word in the final."""
    first: Hypothesis


def _find_matching_word(words: Sequence[Word], word: Word) -> Word | None:
    candidates = (
        other
        for other in words
        if other.start - _TOLERANCE_S < word.end and word.start < other.end + _TOLERANCE_S
        if _extract_letters(other.word) == _extract_letters(word.word)
    )
    return min(candidates, key=lambda other: abs(other.end - word.end), default=None)


def find_first_emissions(utterances: list[Utterance]) -> Iterator[Emission]:
    for partials, final in utterances:
        for word in final.words:
            if not word.filler:
                yield Emission(
                    word, next((p for p in partials if _find_matching_word(p.words, word)), final)
                )


def _compute_delays_by_wav2vec2(clip: Clip, emissions: list[Emission]) -> list[float]:
    """Use wav2vec2's word times, which are finer and independent of the measured model."""
    timed = [word for final in product.decode_finals("fast", clip.samples) for word in final.words]
    return [
        first.audio_time - w.end
        for word, first in emissions
        if (w := _find_matching_word(timed, word))
    ]


def _print_errors(profile: str, clips: list[Clip], decoded: list[list[Utterance]]) -> None:
    def count_errors(get_text: Callable[[Utterance], str]) -> dict[str, Blocks]:
        return add_pooled_group(
            count_errors_by_set(clips, [" ".join(map(get_text, each)) for each in decoded])
        )

    partials, finals = (
        count_errors(lambda each: each.last_partial_text),
        count_errors(lambda each: each.final.text),
    )
    print_table(
        f"`{profile}`: WER % on {sum(clip.duration_s for clip in clips):.0f} s",
        ["", "Words", "Last partials", "Finals", "Ratio"],
        [
            [
                key,
                sum_counts(blocks).words,
                format_wer_with_interval(partials[key]),
                format_wer_with_interval(blocks),
                format_ratio_with_interval(partials[key], blocks),
            ]
            for key, blocks in finals.items()
        ],
    )


def _print_changes(profile: str, utterances: list[Utterance]) -> None:
    word_count = sum(len(each.final.text.split()) for each in utterances)
    steps = {
        "From one partial to the next": [[p.text for p in each.partials] for each in utterances],
        "From the last partial to the final": [
            [u.last_partial_text, u.final.text] for u in utterances
        ],
    }

    def format_revision_rate(runs: list[list[str]], normalize: Callable[[str], str]) -> str:
        return (
            f"{100 * sum(count_revised_words(texts, normalize) for texts in runs) / word_count:.0f}"
        )

    print_table(
        f"`{profile}`: revised words per 100 words of the finals",
        ["", "In their letters", "In capitals or punctuation too"],
        [
            [name, format_revision_rate(runs, _extract_letters), format_revision_rate(runs, str)]
            for name, runs in steps.items()
        ],
    )


def _print_delays(profile: str, clips: list[Clip], decoded: list[list[Utterance]]) -> None:
    by_clip = [list(find_first_emissions(utterances)) for utterances in decoded]
    emissions = list(itertools.chain(*by_clip))
    wav2vec2_delays = product.map_in_parallel(
        lambda n: _compute_delays_by_wav2vec2(clips[n], by_clip[n]), range(len(clips))
    )
    delays_s = {
        "the final": [first.audio_time - word.end for word, first in emissions],
        "`fast`, where it has the word": list(itertools.chain(*wav2vec2_delays)),
    }
    final_only_percent = 100 * np.mean([first.final for _, first in emissions])
    print_table(
        f"`{profile}`: ms of audio until a word appears; {final_only_percent:.0f} % first "
        "appear in the final",
        ["From its end as timed by", "Words", "Median", "90th percentile"],
        [
            [
                name,
                len(each),
                format_median_ms_with_interval(each),
                round(1000 * np.quantile(each, 0.9)),
            ]
            for name, each in delays_s.items()
        ],
    )


def main() -> None:
    arguments = create_parser(__doc__).parse_args()
    clips = list(
        map(pad_with_background, truncate_for_trial(arguments.trial, sample_clips(_STRIDES)))
    )
    for profile in arguments.profiles:
        decoded = product.map_in_parallel(functools.partial(decode_utterances, profile), clips)
        _print_errors(profile, clips, decoded)
        _print_changes(profile, list(itertools.chain(*decoded)))
        _print_delays(profile, clips, decoded)


if __name__ == "__main__":
    main()
