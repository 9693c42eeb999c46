"""Hotwords for Whisper: they go in its prompt, and their other forms are respelled."""

from collections.abc import Sequence

import regex

from kiku.decoder.custom.words.casing import mark_caseless_entries
from kiku.decoder.custom.words.entries import WordEntry, merge_entries
from kiku.decoder.models.whisper.vocabulary import Tokens, Vocabulary
from kiku.decoder.models.whisper.words import UNSPACED, Character

_MAX_PROMPT_TOKENS = 96  # each is computed in every decoding, and uses a decoder position
_is_inside_word = regex.compile(rf"(?:(?!{UNSPACED})\w){{2}}|[\p{{Katakana}}ー]{{2}}").match


class WhisperHotwords:
    def __init__(
        self, entries: Sequence[WordEntry], vocabulary: Vocabulary, language: str | None
    ) -> None:
        entries = mark_caseless_entries(merge_entries(entries))
        self.prompt = _build_prompt(
            entries, vocabulary, "{}、" if language in ("ja", "zh") else " {},"
        )
        # If two entries have the same form, an entry's own spelling overrides a sounds-like form.
        self._text_by_form = {
            _fold_case(form): each.text for each in entries for form in each.sounds_like
        }
        self._text_by_form |= {
            _fold_case(each.text): each.text for each in entries if not each.is_caseless
        }
        self._lengths = sorted({len(form) for form in self._text_by_form if form}, reverse=True)

    def respell_characters(self, characters: Sequence[Character]) -> list[Character]:
        """Replace forms with their hotwords, by leftmost longest match."""
        text = _fold_case("".join(each.text for each in characters))
        boundaries = {n for n in range(len(text) + 1) if not (n and _is_inside_word(text, n - 1))}
        respelled: list[Character] = []
        start = 0
        while start < len(text):
            ends = (start + length for length in self._lengths if start in boundaries)
            end = next(
                (n for n in ends if n in boundaries and text[start:n] in self._text_by_form), None
            )
            if end is None:
                respelled.append(characters[start])
            else:
                tokens = characters[start].start, characters[end - 1].end
                respelled += [
                    Character(each, *tokens) for each in self._text_by_form[text[start:end]]
                ]
            start = end or start + 1
        return respelled


def _fold_case(text: str) -> str:
    """Return `text` in lower case, with its length unchanged."""
    return "".join(each.lower()[0] for each in text)


def _build_prompt(entries: Sequence[WordEntry], vocabulary: Vocabulary, template: str) -> Tokens:
    """Return the tokens of as many entries as fit, highest boost first.

    Whisper imitates the punctuation of `template`.
    """
    prompt: Tokens = ()
    for entry in sorted(entries, key=lambda entry: -entry.boost):
        tokens = vocabulary.encode_text(template.format(entry.text))
        if entry.boost < 0 or len(prompt) + len(tokens) > _MAX_PROMPT_TOKENS:
            break
        prompt += tokens
    return prompt
