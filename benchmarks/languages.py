"""Parakeet's WER in other languages, and its language identification on short utterances."""

import functools
import unicodedata
from collections.abc import Sequence

import numpy as np
import wordfreq
from whisper_normalizer.basic import BasicTextNormalizer

from benchmarks import product
from benchmarks.conditions import synthesize_background_noise
from benchmarks.daemon_process import print_table
from benchmarks.report import (
    count_block_errors,
    format_proportion_with_interval,
    format_wer_with_interval,
)
from benchmarks.sets import create_parser, truncate_for_trial
from kiku.decoder import Hypothesis
from kiku.decoder.text.languages import ENGLISH, PARAKEET_LANGUAGES
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, read_held_out_clips, read_set
from kiku.training.scoring import compute_wer, normalize_english

_SETS = {code: f"languages/{code}" for code in ("de", "es", "fr", "ru")}
_CANDIDATE_LANGUAGES = sorted(set(PARAKEET_LANGUAGES) & set(wordfreq.available_languages("small")))
_SEGMENTS_PER_LANGUAGE = 20
_SEGMENT_MARGIN_S = 0.1
_PAUSE_S = 1.5
_normalize_text = BasicTextNormalizer()


def _split_words(text: str) -> list[str]:
    return str(_normalize_text(text)).split()


def _join_finals(finals: Sequence[Hypothesis]) -> str:
    return " ".join(final.text for final in finals)


def _decode_recordings(
    profile: str, code: str | None, recordings: list[Samples]
) -> list[list[Hypothesis]]:
    return product.map_in_parallel(
        lambda each: product.decode_finals(profile, each, code), recordings
    )


@functools.cache
def _is_foreign(word: str, language: str) -> bool:
    """Return whether `word` is in another script, or 10 times as frequent in another language."""
    script = "CYRILLIC" if language == "ru" else "LATIN"
    if any(each.isalpha() and not unicodedata.name(each).startswith(script) for each in word):
        return True
    max_frequency = max(
        wordfreq.zipf_frequency(word, other, "small") for other in _CANDIDATE_LANGUAGES
    )
    return word.isalpha() and max_frequency >= wordfreq.zipf_frequency(word, language) + 1


def find_foreign_words(text: str, reference: str, language: str) -> list[str]:
    reference_words = set(_split_words(reference))
    words = filter(normalize_english, _split_words(text))  # drops fillers
    return [word for word in words if word not in reference_words and _is_foreign(word, language)]


def report_sentences(profile: str, is_trial: bool) -> None:
    rows, rates = [], []
    for code, name in _SETS.items():
        clips = truncate_for_trial(is_trial, read_held_out_clips(sets=[name]))
        unconstrained, constrained = (
            _decode_recordings(profile, c, [clip.samples for clip in clips]) for c in (None, code)
        )
        errors = [
            count_block_errors(clips, list(map(_join_finals, finals_by_clip)), _split_words)
            for finals_by_clip in (unconstrained, constrained)
        ]
        is_identified = [
            {final.language for final in finals if final.words} == {code}
            for finals in unconstrained
        ]
        rows.append(
            [
                f"`{code}`",
                *map(format_wer_with_interval, errors),
                format_proportion_with_interval(is_identified),
            ]
        )
        rates.append(list(map(compute_wer, errors)))
    print_table(
        f"`{profile}`: each sentence as a new stream",
        ["", "WER %, no flag", "With the code", "Correct `language`, no flag"],
        [*rows, ["Mean", *(f"{100 * rate:.1f}" for rate in np.mean(rates, axis=0)), ""]],
    )


def report_telephone_english(profile: str, is_trial: bool) -> None:
    rows = []
    for name in ("answers",) if is_trial else ("calls", "answers"):
        clips = truncate_for_trial(is_trial, read_set(name))
        finals_by_clip = _decode_recordings(profile, None, [clip.samples for clip in clips])
        finals = [
            (f, c) for c, each in zip(clips, finals_by_clip, strict=True) for f in each if f.words
        ]
        suspects = [
            f'{word} in "{final.text}" ({clip.id})'
            for final, clip in finals
            for word in find_foreign_words(final.text, clip.text, ENGLISH)
        ]
        non_english_count = sum(final.language != ENGLISH for final, _ in finals)
        rows.append(
            [f"`{name}`", len(finals), non_english_count, len(suspects), "; ".join(suspects)]
        )
    print_table(
        f"`{profile}`: foreign words in the full sets, with no flag",
        ["", "Finals", "With another `language`", "Suspect words", "Occurrences"],
        rows,
    )


def _extract_segments(profile: str, code: str, clips: list[Clip]) -> list[tuple[Samples, Clip]]:
    """Split sentences at model-labelled times into a prefix and pause, and the last 1-2 words."""
    segments: list[tuple[Samples, Clip]] = []
    for clip in clips:
        words = [
            word
            for final in product.decode_finals(profile, clip.samples, code)
            for word in final.words
        ]
        count = 1 + len(segments) % 2
        text = " ".join(word.word for word in words[-count:])
        if len(words) > count and _split_words(text) == _split_words(clip.text)[-count:]:
            start = round((words[-count - 1].end + words[-count].start) / 2 * SAMPLE_RATE)
            end = round((words[-1].end + _SEGMENT_MARGIN_S) * SAMPLE_RATE)
            prefix = np.concatenate(
                [clip.samples[:start], synthesize_background_noise(clip.samples, _PAUSE_S)]
            )
            segments.append((prefix, clip._replace(text=text, samples=clip.samples[start:end])))
        if len(segments) == _SEGMENTS_PER_LANGUAGE:
            break
    return segments


def _score_segments(
    profile: str,
    language: str,
    code: str | None,
    segments: list[tuple[Samples, Clip]],
    has_prefix: bool,
) -> str:
    def transcribe_segment(pair: tuple[Samples, Clip]) -> str:
        prefix, segment = pair
        prefix = prefix[None if has_prefix else -round(_PAUSE_S * SAMPLE_RATE) :]
        finals = product.decode_finals(profile, np.concatenate([prefix, segment.samples]), code)
        from_s = len(prefix) / SAMPLE_RATE - _PAUSE_S / 2
        return " ".join(word.word for final in finals for word in final.words if word.end > from_s)

    pairs = list(
        zip(
            product.map_in_parallel(transcribe_segment, segments),
            (c.text for _, c in segments),
            strict=True,
        )
    )
    foreign_count = sum(
        bool(find_foreign_words(text, reference_words, language)) for text, reference_words in pairs
    )
    correct_count = sum(
        _split_words(text) == _split_words(reference_words) for text, reference_words in pairs
    )
    return f"{foreign_count} / {sum(not text for text, _ in pairs)} / {correct_count}"


def report_short_segments(profile: str, is_trial: bool) -> None:
    rows = []
    for language, name in {**_SETS, ENGLISH: "everyday"}.items():
        segments = _extract_segments(
            profile, language, read_held_out_clips(sets=[name])[: 1 if is_trial else None]
        )
        settings = ((None, False), (None, True), (language, False))
        cells = [
            _score_segments(profile, language, code, segments, has_prefix)
            for code, has_prefix in settings
        ]
        rows.append([f"`{language}`", len(segments), *cells])
    print_table(
        f"`{profile}`: segments of 1-2 words in another language / with no text / correct",
        [
            "",
            "Segments",
            "No flag, new stream",
            "No flag, after the sentence's start",
            "With the code",
        ],
        rows,
    )


def main() -> None:
    arguments = create_parser(__doc__).parse_args()
    for profile in arguments.profiles:
        for part in (report_sentences, report_telephone_english, report_short_segments):
            part(profile, arguments.trial)


if __name__ == "__main__":
    main()
