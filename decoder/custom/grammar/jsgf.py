"""Parses the JSpeech Grammar Format, version 1.0 (W3C Note, 5 June 2000)."""

import math

from kiku.decoder.custom.grammar.jsgf_lexer import Symbol, tokenize_jsgf
from kiku.decoder.custom.grammar.limits import (
    MAX_EXPANSION,
    MAX_NESTING,
    MAX_WORD_LENGTH,
    create_grammar_error,
    quote_text,
)
from kiku.decoder.custom.grammar.rules import (
    NULL,
    VOID,
    Choice,
    Expansion,
    Reference,
    Repeat,
    Rule,
    Tagged,
    create_choice,
    create_concatenation,
    tokenize_phrase,
)
from kiku.decoder.errors import ModelError

_SPECIAL_RULES: dict[str, Expansion] = {"NULL": NULL, "VOID": VOID}
_CLOSERS = {"(": ")", "[": "]"}
_MAX_OPERATORS = 8  # after one item


def parse_jsgf(text: str, origin: str) -> dict[str, Rule]:
    """Return the rules, keyed by every name that refers to them."""
    return _Parser(text, origin).parse_rules()


class _Parser:
    def __init__(self, text: str, origin: str) -> None:
        self._origin = origin
        self._symbols = tokenize_jsgf(text, origin)
        self._next = self._last = next(self._symbols)
        self._consumed: list[tuple[str, str]] = []
        self._definitions: dict[str, list[tuple[str, str]]] = {}
        self._grammar_name = ""
        self._rules: dict[str, Rule] = {}
        self._references: list[Reference] = []

    def parse_rules(self) -> dict[str, Rule]:
        while self._next.kind != "end":
            self._parse_statement()
        if not any(rule.public for rule in self._rules.values()):
            line = min((rule.line for rule in self._rules.values()), default=self._next.line)
            raise create_grammar_error(
                self._origin, line, 'no rule is public; write "public <name> = ...;"'
            )
        return self._resolve_references()

    def _parse_statement(self) -> None:
        if self._accept_symbol(";"):
            return
        keyword = self._consume_symbol().text.lower() if self._next.kind == "word" else ""
        if keyword == "import":
            raise self._create_error("imports are not supported; copy the rules into this file")
        if keyword == "grammar":
            self._grammar_name = self._expect_symbol("word", "the grammar's name").text
            self._expect_symbol(";", '";"')
        elif keyword in ("", "public", "private"):
            self._parse_rule(public=keyword == "public")
        else:
            raise self._create_error(
                f'expected a rule, as in "<name> = ...;", not {quote_text(keyword)}'
            )

    def _parse_rule(self, public: bool) -> None:
        _, name, line = self._expect_symbol("name", 'a rule, as in "<name> = ...;"')
        if not name or name in _SPECIAL_RULES:
            raise self._create_error(f"<{name}> cannot be the name of a rule")
        self._expect_symbol("=", '"="')
        start = len(self._consumed)
        rule = Rule(self._parse_alternatives(depth=0), public, line)
        self._expect_symbol(";", '";"')
        first, definition = self._rules.setdefault(name, rule), self._consumed[start:]
        if self._definitions.setdefault(name, definition) != definition or first.public != public:
            message = f"rule {quote_text(name)} is already defined on line {first.line}"
            raise create_grammar_error(self._origin, line, message)

    def _parse_alternatives(self, depth: int) -> Expansion:
        if depth > MAX_NESTING:
            raise self._create_error(f"brackets are nested more than {MAX_NESTING} deep")
        options: list[Expansion] = []
        weights: list[float] = []
        while not options or self._accept_symbol("|"):
            if self._accept_symbol("weight"):
                weights.append(self._parse_weight())
            options.append(self._parse_sequence(depth))
            if len(weights) not in (0, len(options)):
                raise self._create_error("give a weight to every alternative, or to none")
        if not weights:
            return options[0] if len(options) == 1 else create_choice(*options)
        if not (max_weight := max(weights)):
            raise self._create_error("at least one weight must be above zero")
        pairs = zip(options, weights, strict=True)
        return Choice(
            tuple((option, math.log(w) - math.log(max_weight)) for option, w in pairs if w)
        )

    def _parse_weight(self) -> float:
        try:
            weight = float(self._last.text.rstrip("fFdD"))  # Java's float literal suffixes
        except ValueError:
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise self._create_error(
                f"a weight is a number from 0 up, not {quote_text(self._last.text)}"
            )
        return weight

    def _parse_sequence(self, depth: int) -> Expansion:
        items: list[Expansion] = []
        while self._next.kind in ("word", "quote", "name", "(", "["):
            previous = self._last
            item = self._parse_item(depth)
            if self._next.kind == "=" and self._last.kind == "name":
                raise create_grammar_error(
                    self._origin, previous.line, 'a ";" is missing before the next rule'
                )
            if item is not None:
                items.append(self._parse_operators(item))
        if not items:
            raise self._create_unexpected_symbol_error("a word or a rule")
        return create_concatenation(items)

    def _parse_item(self, depth: int) -> Expansion | None:
        """Parse one item; return None for bare punctuation."""
        previous = self._last
        kind, text, line = self._consume_symbol()
        if kind in _CLOSERS:
            inner = self._parse_alternatives(depth + 1)
            if not self._accept_symbol(_CLOSERS[kind]):
                raise self._create_unexpected_symbol_error(
                    f'"{_CLOSERS[kind]}" for the "{kind}" of line {line}'
                )
            return inner if kind == "(" else create_choice(inner, NULL)
        if kind == "name":
            if text in _SPECIAL_RULES:
                return _SPECIAL_RULES[text]
            self._references.append(Reference(text, line))
            return self._references[-1]
        if text.lower() == "public" and self._next.kind == "name" and line > previous.line:
            self._last = previous  # report a missing ";" on the line that lacks it
        tokens: list[Expansion] = [*tokenize_phrase(text, self._origin, line)]
        return create_concatenation(tokens) if tokens else None

    def _parse_operators(self, item: Expansion) -> Expansion:
        for _ in range(_MAX_OPERATORS + 1):
            if self._accept_symbol("+"):
                item = Repeat(item)
            elif self._accept_symbol("*"):
                item = create_choice(Repeat(item), NULL)
            elif self._accept_symbol("tag"):
                if "{" in self._last.text and "\n" in self._last.text:
                    raise self._create_error('a tag is not closed with "}"')
                item = Tagged(item, self._last.text) if self._last.text else item
            else:
                return item
        raise self._create_error(f"more than {_MAX_OPERATORS} tags and operators follow one item")

    def _resolve_references(self) -> dict[str, Rule]:
        """Resolve references, which may be qualified by the grammar name or differ in case."""
        rules = dict(self._rules)
        rules_by_folded_name: dict[str, list[Expansion]] = {}
        for name, rule in self._rules.items():
            rules_by_folded_name.setdefault(name.casefold(), []).append(Reference(name, rule.line))
        rules_by_folded_name = {"null": [NULL], "void": [VOID], **rules_by_folded_name}
        grammar_name = self._grammar_name.casefold()
        for name, line in ((reference.name, reference.line) for reference in self._references):
            if name in rules:
                continue
            package, _, unqualified_name = name.rpartition(".")
            if package.casefold() not in (grammar_name, grammar_name.rpartition(".")[2]):
                unqualified_name = name
            candidates = (
                [Reference(unqualified_name, line)]
                if unqualified_name in self._rules
                else rules_by_folded_name.get(unqualified_name.casefold())
            )
            if not candidates or len(candidates) > 1:
                raise create_grammar_error(
                    self._origin, line, f"there is no rule {quote_text(name)}"
                )
            rules[name] = Rule(candidates[0], False, line)
        return rules

    def _consume_symbol(self) -> Symbol:
        self._last, self._next = self._next, next(self._symbols, self._next)
        self._consumed.append(self._last[:2])
        if len(self._consumed) > 2 * MAX_EXPANSION:
            raise self._create_error(
                f"the grammar has more than {MAX_EXPANSION:,} words and operators"
            )
        if self._last.kind in ("name", "tag") and len(self._last.text) > MAX_WORD_LENGTH:
            raise self._create_error(f"a {self._last.kind} is at most {MAX_WORD_LENGTH} characters")
        return self._last

    def _accept_symbol(self, kind: str) -> bool:
        return self._next.kind == kind and bool(self._consume_symbol())

    def _expect_symbol(self, kind: str, description: str) -> Symbol:
        if self._next.kind != kind:
            raise self._create_unexpected_symbol_error(description)
        return self._consume_symbol()

    def _create_unexpected_symbol_error(self, description: str) -> ModelError:
        kind, text, line = self._next
        actual = "the end" if kind == "end" else quote_text(text)
        if kind in ("tag", "weight"):
            actual = f"the {kind} {actual}"
        if description == '";"':
            line = self._last.line
        return create_grammar_error(self._origin, line, f"expected {description}, not {actual}")

    def _create_error(self, message: str) -> ModelError:
        return create_grammar_error(self._origin, self._last.line, message)
