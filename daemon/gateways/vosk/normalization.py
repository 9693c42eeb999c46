"""Normalizes text to Vosk's style: lower case, no punctuation, and numbers verbalized."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kiku.clients.messages import Word
from kiku.decoder.text.itn.values import PARSERS
from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.letters import lowercase_text
from kiku.decoder.text.verbalization import FIGURE, verbalize_integer, verbalize_word

_NEEDS_VERBALIZATION = re.compile("[0-9%&]")
_ADDRESS = re.compile(r"\W*(\S+@\S*\w|\S*\w\w\.[a-z]{2,4}(?:/\S*\w)?)\W*")
_SYMBOL_NAMES = str.maketrans(
    {".": " dot ", "@": " at ", "/": " slash ", "_": " underscore ", "-": " dash ", ":": " colon "}
)
_LARGE_AMOUNT = re.compile(r"[$£€][0-9][0-9.,]* (thousand|[a-z]+illion)\W*", re.IGNORECASE)
# Rewrites for ITN output that is not verbalized token by token.
_VERBALIZATION_RULES = {
    r"\.(?=\d+\.\d)|(?<=\d\.\d)\.(?=\d)|(?<=\d\.\d\d)\.(?=\d)": " point ",
    r"(?<=\d)/(?=\d)": " slash ",
    r"(?<=\d):00\b": "",
    r"(?<=\d):0(?=\d\b)": " oh ",
    r"([$£€][\d,]+)\.00\b": r"\1",
    r"([$€][\d,]+)\.01\b": r"\1 and 1 cent",
    r"([$€][\d,]+)\.0(\d)\b": r"\1 and \2 cents",
    r"\$([\d,]+\.(?:\d|\d{3,}))\b": r"\1 dollars",
    r"€([\d,]+\.(?:\d|\d{3,}))\b": r"\1 euros",
}
# A digit sequence: an amount of this size would have a comma, and 1600 to 2099 is a year.
_DIGIT_SEQUENCE = re.compile(r"\W*(?<![$£€.−-])(?!1[6-9]\d\d\b|20\d\d\b)(\d{4,})[^\w%]*")
# A phone number, a ZIP+4 code, or a code such as "AB123", which are spoken a character at a time.
_SPELLED = re.compile(
    r"\W*((?:1-)?(?:\d{3}-){1,2}\d{4}|\d{5}-\d{4}|[A-Z][A-Z\d]{3,}|[A-Z\d]{4,}[A-Z]\d*|\d+[A-Z]+\d+)\W*"
)
_DECIMAL = re.compile(r"(\W*[\d.]+),(\d+)(\D*)")
_CURRENCY = re.compile(r"(?i)(euros?|d[oó]l+ar(?:e?s)?|pesos?|franken|francs?)\W*")


class NormalizedWord(NamedTuple):
    word: str
    start: float
    end: float
    conf: float


def normalize_words(text: str, partial_text: str = "", language: str = ENGLISH) -> list[str]:
    """Return normalized words. A number takes the spoken form that `partial_text` has, if any."""
    return [
        word for words in _verbalize_words(text.split(), partial_text, language) for word in words
    ]


def normalize_timed_words(
    words: Iterable[Word], offset_s: float, partial_text: str, language: str = ENGLISH
) -> list[NormalizedWord]:
    """Return normalized words with timestamps, without fillers. A word's parts divide its time."""
    content_words = [word for word in words if not word.filler]
    spoken_sequences = _verbalize_words(
        [word.word for word in content_words], partial_text, language
    )
    return [
        part
        for word, spoken_words in zip(content_words, spoken_sequences, strict=True)
        for part in _interpolate_timestamps(
            spoken_words, offset_s + word.start, offset_s + word.end, word.confidence
        )
    ]


def align_timestamps(
    words: Sequence[str], best: Sequence[NormalizedWord], default_time_s: float
) -> list[NormalizedWord]:
    """Give an alternative's `words` the timestamps of the words of `best` that they align with."""
    matcher = difflib.SequenceMatcher(None, [word.word for word in best], words, autojunk=False)
    aligned_words: list[NormalizedWord] = []
    for operation, first, stop, alternative_start, alternative_stop in matcher.get_opcodes():
        if operation == "equal":
            aligned_words += best[first:stop]
            continue
        if first < stop:
            start, end = best[first].start, best[stop - 1].end
        else:
            start = best[first - 1].end if first else best[0].start if best else default_time_s
            end = best[first].start if first < len(best) else start
        aligned_words += _interpolate_timestamps(
            words[alternative_start:alternative_stop], start, max(start, end), 0.0
        )
    return aligned_words


def _verbalize_words(
    written: Sequence[str], partial_text: str, language: str
) -> list[Sequence[str]]:
    if language != ENGLISH:
        return [
            _verbalize_non_english(language, text) for text in _expand_decimals(written, language)
        ]
    spoken_words: list[Sequence[str]] = [
        [word for token in written_word.split() for word in _verbalize_token(token, partial_text)]
        for written_word in written
    ]
    for index, pair in enumerate(map(" ".join, itertools.pairwise(written))):
        if _LARGE_AMOUNT.fullmatch(pair):  # "$5 million" is not "five dollars million"
            amount, scale = pair.split()[:2]
            currency = verbalize_word(f"{amount[0]}2")[0][-1]
            spoken_words[index : index + 2] = (
                _verbalize_token(amount[1:], ""),
                [*_verbalize_token(scale, ""), currency],
            )
    return spoken_words


def _expand_decimals(written: Sequence[str], language: str) -> list[str]:
    """Return one text for each word: "3,5" is "3 komma 5", and "3,50 Euro" is "3", "Euro 50"."""
    texts = list(written)
    for index, word in enumerate(written if language in PARSERS else ()):
        if match := _DECIMAL.fullmatch(word):
            integer, fraction, rest = match.groups()
            following = "".join(written[index + 1 : index + 2])
            if len(fraction) == 2 and not rest and _CURRENCY.fullmatch(following):
                texts[index : index + 2] = integer, f"{following} {fraction.lstrip('0')}"
            else:
                texts[index] = f"{integer} {PARSERS[language].decimal_word} {fraction}{rest}"
    return texts


def _verbalize_token(token: str, partial_text: str) -> Sequence[str]:
    if address := _ADDRESS.fullmatch(token):
        parts = address[1].translate(_SYMBOL_NAMES).replace("www", "w w w").split()
        return [word for part in parts for word in _verbalize_token(part, partial_text)]
    if _NEEDS_VERBALIZATION.search(token) and (forms := verbalize_word(token)):
        forms = (_get_default_spoken_form(token), *forms)
        matches = [form for form in forms if f" {' '.join(form)} " in f" {partial_text} "]
        return sorted(matches, key=len)[-1] if matches else forms[0]
    return _split_on_punctuation(token.lower().replace("’", "'"))


def _get_default_spoken_form(token: str) -> tuple[str, ...]:
    if match := _DIGIT_SEQUENCE.fullmatch(token) or _SPELLED.fullmatch(token):
        token = "plus " * token.startswith("+") + " ".join(match[1].replace("-", ""))
    for pattern, replacement in _VERBALIZATION_RULES.items():
        token = re.sub(pattern, replacement, token)
    return tuple(
        word for part in token.split() for form in verbalize_word(part)[:1] for word in form
    )


def _verbalize_non_english(language: str, written: str) -> Sequence[str]:
    """Verbalize non-English text. "%", and numbers that `language` has no words for, are kept."""
    spoken_words: list[str] = []
    for index, part in enumerate(
        re.split(f"({FIGURE}|[%&$£€])", lowercase_text(written, language))
    ):
        spoken_words += (
            (verbalize_integer(part, language) or (part,))
            if index % 2
            else _split_on_punctuation(part)
        )
    return spoken_words


def _split_on_punctuation(text: str) -> list[str]:
    characters = (character if _is_word_character(character) else " " for character in text)
    return list(filter(None, (part.strip("'") for part in "".join(characters).split())))


def _interpolate_timestamps(
    words: Sequence[str], start: float, end: float, conf: float
) -> list[NormalizedWord]:
    word_duration_s = (end - start) / max(len(words), 1)
    return [
        NormalizedWord(
            word,
            round(start + index * word_duration_s, 3),
            round(start + (index + 1) * word_duration_s, 3),
            conf,
        )
        for index, word in enumerate(words)
    ]


def _is_word_character(character: str) -> bool:
    return character == "'" or unicodedata.category(character)[0] in "LMN"
