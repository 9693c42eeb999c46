"""Normalizes written text into spoken-form sentences for language model training."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text
from kiku.decoder.text.languages import ENGLISH
from kiku.training.ngrams.tokens import normalize_characters, verbalize_symbols, verbalize_token

MAX_WORD_LENGTH = 60

_BREAK = ""  # marks a sentence end in a list of words
_SENTENCE_ENDS = ".!?。।؟"
_CLOSERS = "\"')]}»«”“›‹」*_"
_COMMENT = re.compile(r"^\s*#(?!\d).*|\s#(?:\s.*|$)")
_CUE = re.compile(r"^(?:\d+\n)?[\d:]+[.,]\d{3} --> .*", re.MULTILINE)  # of subtitles
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|</?[a-z][^<>]{0,200}>|\[[a-z_]+\](?!\()|&#?\w{2,8};")
_ADDRESS = re.compile(r"(?:https?://|www\.)\S*\w|(?<![\w.+-])[\w.+-]+@[\w.-]*\w")
_LIST_NUMBER = re.compile(r"^\s*\d{1,3}[.)]\s+(?=\S)")
_ABBREVIATION = re.compile(r"\W*(?:mrs?|ms|dr|st|jr|vs|prof|approx|(?:\w\.)+[a-z])\.\W*")
_INNER_SENTENCE_END = re.compile(r"\w{3}[.!?] +\w")
_ENGLISH_FILLER = re.compile("u+h+m*|u+m+|h+m+|m+h+m+|m{2,}|er|e+r+m+|a+h+m*")
_WRAPPED_WIDTHS = range(40, 121)


def is_english_filler(word: str) -> bool:
    """Match the written forms of the built-in fillers."""
    return bool(_ENGLISH_FILLER.fullmatch(word))


def get_filler_predicate(language: str) -> Callable[[str], bool]:
    """Only English has built-in fillers: "um" and "er" are German words."""
    return is_english_filler if language == ENGLISH else lambda word: False


def read_sentences(
    path: Path, is_filler: Callable[[str], bool] | None = None, language: str = ENGLISH
) -> Iterator[list[str]]:
    """Raises `ModelError`."""
    text = read_text(path, is_corpus=True)
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(f"{path} line {line}: not plain text; save the file as UTF-8 text")
    return split_sentences(text, is_filler, language)


def split_sentences(
    text: str, is_filler: Callable[[str], bool] | None = None, language: str = ENGLISH
) -> Iterator[list[str]]:
    """Yield lower-case sentences, with numbers verbalized, and without punctuation or fillers."""
    is_filler = is_filler or get_filler_predicate(language)

    @functools.cache
    def verbalize_cached(token: str) -> tuple[str, ...]:
        words = verbalize_token(token, language)
        words = [word for word in words if len(word) <= MAX_WORD_LENGTH and not is_filler(word)]
        return (*words, _BREAK) if _ends_sentence(token) else tuple(words)

    for paragraph in _split_paragraphs(text):
        tokens = _clean_line(paragraph, language).split()
        words = [*itertools.chain.from_iterable(map(verbalize_cached, tokens)), _BREAK]
        start = 0
        while start < len(words):
            end = words.index(_BREAK, start)
            if end > start:
                yield words[start:end]
            start = end + 1


def _split_paragraphs(text: str) -> Iterator[str]:
    """Yield each line as a paragraph, unless the text is wrapped to a fixed width."""
    if " --> " in text:
        text = _CUE.sub("", text)
    lines = [_COMMENT.sub("", line) if "#" in line else line for line in text.splitlines()]
    if not _is_wrapped(lines):
        yield from lines
        return
    paragraph = []
    for line in [*lines, ""]:
        paragraph.append(line)
        if len(line.strip()) < _WRAPPED_WIDTHS.start:
            yield " ".join(paragraph)
            paragraph = []


def _is_wrapped(lines: list[str]) -> bool:
    """True if most lines are page-wide and stop mid-sentence, and sentences end inside lines."""
    sample = list(itertools.islice(filter(None, map(str.strip, lines)), 1000))
    wrapped_count = sum(
        len(line) in _WRAPPED_WIDTHS and not _ends_sentence(line) for line in sample
    )
    inner_stop_count = sum(bool(_INNER_SENTENCE_END.search(line)) for line in sample)
    return 2 * wrapped_count >= len(sample) and 5 * inner_stop_count >= len(sample)


def _clean_line(line: str, language: str) -> str:
    line = normalize_characters(line, language)
    if "<" in line or "[" in line or ";" in line:
        line = _MARKUP.sub(" ", line)
    if "@" in line or "://" in line or "www." in line:
        line = _ADDRESS.sub(" ", line)
    return verbalize_symbols(_LIST_NUMBER.sub("", line), language)


def _ends_sentence(token: str) -> bool:
    token = token.rstrip(_CLOSERS)
    if not token or token[-1] not in _SENTENCE_ENDS or token.endswith("..."):
        return False
    return len(token) > MAX_WORD_LENGTH or not _ABBREVIATION.fullmatch(token)
