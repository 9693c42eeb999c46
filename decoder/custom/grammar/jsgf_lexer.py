"""The JSGF lexer."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from kiku.decoder.custom.grammar.limits import create_grammar_error, quote_text

_SYMBOL = re.compile(
    r"""
      (?P<comment> //[^\n]* | /\*.*?\*/ )
    | (?P<name> <[^<>\n]*> )
    | (?P<tag> \{ (?:[^\\}]|\\.)*+ \} )
    | (?P<quote> " (?:[^\\"\n]|\\.)*+ " | [“„] [^“”\n]*+ [”“] )
    | (?P<weight> /(?!\*)[^/\n|;<]*+/ )
    | (?P<mark> [;=|*+()\[\]] )
    | (?P<word> (?: [^\s;=|*+()\[\]<>{}"“„/] | (?<=\w)/(?=\w) )++ )
    """,
    re.VERBOSE | re.DOTALL,
)
_SPACE = re.compile(r"\s*")
_HASH_LINE = re.compile(r"\#(?i:\s*JSGF\s+V?\s*(?P<version>\d[\d.]*)[^;\n]*;?)|\#[^\n]*")
_UNCLOSED = {
    "/*": 'a comment is not closed with "*/"',
    "/": 'a weight is not closed with "/"',
    "<": 'a rule\'s name is not closed with ">"',
    "{": 'a tag is not closed with "}"',
    **dict.fromkeys('"“„', "a quotation is not closed"),
}


class Symbol(NamedTuple):
    kind: str
    """name, tag, quote, weight, word, end, or the mark itself."""
    text: str
    """Without its delimiters."""
    line: int


def tokenize_jsgf(text: str, origin: str) -> Iterator[Symbol]:
    """Yield the symbols of `text`, then "end". The header is validated and skipped."""
    position, line, last = 0, 1, Symbol(";", ";", 1)
    while True:
        space = _SPACE.match(text, position)
        assert space
        position, line = space.end(), line + space[0].count("\n")
        if position == len(text):
            yield Symbol("end", "", last.line)
            return
        # JSGF has no "#" comments, but users write them.
        if (last.kind == ";" or line > last.line) and (
            symbol_match := _HASH_LINE.match(text, position)
        ):
            if symbol_match["version"] not in (None, "1", "1.0"):
                raise create_grammar_error(
                    origin,
                    line,
                    f"only JSGF 1.0 is supported, not {quote_text(symbol_match['version'])}",
                )
        elif not (symbol_match := _SYMBOL.match(text, position)):
            start = text[position : position + 2]
            message = _UNCLOSED.get(start) or _UNCLOSED.get(start[0])
            raise create_grammar_error(
                origin, line, message or f"{quote_text(start[0])} closes nothing"
            )
        elif symbol_match.lastgroup != "comment":
            yield (last := _create_symbol(str(symbol_match.lastgroup), symbol_match[0], line))
        position, line = symbol_match.end(), line + symbol_match[0].count("\n")


def _create_symbol(kind: str, text: str, line: int) -> Symbol:
    if kind in ("mark", "word"):
        return Symbol(text if kind == "mark" else kind, text, line)
    inner = text[1:-1] if kind == "name" else re.sub(r"\\(.)", r"\1", text[1:-1])
    return Symbol(kind, inner.strip(), line)
