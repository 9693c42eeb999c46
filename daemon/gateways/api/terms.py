"""Converts prompts and key terms to a per-stream word list, for contextual biasing."""

import itertools
import re
from collections.abc import Iterable, Iterator

from kiku.daemon.gateways.api.errors import ParameterError
from kiku.daemon.words.common_words import is_common_text
from kiku.decoder.custom.words.entries import MAX_ENTRIES, MAX_LENGTH, WordEntry, format_entry

_MAX_WORDS_PER_TERM = 3
"""Does not apply to a term in title case, such as a long name."""
_MIN_TERMS_PER_SENTENCE = 3
"""With 2, "Hello, everyone." would be parsed as a list."""
_SENTENCE_END = re.compile(r"(?<=\w\w[.?!])\s+|(?<=[。？！])")
_TERM_SEPARATOR = re.compile(r"[;，、\r\n]|,(?!\d)")
_TERM_PADDING = " \t\"'“”‘’()[]*•-"
_UNPRONOUNCED_CHARACTERS = re.compile(
    '["“”„«»＝\x00-\x1f\x7f-\x9f\u200b-\u200f\u2060\ufeff\ud800-\udfff]'
)
_WORD = re.compile(r"\w+(?:[-.&]\w+)*[+#]*")


def build_word_list(name: str, entries: Iterable[WordEntry]) -> str | None:
    """Return the word list's text, or None if it is empty. Errors name the parameter `name`."""
    lines = []
    for entry in entries:
        text = " ".join(_UNPRONOUNCED_CHARACTERS.sub(" ", entry.text).split())
        if len(text) > MAX_LENGTH:
            raise ParameterError(name, f"a term has at most {MAX_LENGTH} characters")
        if text:
            lines.append(format_entry(WordEntry(text, boost=entry.boost)))
        if len(lines) > MAX_ENTRIES:
            raise ParameterError(name, f"give at most {MAX_ENTRIES:,} terms")
    return "\n".join(lines) or None


def extract_prompt_terms(prompt: str) -> list[str]:
    """Return every item of a list, but only the names of prose.

    A term is boosted and spelled as given, which would harm common words. Blocks, so call it off
    the event loop.
    """
    terms: list[str] = []
    for index, sentence in enumerate(filter(None, _SENTENCE_END.split(prompt.strip()))):
        items = _parse_list(sentence, follows_sentence=index > 0)
        terms += _find_names(sentence) if items is None else items
    return [term for term in dict.fromkeys(terms) if len(term) <= MAX_LENGTH]


def _parse_list(sentence: str, *, follows_sentence: bool) -> list[str] | None:
    """Return the items, or None for prose. A list may follow a heading such as "Glossary:"."""
    *heading, list_text = re.split(r":\s", sentence)
    stripped = list_text.rstrip(".?!。？！")
    candidates = (candidate.strip(_TERM_PADDING) for candidate in _TERM_SEPARATOR.split(stripped))
    items = [candidate.removeprefix("and ") for candidate in candidates if candidate]
    has_clause = any(" " in item and item[0].islower() for item in items)
    is_short = len(items) < _MIN_TERMS_PER_SENTENCE
    is_prose = stripped != list_text and not heading and (is_short or has_clause)
    long_item_count = sum(
        len(item.split()) > _MAX_WORDS_PER_TERM and not item.istitle() for item in items
    )
    if is_prose or 2 * long_item_count >= len(items):
        return None
    # In "Okay, so, yeah." the first capital is the sentence's, not the item's.
    may_be_prose = not heading and (stripped != list_text or has_clause or follows_sentence)
    if may_be_prose and is_common_text(items[0]):
        del items[0]
    return [*_find_names(" ".join(heading)), *items]


def _find_names(sentence: str) -> Iterator[str]:
    """Yield each run of adjacent name-like words and each word of it, except common English.

    So "Home Assistant" is a term, but neither "Home" nor "Assistant" is.
    """
    runs: list[list[str]] = []
    previous_end = None
    for index, match in enumerate(_WORD.finditer(sentence)):
        word = match[0]
        cased_part = word if index else word[1:]  # Any first word has a capital.
        has_digit = word[0].isalpha() and any(map(str.isdigit, word))
        if len(word) > 1 and (cased_part != cased_part.lower() or has_digit):
            if previous_end is None or sentence[previous_end : match.start()] != " ":
                runs.append([])
            runs[-1].append(word)
            previous_end = match.end()
    for run in runs:
        yield from itertools.filterfalse(is_common_text, [" ".join(run), *run])
