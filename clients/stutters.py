"""Removes stutters: word fragments ("n n nothing") and repeated function words ("I I think").

Only closed lists of function words count as repeats, so digits, spelled letters and emphasis
("very very") always stay. Where a repeat may be grammatical, it stays too.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

from kiku.clients.messages import Word

_MAX_PHRASE_WORD_COUNT = 3
_MAX_REPEAT_COUNT = 16
_CLAUSE_FINAL_PRONOUNS = ("i", "he", "she", "we", "they", "ich", "du", "er", "wir", "yo")
"""Before a comma, these may end a clause: "So do I, I think"."""
_CONSONANTS = re.compile("[b-df-hj-np-tv-xz]{1,3}|y")
_CODE_PART = re.compile(r"\W*([^\W\d]|.*\d.*)\W*")
"""A letter or a number, which may belong to a spelled code."""


class _FunctionWords(NamedTuple):
    leading: frozenset[str]
    """These lead into another word, so a repeat is never grammatical."""
    ambiguous: frozenset[str] = frozenset()
    """These can end one phrase and start the next, as in "I told you you could"."""


def _split_words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FUNCTION_WORDS = {
    "en": _FunctionWords(
        _split_words(
            "i we he she they a an the my our your their its and but or if because "
            "i'm i've i'll i'd we're we've we'll we'd he's she's they're they've they'll "
            "you're you've you'll it's that's there's what's"
        ),
        _split_words(
            "you it this that these those there what which when where how to of in on at for "
            "with from as about is are was were can will would"
        ),
    ),
    "de": _FunctionWords(
        _split_words("ich du er wir und aber oder dass weil wenn im"), _split_words("eine")
    ),
    "es": _FunctionWords(_split_words("yo el los las un y pero en con del"), _split_words("una")),
    "fr": _FunctionWords(_split_words("je tu il ils le les une et mais dans c'est j'ai")),
}


def remove_stutters(words: Sequence[Word], language: str | None) -> list[Word]:
    """Return one speaker's `words` without stutters. A `language` of None counts as English."""
    language = language or "en"
    function_words = _FUNCTION_WORDS.get(language, _FunctionWords(frozenset()))
    texts = [word.word.replace("’", "'") for word in words]
    kept: list[Word] = []
    first_removed: Word | None = None
    index = 0
    while index < len(words):
        previous = kept[-1].word if kept else ""
        following = texts[index : index + _MAX_REPEAT_COUNT]
        # Elsewhere, a lone consonant can be a preposition, as in Polish "w wodzie".
        count = _count_fragments(previous, following, function_words, language == "en")
        count = count or _count_repeats(previous, following, function_words)
        if count:
            first_removed = first_removed or words[index]
        else:
            kept.append(_merge_words(first_removed, words[index], previous))
            first_removed = None
        index += count or 1
    return kept


def _merge_words(removed: Word | None, word: Word, previous: str) -> Word:
    """Return `word` with the start time and the sentence-initial capital of its stutter."""
    if removed is None:
        return word
    text = word.word
    if removed.word[0].isupper() and _ends_sentence(previous):
        text = text[0].upper() + text[1:]
    return dataclasses.replace(word, word=text, start=removed.start, attached=removed.attached)


def _count_fragments(
    previous: str, texts: Sequence[str], function_words: _FunctionWords, is_english: bool
) -> int:
    """Return how many leading `texts` are fragments of the word after them."""
    fragment = texts[0].lower().rstrip(",-")
    count = _count_copies([text.lower().rstrip(",-") for text in texts], [fragment])
    if count == len(texts) or not fragment.isalpha() or _is_code_part(previous):
        return 0
    target = texts[count]
    if not target.lower().startswith(fragment) or _is_code_part(target):
        return 0
    if all(text.endswith("-") for text in texts[:count]):
        return count
    # Other capitals mark a name or a letter: "Dr Drake", "vitamin C capsules".
    is_initial = _ends_sentence(previous) and target.islower() and (count > 1 or len(fragment) > 1)
    is_lowercase = all(text.islower() for text in texts[is_initial:count])
    if not (is_english and is_lowercase and _CONSONANTS.fullmatch(fragment)):
        return 0
    if texts[0][1:2].isupper():  # an acronym
        return 0
    # A single letter before a content word may be a variable, as in "n nodes".
    is_function_word = any(target.lower() in words for words in function_words)
    return count if count > 1 or len(fragment) > 1 or is_function_word else 0


def _count_repeats(previous: str, texts: Sequence[str], function_words: _FunctionWords) -> int:
    """Return how many leading `texts` are surplus copies of a phrase of function words."""
    keys = [text.lower().removesuffix(",") for text in texts]
    for length in range(1, _MAX_PHRASE_WORD_COUNT + 1):
        phrase = keys[:length]
        if not any(phrase[-1] in words for words in function_words):
            return 0
        copy_count = _count_copies(keys, phrase)
        stop = copy_count * length
        # A stutter leads into another word of its clause.
        if copy_count < 2 or stop == len(texts) or texts[stop - 1].endswith(","):
            continue
        has_initial_capital = _ends_sentence(previous) and texts[0][1:] == texts[0][1:].lower()
        if any(
            text != text.lower() and not re.match(r"I\b", text)
            for text in texts[has_initial_capital:stop]
        ):
            continue  # a name, an acronym or a letter: "Is plan A a risk?"
        if len(phrase[0]) == 1 and (_is_code_part(previous) or _is_code_part(texts[stop])):
            continue
        if length > 1 and ("and" in phrase or "or" in phrase):  # "on and on and on"
            continue
        is_clause_start = _ends_sentence(previous) or previous.endswith(",")
        # After a capital, "I" may be a numeral: "World War I I think".
        is_unambiguous = (
            not function_words.leading.isdisjoint(phrase)
            and not (phrase[-1] in _CLAUSE_FINAL_PRONOUNS and texts[length - 1].endswith(","))
            and not (phrase == ["i"] and previous.istitle() and not _is_opener(previous))
        )
        if is_unambiguous or is_clause_start or (copy_count > 2 and phrase != ["i"]):
            return stop - length
    return 0


def _count_copies(keys: Sequence[str], phrase: Sequence[str]) -> int:
    count = 1
    while keys[count * len(phrase) : (count + 1) * len(phrase)] == phrase:
        count += 1
    return count


def _is_opener(text: str) -> bool:
    return text in ("And", "But", "So", "Well", "Yeah", "Because", "If", "When", "Then")


def _is_code_part(text: str) -> bool:
    return bool(_CODE_PART.fullmatch(text))


def _ends_sentence(previous: str) -> bool:
    return not previous or previous.endswith((".", "?", "!"))
