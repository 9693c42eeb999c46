"""The words, grammar, language and expected answer that a sender sets for its stream."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from kiku.daemon.errors import RequestError
from kiku.daemon.words.model_loader import ModelSetup
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.words.entries import parse_words
from kiku.decoder.errors import LanguageError, ModelError
from kiku.decoder.text.languages import parse_language_code

if TYPE_CHECKING:
    from kiku.decoder.custom.grammar.parsing import Grammar
    from kiku.decoder.pipeline.model_set import ModelSet


class Overrides(NamedTuple):
    """Unparsed values. None leaves a field unchanged, and "" clears it."""

    words: str | None = None
    grammar: str | None = None
    phrases: Sequence[str] | None = None
    """A grammar of these phrases in any order, as Vosk interprets its phrase list."""
    language: str | None = None
    expect: str | None = None


def apply_overrides(
    setup: ModelSetup, stream: str, customization: Customization, overrides: Overrides
) -> tuple[Customization, ModelSet]:
    """Return the overridden `customization` and its models. Blocks. Raises RequestError."""
    try:
        if (language := overrides.language) is not None:
            customization = dataclasses.replace(
                customization, language=parse_language_code(language) if language else None
            )
    except ValueError as error:
        raise RequestError("bad_language", str(error)) from None
    try:
        if overrides.words is not None:
            customization = dataclasses.replace(
                customization, words=parse_words(overrides.words, "words")
            )
    except ModelError as error:
        raise RequestError("bad_words", str(error)) from None
    try:
        if overrides.expect is not None:
            customization = dataclasses.replace(customization, expect=overrides.expect or None)
    except ModelError as error:
        raise RequestError("bad_expect", str(error)) from None
    try:
        if overrides.grammar is not None or overrides.phrases is not None:
            customization = dataclasses.replace(
                customization, grammar=_parse_grammar_override(overrides)
            )
        return customization, setup.get_models(stream, customization)
    except LanguageError as error:
        raise RequestError("bad_language", str(error)) from None
    except ModelError as error:
        raise RequestError("bad_grammar", str(error)) from None


def _parse_grammar_override(overrides: Overrides) -> Grammar | None:
    if not overrides.phrases and not overrides.grammar:
        return None
    from kiku.decoder.custom.grammar.parsing import build_phrase_grammar, parse_grammar

    if overrides.phrases:
        return build_phrase_grammar(overrides.phrases, any_order=True, origin="phrase_list")
    return parse_grammar(overrides.grammar or "", "grammar")
