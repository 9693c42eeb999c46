"""The share of synthetic spoken values that get the right written form, with and without ITN.

The model's words are memoized before ITN, so a change of the rules needs no new decoding.
"""

import argparse
import itertools
import re
from typing import NamedTuple
from unittest import mock

from num2words import num2words

from benchmarks import product
from benchmarks.memo import memoize_result
from benchmarks.report import format_proportion_with_interval
from benchmarks.synthesis import PIPER_VOICES, synthesize_speech
from benchmarks.value_generation import SPLITS, Value, ValueGenerator
from kiku.decoder import Hypothesis
from kiku.decoder.hypothesis import join_words
from kiku.decoder.models.parakeet import text_decoder
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.decoder.text.itn import apply_itn
from kiku.decoder.text.itn.digits import find_digit_groups
from kiku.decoder.text.languages import ENGLISH

_ENGLISH_VOICES = (*PIPER_VOICES, "en-us", "en-gb+f3", "en-us+m3")
_FOREIGN_VARIANTS = ("", "+f3", "+m3")
_CARDINAL_BY_ORDINAL = {num2words(n, to="ordinal"): num2words(n) for n in range(1, 21)}
# The words that a written form has as a symbol, or omits.
_SYMBOL_WORD = re.compile(
    r"at|\b(?:dot|slash|underscore|point|the|of|and|und|con|et|dollars|euros?|c[eé]nt(?:s|imos|imes)?)\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b"
)


class Outcome(NamedTuple):
    value: Value
    raw_text: str
    text: str

    def has_written_form(self, text: str) -> bool:
        pattern = rf"(?<![^\s(\"])(?:{self.value.pattern})(?=[.,?!]*(?:\s|$))"
        return bool(re.search(pattern, text))

    @property
    def is_recognized(self) -> bool:
        """True if the model's text has all the letters and digits of the value, in any form."""
        raw, *forms = (
            _extract_characters(text, self.value.language)
            for text in (self.raw_text, self.value.spoken, self.value.written)
        )
        return self.has_written_form(self.text) or any(form in raw for form in forms)


def _extract_characters(text: str, language: str) -> str:
    keys = [_CARDINAL_BY_ORDINAL.get(key, key) for key in re.findall(r"[^\W_]+", text.lower())]
    for start, end, digits, is_ambiguous in reversed(find_digit_groups(keys, language)):
        if keys[start].isalpha() and (not is_ambiguous or keys[start] in ("oh", "o")):
            keys[start:end] = [digits]
    return _SYMBOL_WORD.sub("", " ".join(keys)).replace(" ", "")


def decode_without_itn(sentence: str, voice: str) -> list[Hypothesis]:
    def decode_sentence() -> list[Hypothesis]:
        samples = synthesize_speech(sentence, voice)
        with mock.patch.object(text_decoder, "apply_itn", lambda words, _: tuple(words)):
            return list(product.load_recognizer(DEFAULT_PROFILE).transcribe(samples))

    return memoize_result("values", (sentence, voice), decode_sentence)


def evaluate_value(value: Value, index: int) -> Outcome:
    voices = (
        _ENGLISH_VOICES
        if value.language == ENGLISH
        else [value.language + variant for variant in _FOREIGN_VARIANTS]
    )
    finals = decode_without_itn(value.sentence, voices[index % len(voices)])
    written = (apply_itn(final.words, final.language or ENGLISH) for final in finals)
    raw_text = " ".join(join_words(final.words) for final in finals)
    return Outcome(value, raw_text, " ".join(map(join_words, written)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.values", description=__doc__)
    parser.add_argument("--split", choices=SPLITS, default="test")
    parser.add_argument("--count", type=int, default=200, help="the number of values")
    parser.add_argument("--show-errors", action="store_true", help="list the wrong written forms")
    arguments = parser.parse_args()
    values = itertools.islice(ValueGenerator(arguments.split).generate_values(), arguments.count)
    outcomes = [evaluate_value(value, index) for index, value in enumerate(values)]
    print("| Kind | Values | Recognized | Right without ITN | Right |\n|---|---|---|---|---|")
    for kind in (*dict.fromkeys(each.value.kind for each in outcomes), "All"):
        group = [each for each in outcomes if kind in (each.value.kind, "All")]
        if recognized := [each for each in group if each.is_recognized]:
            raw_count = sum(each.has_written_form(each.raw_text) for each in recognized)
            share = format_proportion_with_interval(
                [each.has_written_form(each.text) for each in recognized]
            )
            print(f"| {kind} | {len(group)} | {len(recognized)} | {raw_count} | {share} |")
    for each in outcomes if arguments.show_errors else ():
        if not each.has_written_form(each.text):
            cause = "form" if each.is_recognized else "recognition"
            print(f"{cause}: {each.value.written} | {each.raw_text} | {each.text}")


if __name__ == "__main__":
    main()
