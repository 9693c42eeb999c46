"""Accuracy on short answers, and hallucinated words in non-speech audio."""

import re

from benchmarks import conditions, product
from benchmarks.daemon_process import print_table
from benchmarks.report import format_proportion_with_interval
from benchmarks.sets import create_parser, truncate_for_trial
from benchmarks.systems import GREEDY, format_system_name, transcribe_clips
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import read_held_out_clips, read_recordings, read_set
from kiku.training.scoring import normalize_english

_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_DIGITS_STRIDE = 7
_TRIAL_SAMPLES = 2 * SAMPLE_RATE


def is_correct(text: str, reference: str) -> bool:
    """Also compare digits one by one, since the normalizer drops the zero of "0787"."""
    spelled = re.sub(r"[0-9]", lambda digit: f" {_DIGITS[int(digit[0])]} ", text.lower())
    words = ["okay" if word == "ok" else word for word in re.findall(r"[\w']+", spelled)]
    return words == reference.lower().split() or normalize_english(text) == normalize_english(
        reference
    )


def report_short_answers(profiles: list[str], is_trial: bool) -> None:
    digits = read_held_out_clips(_DIGITS_STRIDE, ["digits"])
    groups = {
        "`answers`": read_held_out_clips(sets=["answers"]),
        "`answers`, with the fitting third": read_set("answers"),
        "`digits`": digits,
        "`digits`, padded with 1 s of background noise": list(
            map(conditions.pad_with_background, digits)
        ),
    }
    names = [*(format_system_name(profile, "live") for profile in profiles), GREEDY]
    rows, error_rows = [], []
    for group, all_clips in groups.items():
        clips, cells = truncate_for_trial(is_trial, all_clips), []
        for name in names:
            pairs = list(
                zip(transcribe_clips(name, clips), (clip.text for clip in clips), strict=True)
            )
            cells.append(format_proportion_with_interval([is_correct(*pair) for pair in pairs]))
            errors = [
                f'"{text}" for {reference}'
                for text, reference in pairs
                if not is_correct(text, reference)
            ]
            if errors and name == names[0]:
                error_rows.append([group, "; ".join(errors)])
        rows.append([group, *cells])
    print_table("Correct short answers, without a grammar", ["", *names], rows)
    print_table(f"Errors of {names[0]}", ["", "Output"], error_rows)


def _collect_hallucinations(profile: str, sounds: list[Samples]) -> tuple[list[str], list[str]]:
    """Return the words of the finals, and those of each utterance's longest partial."""

    def decode_sound(samples: Samples) -> tuple[str, str]:
        stream = product.load_recognizer(profile).stream()
        hypotheses = stream.feed(samples) + stream.finish()
        partials = sorted((h for h in hypotheses if not h.final), key=lambda h: len(h.text))
        longest = {partial.utterance: partial.text for partial in partials}
        return " ".join(h.text for h in hypotheses if h.final), " ".join(longest.values())

    finals, partials = zip(*product.map_in_parallel(decode_sound, sounds), strict=True)
    return " ".join(finals).split(), " ".join(partials).split()


def report_non_speech(profiles: list[str], is_trial: bool) -> None:
    groups = {
        f"`{directory}/`": read_recordings(directory) for directory in ("noise", "sounds", "music")
    }
    groups["synthetic: silence, tones, clicks"] = conditions.synthesize_sounds()
    rows = []
    for name, sounds_by_name in groups.items():
        sounds = list(sounds_by_name.values())
        sounds = [sounds[0][:_TRIAL_SAMPLES]] if is_trial else sounds
        for profile in profiles:
            cells = [
                f"{len(words)}: {' '.join(words)}" if words else "0"
                for words in _collect_hallucinations(profile, sounds)
            ]
            rows.append([name, round(sum(map(len, sounds)) / SAMPLE_RATE), f"`{profile}`", *cells])
    print_table("Words in non-speech audio", ["", "Seconds", "", "Finals", "Partials"], rows)


def main() -> None:
    arguments = create_parser(__doc__, ("balanced", "accurate")).parse_args()
    report_short_answers(arguments.profiles, arguments.trial)
    report_non_speech(arguments.profiles, arguments.trial)


if __name__ == "__main__":
    main()
