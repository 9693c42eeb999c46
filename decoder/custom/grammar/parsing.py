"""Parses and compiles a grammar's text to a `Grammar`. Every error is a `ModelError`."""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from kiku.decoder.custom.grammar.automaton import WordAutomaton, compile_automaton
from kiku.decoder.custom.grammar.jsgf import parse_jsgf
from kiku.decoder.custom.grammar.limits import (
    MAX_CHARACTERS,
    MAX_EXPANSION,
    create_grammar_error,
    quote_text,
)
from kiku.decoder.custom.grammar.nfa import GrammarNfa
from kiku.decoder.custom.grammar.rules import (
    Choice,
    Expansion,
    Repeat,
    Rule,
    Token,
    create_choice,
    create_concatenation,
    normalize_grammar_text,
    tokenize_phrase,
)
from kiku.decoder.errors import ModelError

_JSGF_HEADER = re.compile(r"^[ \t]*+\#[ \t]*+JSGF[ \t]++V?[ \t]*+\d", re.IGNORECASE | re.MULTILINE)
_JSGF_STATEMENT = re.compile(r"<[^<>]*+>\s*+=|(?i:public|import)\s*+<|^grammar \S++;")
_COMMENT = re.compile(r"^\s*+\#.*|(?<!\S)(?:\#(?!\d)|//).*")
_LIST_MARKER = re.compile(r"^\s*+(?:[-*•–]|\d{1,3}[.)])\s++(?=\S)")
_JSGF_OPERATOR = re.compile(r"[<>{}()\[\]|=*]")
_UNKNOWN_WORD = re.compile(r"\[unk\]", re.IGNORECASE)
_SINGLE_WORD_LOG_WEIGHT = math.log(0.1)


@dataclass(frozen=True)
class Grammar:
    digest: str
    """Equal for texts that differ only in layout and comments."""
    origin: str = field(compare=False)
    nfa: GrammarNfa = field(compare=False, repr=False)
    automaton: WordAutomaton = field(compare=False, repr=False)


def parse_grammar(text: str, origin: str) -> Grammar:
    """Parse JSGF, or one phrase on each line. `origin` names `text` in errors."""
    _check_length(len(text), origin)
    text = normalize_grammar_text(text, origin)
    lines = [_COMMENT.sub("", line) for line in text.split("\n")]
    if _JSGF_HEADER.search(text) or any(map(_JSGF_STATEMENT.search, lines)):
        return _compile_rules(parse_jsgf(text, origin), origin)
    lines = [_LIST_MARKER.sub("", line) for line in lines]
    return _compile_rules(
        {"": Rule(create_choice(*map(_expand_phrase, _parse_phrases(lines, origin))), True, 1)},
        origin,
    )


def build_phrase_grammar(
    phrases: Iterable[str], *, any_order: bool = False, origin: str = "the phrase list"
) -> Grammar:
    """Return a grammar that accepts one of `phrases`.

    "[unk]" is dropped, since out-of-grammar speech is always rejected. With `any_order`, as in
    Vosk, it accepts any sequence of the list's words, and favours complete phrases.
    """
    lines = list(phrases)
    _check_length(len(lines) + sum(map(len, lines)), origin)
    lines = normalize_grammar_text(
        "\n".join(" ".join(line.split()) for line in lines), origin
    ).split("\n")
    parsed_phrases = _parse_phrases(lines, origin)
    body: Expansion = create_choice(*map(_expand_phrase, parsed_phrases))
    if any_order:
        words = dict.fromkeys(word for phrase in parsed_phrases for word in phrase)
        single_words = create_choice(*(word for word in words if (word,) not in parsed_phrases))
        body = Repeat(Choice(((body, 0.0), (single_words, _SINGLE_WORD_LOG_WEIGHT))))
    return _compile_rules({"": Rule(body, True, 1)}, origin)


def _check_length(length: int, origin: str) -> None:
    if length > MAX_CHARACTERS:
        raise ModelError(f"{origin}: a grammar is at most {MAX_CHARACTERS:,} characters")


def _parse_phrases(lines: list[str], origin: str) -> dict[tuple[Token, ...], None]:
    """Return the phrases in order, keeping the first of any that differ only in case."""
    phrases: dict[tuple[str, ...], tuple[Token, ...]] = {}
    word_count = 0
    for line_number, line in enumerate(lines, 1):
        if not line:
            continue
        line = _UNKNOWN_WORD.sub(" ", line)
        if operator := _JSGF_OPERATOR.search(line):
            hint = 'for JSGF, write a rule, as in "public <name> = ...;"'
            raise create_grammar_error(
                origin, line_number, f"{quote_text(operator[0])} cannot stand in a phrase; {hint}"
            )
        if tokens := tokenize_phrase(line, origin, line_number):
            phrases.setdefault(tuple(token.text.lower() for token in tokens), tuple(tokens))
        if (word_count := word_count + len(tokens)) > MAX_EXPANSION:
            raise create_grammar_error(
                origin, line_number, f"the phrases have more than {MAX_EXPANSION:,} words"
            )
    if not phrases:
        raise ModelError(f"{origin}: the grammar has no phrase and no rule")
    return dict.fromkeys(phrases.values())


def _expand_phrase(phrase: tuple[Token, ...]) -> Expansion:
    return create_concatenation([*phrase])


def _compile_rules(rules: Mapping[str, Rule], origin: str) -> Grammar:
    nfa = GrammarNfa(rules, origin)
    automaton = compile_automaton(nfa, origin)
    digest = hashlib.sha256(repr(nfa.epsilon_arcs).encode())
    slots: dict[tuple[str, ...], int] = {}
    for arcs in nfa.word_arcs:
        parts = [(arc.text, arc.target, slots.setdefault(arc.slots, len(slots))) for arc in arcs]
        digest.update(repr(parts).encode())
    digest.update(repr(slots).encode())
    return Grammar(digest.hexdigest(), origin, nfa, automaton)
