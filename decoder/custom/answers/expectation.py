"""The `expect` option: the kinds of answer, each with its parser and the words to bias for."""

import re
import string
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from num2words import num2words

from kiku.decoder.custom.answers import vocabulary
from kiku.decoder.custom.answers.dates import get_ordinals, parse_date
from kiku.decoder.custom.answers.emails import parse_email
from kiku.decoder.custom.answers.sequences import MAX_LENGTH, parse_digits
from kiku.decoder.custom.answers.spelling import parse_spelling
from kiku.decoder.custom.answers.utterance import Answer, Token, tokenize_words
from kiku.decoder.custom.answers.vocabulary import split_phrases
from kiku.decoder.custom.answers.yes_no import parse_yes_no
from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Word
from kiku.decoder.text.itn.digits import REPEATS, get_digit_words
from kiku.decoder.text.languages import ENGLISH

_PARSERS: dict[str, Callable[[list[Token], str], Answer]] = {
    "digits": parse_digits,
    "yes-no": parse_yes_no,
    "date": parse_date,
    "spelling": parse_spelling,
    "email": parse_email,
}
_NUMBERS = (*range(10, 101), 1000)
_MAX_EXTRA_DIGITS = 3
_DIGIT_COUNTS = re.compile(r"digits:([0-9]{1,9})(?:-([0-9]{1,9}))?")


@dataclass(frozen=True)
class Expectation:
    kind: str
    lengths: tuple[int, int] | None = None
    """The minimum and the maximum number of digits."""

    def parse_answer(self, words: Iterable[Word], language: str | None) -> Answer:
        """`words` are those of a final, and `language` is None if the model identifies none."""
        tokens = tokenize_words(word.word for word in words if not word.filler)
        if self.lengths:
            return parse_digits(tokens, language or ENGLISH, *self.lengths)
        return _PARSERS[self.kind](tokens, language or ENGLISH)

    def has_extra_digits(self, words: Sequence[Word], language: str | None) -> bool:
        """Return whether `words` have no value, but would with a slightly higher digit count."""
        if not self.lengths or self.parse_answer(words, language).value:
            return False
        longer = self.lengths[1] + 1, self.lengths[1] + _MAX_EXTRA_DIGITS
        return Expectation(self.kind, longer).parse_answer(words, language).value is not None

    def list_phrases(self, language: str) -> list[str]:
        """Return the phrases in `language` that such an answer consists of."""
        digits = [*get_digit_words(language)]
        if language not in vocabulary.LANGUAGES:
            return digits
        numbers = [*digits, *(num2words(number, lang=language) for number in _NUMBERS)]

        def get_phrases(*tables: vocabulary.Table) -> list[str]:
            return [phrase for table in tables for phrase in split_phrases(table[language])]

        match self.kind:
            case "yes-no":  # Parakeet emits "yeah" for unclear sounds even without a bias.
                return [
                    each for each in get_phrases(vocabulary.YES, vocabulary.NO) if each != "yeah"
                ]
            case "date":
                names = get_phrases(vocabulary.MONTHS, vocabulary.DATE_CONNECTORS)
                return [*numbers, *names, *get_ordinals(language)]
            case "spelling":
                return [*numbers, *REPEATS, *string.ascii_lowercase]
            case "email":
                return [*get_phrases(*vocabulary.SYMBOLS.values()), vocabulary.DOMAIN_LABELS]
        return [*numbers, *REPEATS]


def parse_expectation(text: str) -> Expectation:
    """Parse a value of `expect`. Raises `ModelError`."""
    name = str(text).strip().lower()
    if name in _PARSERS:
        return Expectation(name)
    if not (counts := _DIGIT_COUNTS.fullmatch(name)):
        raise ModelError(
            "expect must be digits, digits:16, digits:4-6, yes-no, date, spelling or email, "
            f"not {text!r:.40}"
        )
    minimum, maximum = int(counts[1]), int(counts[2] or counts[1])
    if not 1 <= minimum <= maximum <= MAX_LENGTH:
        raise ModelError(
            f"the digit counts of expect must be from 1 to {MAX_LENGTH}, the smaller first, "
            f"not {text!r:.40}"
        )
    return Expectation("digits", (minimum, maximum))
