"""Tokenizes transcripts, and selects the phone set and the pronunciations."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from kiku.decoder.lm.fillers import Filler, read_fillers
from kiku.decoder.lm.sphinx import get_cmu_trigram_path
from kiku.decoder.models.hmm.graphemes import split_graphemes
from kiku.decoder.models.hmm.pronunciation import (
    NOISE,
    Dictionary,
    Pronouncer,
    normalize_text,
    read_dictionary,
    split_words,
)
from kiku.decoder.text.transcripts import NON_SPEECH_TAG
from kiku.training.data_directory import DataError
from kiku.training.hmm.options import Reporter, TrainingOptions

_SILENCE_TAGS = ("<s>", "</s>", "<sil>", "[sil]", "[silence]")
_ENGLISH_FILLERS = {"uh": "AH", "um": "AH M", "hmm": "HH M\nM"}
_MIN_ENGLISH_FRACTION = 0.85
_MAX_PHONES = 400
_UNSPACED_SCRIPTS = ("HIRAGANA", "KATAKANA", "CJK", "THAI", "LAO", "KHMER", "MYANMAR")
_UNSPACED_LETTERS = 10  # tokens are typically longer than this only in text without spaces
_MIN_FILLER_OCCURRENCES = 20


class Transcripts(NamedTuple):
    words: list[list[str]]
    """The words of each utterance, including fillers and NOISE."""
    pronouncer: Pronouncer
    fillers: list[Filler]


def get_cmudict_path() -> Path:
    return get_cmu_trigram_path().with_name("cmudict-en-us.dict")


def read_transcripts(
    texts: Sequence[str], options: TrainingOptions, reporter: Reporter
) -> Transcripts:
    dictionary = read_dictionary(options.dictionary) if options.dictionary else {}
    if options.dictionary and not dictionary:
        raise DataError(f"{options.dictionary} is empty; write a word and its phones on each line")
    by_letters, fillers = options.letters, []
    if not (dictionary or by_letters):
        dictionary = read_dictionary(get_cmudict_path())
        lexical_words = [
            word
            for text in texts
            for word in _tokenize_transcript(text, dictionary)
            if word != NOISE
        ]
        if sum(word in dictionary for word in lexical_words) >= _MIN_ENGLISH_FRACTION * len(
            lexical_words
        ):
            dictionary |= _ENGLISH_FILLERS
            fillers = [Filler(text) for text in _ENGLISH_FILLERS]
        else:
            reporter.log_notice(
                "the transcripts are not English, so words are said by their letters"
            )
            dictionary, by_letters = {}, True
    dictionary = {
        word: pronunciations
        for word, pronunciations in dictionary.items()
        if not NON_SPEECH_TAG.fullmatch(word)
    }
    words = _segment_unspaced_text(
        [_tokenize_transcript(text, dictionary) for text in texts], dictionary
    )
    counts = Counter(word for sentence in words for word in sentence)
    phones = {phone for pronunciations in dictionary.values() for phone in pronunciations.split()}
    if by_letters:
        oov_words = (word for word in counts if word not in dictionary)
        phones.update(unit for word in oov_words for unit in split_graphemes(word) or ())
    if len(phones) > _MAX_PHONES:
        raise DataError(
            f"{len(phones):,} phones are more than the {_MAX_PHONES} that kiku can train; "
            "give a --dictionary whose lines are a word and then its phones, with spaces between"
        )
    if options.fillers:
        pronouncer = Pronouncer(sorted(phones), dictionary, by_letters=by_letters)
        fillers = read_fillers(options.fillers, pronouncer)

    # A filler differs acoustically from words, so a frequent one gets a dedicated phone.
    dedicated_phones = {
        f.text: f"<{f.text}>" for f in fillers if counts[f.text] >= _MIN_FILLER_OCCURRENCES
    }
    dedicated_phones |= {NOISE: NOISE} if counts[NOISE] else {}
    pronouncer = Pronouncer(
        sorted({*phones, *dedicated_phones.values()}),
        dictionary | dedicated_phones,
        by_letters=by_letters,
    )
    return Transcripts(words, pronouncer, fillers)


def _tokenize_transcript(text: str, dictionary: Dictionary) -> list[str]:
    words = []
    for index, part in enumerate(NON_SPEECH_TAG.split(normalize_text(text))):
        if index % 2 == 0:
            words += split_words(re.sub("[、。]", " ", part), dictionary)
        elif part not in _SILENCE_TAGS:
            words.append(NOISE)
    return words


def _segment_unspaced_text(sentences: list[list[str]], dictionary: Dictionary) -> list[list[str]]:
    """Segment unspaced transcripts into words of `dictionary`, or else into syllables."""
    max_lengths = [max(map(len, filter(_is_unspaced, each)), default=0) for each in sentences]
    if median(max_lengths) < _UNSPACED_LETTERS:
        return sentences
    return [
        [
            segment
            for word in each
            for segment in (_segment_run(word, dictionary) if _is_unspaced(word) else [word])
        ]
        for each in sentences
    ]


def _is_unspaced(word: str) -> bool:
    return unicodedata.name(word[0], "").startswith(_UNSPACED_SCRIPTS)


def _segment_run(run: str, dictionary: Dictionary) -> list[str]:
    segments = []
    while run:
        end = next((n for n in range(min(len(run), 20), 1, -1) if run[:n] in dictionary), 1)
        while end < len(run) and _is_attached_left(run[end]):
            end += 1
        segments.append(run[:end])
        run = run[end:]
    return segments


def _is_attached_left(letter: str) -> bool:
    small_kana = "ANA LETTER SMALL" in unicodedata.name(letter, "")
    return small_kana or letter == "ー" or unicodedata.category(letter)[0] == "M"
