"""Loads a table of ITN rules, and finds its rewrites in a transcript.

A table is a TOML file. `terms` names patterns, which others use as `{name}`, and
`terms_by_language` adds those of one language. Each of its `rules` has:

- `match`: a pattern of the `regex` module, which ignores case, over the text of a `Transcript`.
  Line breaks and their indentation are removed. Context goes in lookarounds.
- `write`: a template whose `{group:format}` fields name a group of `match` (0 for all of it) and a
  function of `formats`. Without it, the matched words are kept.
- `only_if`: a pattern that the written text must match, if given.

Rules apply in order, and a word belongs to the first rule that accepts it.
"""

import functools
import importlib.resources
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import regex

from kiku.decoder.text.itn.formats import FORMATS
from kiku.decoder.text.itn.transcript import Transcript
from kiku.decoder.text.itn.values import NumberParser
from kiku.decoder.text.pattern_cache import compile_patterns

_TERM = re.compile(r"(?<!\\p)\{([a-z_]+)\}")
_FIELD = re.compile(r"\{(\w+)(?::(\w+))?\}")
# A match starts and ends at a word's edge, so no match is lost to one that starts inside a word.
_AT_WORD_EDGES = r"""(?<![^\s"'“‘„«(\[¿¡])(?:{})(?=[^\w\s<>]*(?:\s|$))"""


class Rule(NamedTuple):
    pattern: regex.Pattern[str]
    template: str | None
    condition: str


class Rewrite(NamedTuple):
    start: int
    end: int
    text: str
    """Replaces the words `start:end`, with their outer punctuation."""


@functools.cache
def load_rules(table_name: str, language: str) -> tuple[Rule, ...]:
    path = importlib.resources.files(__package__) / f"{table_name}.toml"
    table = tomllib.loads(path.read_text(encoding="utf-8"))
    terms = table["terms"] | table.get("terms_by_language", {}).get(language, {})
    sources = [
        _AT_WORD_EDGES.format(_expand_terms(rule["match"], terms)) for rule in table["rules"]
    ]
    return tuple(
        Rule(pattern, rule.get("write"), rule.get("only_if", ""))
        for pattern, rule in zip(compile_patterns(sources, regex.I), table["rules"], strict=True)
    )


def _expand_terms(pattern: str, terms: Mapping[str, str]) -> str:
    pattern = re.sub(r"(?:^|\n) {4}", "", pattern)
    return _TERM.sub(lambda match: f"(?:{_expand_terms(terms[match[1]], terms)})", pattern)


def find_rewrites(
    words: Sequence[str], rules: Sequence[Rule], parser: NumberParser
) -> list[Rewrite]:
    """Return the rewrites of `words` in order, without overlaps."""
    transcript = Transcript(words, parser)
    taken: set[int] = set()
    rewrites = []
    for rule in rules:
        for match in rule.pattern.finditer(transcript.text):
            start = transcript.index_by_start.get(match.start())
            last, mark_count = transcript.index_by_end.get(match.end(), (None, 0))
            if start is None or last is None or not taken.isdisjoint(range(start, last + 1)):
                continue
            if rule.template is not None:
                text = _fill_template(rule.template, match, parser)
                if text is None or not re.match(rule.condition, text):
                    continue
                opening, closing = transcript.tokens[start].opening, transcript.tokens[last].closing
                rewrites.append(Rewrite(start, last + 1, opening + text + closing[mark_count:]))
            taken.update(range(start, last + 1))
    return sorted(rewrites)


def _fill_template(template: str, match: regex.Match[str], parser: NumberParser) -> str | None:
    """Return None if a format rejects its text. A group that did not match yields ""."""
    fields = {}
    for field in _FIELD.finditer(template):
        text = match[0 if field[1] == "0" else field[1]]
        written = FORMATS[field[2] or "text"](text, parser) if text else ""
        if written is None:
            return None
        fields[field[0]] = written
    return _FIELD.sub(lambda field: fields[field[0]], template)
