"""Fits how often each of Parakeet's languages uses each token of its tokenizer.

    pip install '.[fitting]'
    apt-get download mediawiki && dpkg-deb --extract mediawiki_*.deb mediawiki
    python -m kiku.training.fitting.token_languages tokenizer.json mediawiki

The table holds token counts, and none of its sources' words:
- wordfreq 3.1 (Robyn Speer; data under CC BY-SA 4.0), which draws on Wikipedia, OpenSubtitles,
  SUBTLEX (Marc Brysbaert and others), Google Books Ngrams, news and the web. The table is
  under CC BY-SA 4.0 too. Croatian is counted from its Serbo-Croatian list.
- For Estonian and Maltese, which wordfreq lacks, the messages of MediaWiki 1.39 (the
  translators of translatewiki.net; GPL 2.0 or later, and CC BY 3.0).
"""

import argparse
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import tokenizers
from numpy.typing import NDArray

from kiku.decoder.models.neural.tokenizer import load_tokenizer
from kiku.decoder.models.parakeet.language_id import TABLE_PATH, Script, TokenTable
from kiku.decoder.text.languages import PARAKEET_LANGUAGES

_FROM_MESSAGES = ("et", "mt")
_WORDFREQ_CODES = {"hr": "sh"}
_WORDFREQ_WORD_COUNT = 2_000_000
"""Its frequencies count as a text of this length, which sets an unseen token's probability."""
_UNSEEN_COUNT = 0.5
_CAPITALIZED_FRACTION = 0.15
_WORD = re.compile(r"[^\W\d_]+(?:['-][^\W\d_]+)*")
_MARKUP = re.compile(r"\{\{.*?\}\}|\[\[.*?\]\]|<.*?>|&\w+;|https?://\S+")


def fit_token_table(
    tokenizer: tokenizers.CompiledTokenizer, word_counts: Mapping[str, Mapping[str, float]]
) -> TokenTable:
    """`word_counts` has each language's lower-case words."""
    vocabulary_size = tokenizer.get_vocab_size(with_added_tokens=False)
    tokens = [str(tokenizer.id_to_token(index)) for index in range(vocabulary_size)]
    scripts = np.array([_identify_script(token) for token in tokens], np.uint8)
    has_letters = scripts != Script.NONE
    log_probs = np.zeros((len(word_counts), vocabulary_size), np.float32)
    for row, words in zip(log_probs, word_counts.values(), strict=True):
        counts = _count_tokens(tokenizer, words, vocabulary_size)[has_letters] + _UNSEEN_COUNT
        row[has_letters] = np.log(counts / counts.sum())
    return TokenTable(
        tuple(word_counts),
        log_probs,
        scripts,
        starts_word=np.array([token.startswith("▁") for token in tokens]),
        has_capital=np.array([token != token.lower() for token in tokens]),
    )


def _identify_script(token: str) -> Script:
    letters = [character for character in token if character.isalpha()]
    if not letters or token.startswith("<"):
        return Script.NONE
    return Script[unicodedata.name(letters[0]).split()[0]]


def _count_tokens(
    tokenizer: tokenizers.CompiledTokenizer, words: Mapping[str, float], vocabulary_size: int
) -> NDArray[np.float64]:
    counts = np.zeros(vocabulary_size)
    for set_case, fraction in (
        (str, 1 - _CAPITALIZED_FRACTION),
        (str.capitalize, _CAPITALIZED_FRACTION),
    ):
        encodings = tokenizer.encode_batch(list(map(set_case, words)), add_special_tokens=False)
        spellings = [encoding.ids for encoding in encodings]
        weights = np.repeat(list(words.values()), [len(spelling) for spelling in spellings])
        counts += fraction * np.bincount(np.concatenate(spellings), weights, vocabulary_size)
    return counts


def restore_spellings(word: str, language: str) -> Iterator[str]:
    """Yield the spellings that `word` may have had before wordfreq's case folding."""
    yield re.sub("σ$", "ς", word)
    if language == "de" and "ss" in word:
        yield word.replace("ss", "ß")


def count_wordfreq(language: str) -> dict[str, float]:
    import wordfreq

    frequencies = wordfreq.get_frequency_dict(_WORDFREQ_CODES.get(language, language), "small")
    counts: dict[str, float] = {}
    for word, frequency in frequencies.items():
        if _WORD.fullmatch(word):
            spellings = list(restore_spellings(word, language))
            counts |= dict.fromkeys(spellings, frequency * _WORDFREQ_WORD_COUNT / len(spellings))
    return counts


def count_messages(mediawiki: Path, language: str) -> dict[str, float]:
    counts: Counter[str] = Counter()
    for path in mediawiki.rglob(f"{language}.json"):
        for message in json.loads(path.read_bytes()).values():
            if isinstance(message, str):
                counts.update(_WORD.findall(_MARKUP.sub(" ", message).lower()))
    if not counts:
        raise SystemExit(f"{mediawiki} holds no messages in {language}.json")
    return dict(counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tokenizer", type=Path, help="Parakeet's tokenizer.json")
    parser.add_argument("mediawiki", type=Path, help="a directory with MediaWiki's files")
    arguments = parser.parse_args()
    word_counts = {
        language: count_messages(arguments.mediawiki, language)
        if language in _FROM_MESSAGES
        else count_wordfreq(language)
        for language in PARAKEET_LANGUAGES
    }
    fit_token_table(load_tokenizer(arguments.tokenizer), word_counts).save_file(TABLE_PATH)


if __name__ == "__main__":
    main()
