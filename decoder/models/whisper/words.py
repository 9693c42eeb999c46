"""Word segmentation of Whisper's text, including scripts without spaces."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import regex

from kiku.decoder.models.whisper.vocabulary import Tokens, Vocabulary

# Thai and related scripts put spaces between phrases, which are treated as words.
UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\u3001-\u303f\uff01-\uff0f\uff1a-\uff1f]"
_is_unspaced = regex.compile(UNSPACED).match
_STRAY_SPACE = regex.compile(rf"(?<={UNSPACED}) (?={UNSPACED})")
_is_opening = regex.compile(r"[\p{Ps}\p{Pi}]").match
_is_attached_left = regex.compile(r"[\p{P}\p{M}\p{Lm}]").match
_is_punctuation = regex.compile(r"\p{P}").match
_is_hiragana = regex.compile(r"\p{Hiragana}").match


class Character(NamedTuple):
    text: str
    start: int
    """The range of tokens that it was decoded from."""
    end: int


class TokenWord(NamedTuple):
    text: str
    start: int
    end: int
    attached: bool


def decode_characters(vocabulary: Vocabulary, tokens: Tokens, language: str) -> list[Character]:
    runs = vocabulary.decode_runs(tokens)
    characters = [Character(each, start, end) for text, start, end in runs for each in text]
    text = "".join(each.text for each in characters)
    if language == "zh":
        text = _load_simplifier()(text)  # Whisper mixes Traditional and Simplified
    stray_indices = {match.start() for match in _STRAY_SPACE.finditer(text)}
    pairs = enumerate(zip(characters, text, strict=False))
    return [old._replace(text=new) for index, (old, new) in pairs if index not in stray_indices]


@functools.cache
def _load_simplifier() -> Callable[[str], str]:
    """Return a Traditional-to-Simplified converter, which preserves the character count."""
    import opencc

    convert: Callable[[str], str] = opencc.OpenCC("t2s").convert
    return convert


def split_words(characters: Sequence[Character], language: str) -> Iterator[TokenWord]:
    word: list[Character] = []
    attached = has_space = False
    for character in characters:
        if character.text.isspace():
            has_space = True
            continue
        if word and (has_space or _is_word_boundary(word[-1], character, language)):
            yield _build_word(word, attached)
            word, attached = [], not has_space
        word.append(character)
        has_space = False
    if word:
        yield _build_word(word, attached)


def _build_word(characters: Sequence[Character], attached: bool) -> TokenWord:
    text = "".join(each.text for each in characters)
    return TokenWord(text, characters[0].start, characters[-1].end, attached)


def _is_word_boundary(before: Character, after: Character, language: str) -> bool:
    """Return whether a word boundary lies between two characters with no space between them."""
    if before.start == after.start or not (_is_unspaced(before.text) or _is_unspaced(after.text)):
        return False
    if _is_opening(before.text) or _is_opening(after.text):
        return not _is_opening(before.text)
    if _is_attached_left(after.text):
        return False
    if language == "ja" and not _is_punctuation(before.text):
        # A word includes its inflections and particles, which are in hiragana: 学校へ, 行きます.
        return bool(_is_hiragana(before.text) and not _is_hiragana(after.text))
    return True  # each token is a word: one character, or a common compound
