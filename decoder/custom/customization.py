"""The user's hotwords, grammar, pronunciations, commands and language, as one value."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text

if TYPE_CHECKING:
    from kiku.decoder.custom.answers.expectation import Expectation
    from kiku.decoder.custom.commands.command_set import CommandSet
    from kiku.decoder.custom.grammar.parsing import Grammar
    from kiku.decoder.custom.pronunciations import Pronunciations
    from kiku.decoder.custom.words.entries import WordEntry


@dataclass(frozen=True, kw_only=True)
class Customization:
    words: tuple[WordEntry, ...] = ()
    grammar: Grammar | None = None
    pronunciations: Pronunciations | None = None
    commands: CommandSet | None = None
    language: str | None = None
    """A language code without a region, such as "ja". None lets the model identify it."""
    expect: str | None = None
    """The kind of answer to bias for and to parse, such as "digits:16"."""
    expectation: Expectation | None = dataclasses.field(default=None, init=False, compare=False)
    """`expect`, parsed. The constructor raises `ModelError` if it is invalid."""

    def __post_init__(self) -> None:
        if self.expect:
            from kiku.decoder.custom.answers.expectation import parse_expectation

            object.__setattr__(self, "expectation", parse_expectation(self.expect))


def check_commands_only(commands_only: bool, commands: Path | None) -> None:
    if commands_only and commands is None:
        raise ModelError("to recognise only commands, name their directory with --commands")


def read_customization(
    words: Path | None, grammar: Path | None, commands: Path | None
) -> Customization:
    customization = Customization()
    if words:
        from kiku.decoder.custom.words.entries import parse_words

        customization = Customization(words=parse_words(read_text(words), str(words)))
    if grammar:
        from kiku.decoder.custom.grammar.parsing import parse_grammar

        parsed = parse_grammar(read_text(grammar), str(grammar))
        customization = dataclasses.replace(customization, grammar=parsed)
    if commands:
        from kiku.decoder.custom.commands.command_set import load_commands

        customization = dataclasses.replace(customization, commands=load_commands(commands))
    return customization
