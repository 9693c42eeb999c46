"""The spoken forms of a grammar token, in ordinary words."""

import re

from kiku.decoder.custom.grammar.limits import create_grammar_error, quote_text
from kiku.decoder.errors import ModelError
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.text.hotword_forms import verbalize_hotword
from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.verbalization import verbalize_word


def list_token_forms(text: str, model: LanguageModel, language: str = ENGLISH) -> list[str]:
    if language != ENGLISH:
        return verbalize_hotword(text, language)
    if not text.isalpha():
        text = re.sub(r"^[-−](?=\d)", "minus ", re.sub(r"^#(?=\d)", "number ", text))
        if hour := re.fullmatch(r"(\d\d?):00", text):
            return [*verbalize_hotword(f"{hour[1]} o'clock"), *verbalize_hotword(hour[1])]
        return verbalize_hotword(text)
    forms = verbalize_hotword(text)
    if text.islower() and text in model.word_ids:
        forms = forms[:1]  # "milk" is not an acronym
    abbreviated = [" ".join(form) for form in verbalize_word(text)] if text.isascii() else []
    return list(dict.fromkeys([*forms, *abbreviated]))


def create_unpronounceable_error(origin: str, line: int, text: str) -> ModelError:
    hint = "write it as it sounds, or add it to your words with a sounds-like form"
    return create_grammar_error(origin, line, f"no way to say {quote_text(text)}; {hint}")
