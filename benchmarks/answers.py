"""Expected answers on live streams: card numbers that are spliced from digits, and yes or no."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from rapidfuzz.distance import Levenshtein

from benchmarks import product
from benchmarks.conditions import pad_with_background
from benchmarks.daemon_process import print_table
from benchmarks.report import format_proportion_with_interval
from benchmarks.sets import create_parser, truncate_for_trial
from kiku.decoder import Hypothesis
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.decoder.text.itn.digits import find_digit_groups
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.corpus import CORPORA, Clip, read_set

_DIGIT_COUNT, _GROUP_SIZE = 16, 4
_PAUSE_S, _GAP_IN_GROUP_S = (0.3, 2.0), (0.05, 0.25)
_SLOW_CARD_STRIDE = 4
"""Every such card has a pause after each digit, and the others after each group."""
_NOISE_LEVEL = 3e-4


def splice_cards(count: int, seed: int = 0) -> list[Clip]:
    """Return random card numbers, each in takes of one speaker. A clip's text is its digits."""
    takes = defaultdict(list)
    for take in read_data_directory(CORPORA / "digits"):
        takes[take.speaker, find_digit_groups([take.text])[0].digits].append(take.path)
    speakers, rng, cards = sorted({key[0] for key in takes}), np.random.default_rng(seed), []
    for index in range(count):
        digits = "".join(map(str, rng.integers(10, size=_DIGIT_COUNT)))
        group_size = _GROUP_SIZE if index % _SLOW_CARD_STRIDE else 1
        parts = []
        for offset, digit in enumerate(digits):
            gap_s = rng.uniform(*(_GAP_IN_GROUP_S if offset % group_size else _PAUSE_S))
            paths = takes[speakers[index % len(speakers)], digit]
            parts += [np.zeros(round(gap_s * SAMPLE_RATE)), read_audio(rng.choice(paths))]
        samples = np.concatenate([*parts, np.zeros(SAMPLE_RATE)])
        samples += rng.normal(0, _NOISE_LEVEL, len(samples))
        cards.append(Clip("digits", f"card-{index}", digits, samples.astype(np.float32)))
    return cards


def decode_live(clip: Clip, expect: str | None) -> list[Hypothesis]:
    stream = product.load_recognizer(DEFAULT_PROFILE).stream(partials=False, expect=expect)
    return [final for final in stream.feed(clip.samples) + stream.finish() if final.words]


def extract_digits(finals: Sequence[Hypothesis]) -> str:
    """Return the finals' values, and for a final with none the numbers in its text."""
    return "".join(
        final.value or "".join(group.digits for group in find_digit_groups(final.text.split()))
        for final in finals
    )


def report_cards(count: int) -> None:
    cards, rows = splice_cards(count), []
    for expect in (f"digits:{_DIGIT_COUNT}", None):
        results = [decode_live(card, expect) for card in cards]
        errors = [
            Levenshtein.distance(card.text, extract_digits(finals))
            for card, finals in zip(cards, results, strict=True)
        ]
        rows.append(
            [
                f"`{expect}`" if expect else "none",
                format_proportion_with_interval([len(finals) == 1 for finals in results]),
                f"{100 - 100 * np.mean(errors) / _DIGIT_COUNT:.1f} %",
                format_proportion_with_interval([error == 0 for error in errors]),
            ]
        )
    print_table("Spliced cards", ["`expect`", "One final", "Digits right", "Cards right"], rows)


def report_yes_no(is_trial: bool) -> None:
    """Words such as "okay" may mean yes, so they count in neither row."""
    clips = [pad_with_background(clip) for clip in read_set("answers")]
    groups = {
        "A yes or a no gets its value": [clip for clip in clips if clip.text in ("yes", "no")],
        "Another word gets no value": [
            clip for clip in clips if clip.text not in ("yes", "no", "okay", "right")
        ],
    }
    rows = []
    for name, group in groups.items():
        flags = [
            [final.value for final in decode_live(clip, "yes-no") if final.value]
            == [clip.text] * (clip.text in ("yes", "no"))
            for clip in truncate_for_trial(is_trial, group)
        ]
        rows.append([name, format_proportion_with_interval(flags)])
    print_table("`yes-no` on `answers`", ["", "Clips"], rows)


def main() -> None:
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--cards", type=int, default=20, help="the number of cards")
    arguments = parser.parse_args()
    report_yes_no(arguments.trial)
    report_cards(1 if arguments.trial else arguments.cards)


if __name__ == "__main__":
    main()
