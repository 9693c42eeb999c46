"""Expands a grammar's rules into one NFA, and extracts the slots of a sentence from its path."""

import heapq
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kiku.decoder.custom.grammar.limits import (
    MAX_EXPANSION,
    MAX_NESTING,
    create_grammar_error,
    quote_text,
)
from kiku.decoder.custom.grammar.rules import (
    Choice,
    Concatenation,
    Expansion,
    Reference,
    Repeat,
    Rule,
    Tagged,
    Token,
)

START, END = 0, 1
_MAX_SLOT_DEPTH = 20  # that contain one word


class WordArc(NamedTuple):
    """An arc labelled with a word."""

    order: int
    key: str
    """The word in lower case, used for matching."""
    text: str
    slots: tuple[str, ...]
    target: int


class Match(NamedTuple):
    words: tuple[str, ...]
    """In the grammar's spelling."""
    slots: dict[str, str]
    log_weight: float


class _RuleFrame(NamedTuple):
    """A stack frame for a rule that is being expanded."""

    name: str
    entry: int
    exit: int
    slots: tuple[str, ...]
    line: int


class GrammarNfa:
    """States joined by word arcs and epsilon arcs. A sentence is a path from START to END."""

    def __init__(self, rules: Mapping[str, Rule], origin: str) -> None:
        self.word_arcs: list[list[WordArc]] = [[], []]
        self.epsilon_arcs: list[list[tuple[int, float]]] = [[], []]
        self.first_uses: dict[str, Token] = {}
        """The first occurrence of each key."""
        self._rules, self._origin = rules, origin
        self._size = 0
        public = [Reference(name, rule.line) for name, rule in rules.items() if rule.public]
        self._pending: list[tuple[Expansion, int, int, tuple[str, ...], tuple[_RuleFrame, ...]]]
        self._pending = [(reference, START, END, (), ()) for reference in reversed(public)]
        while self._pending:
            self._expand_item(*self._pending.pop())
        self._normalize_case()

    def compute_closure(
        self, costs: Mapping[int, tuple[float, int]]
    ) -> dict[int, tuple[float, int]]:
        """Return the epsilon closure: each state's minimum cost, and the rank of its source."""
        queue = sorted((cost, rank, state) for state, (cost, rank) in costs.items())
        closure: dict[int, tuple[float, int]] = {}
        while queue:
            cost, rank, state = heapq.heappop(queue)
            if state not in closure:
                closure[state] = cost, rank
                for target, log_weight in self.epsilon_arcs[state]:
                    heapq.heappush(queue, (cost - log_weight, rank, target))
        return closure

    def match_words(self, keys: Sequence[str]) -> Match | None:
        """Return the path of highest weight, or None. Ties go to each word's earliest arc."""
        paths: list[tuple[WordArc, ...]] = [()]
        closure = self.compute_closure({START: (0.0, 0)})
        for key in keys:
            matching_arcs = sorted(
                (rank, arc, cost)
                for state, (cost, rank) in closure.items()
                for arc in self.word_arcs[state]
                if arc.key == key
            )
            paths = [(*paths[rank], arc) for rank, arc, _ in matching_arcs]
            costs: dict[int, tuple[float, int]] = {}
            for rank, (_, arc, cost) in enumerate(matching_arcs):
                costs[arc.target] = min(costs.get(arc.target, (cost, rank)), (cost, rank))
            closure = self.compute_closure(costs)
        if END not in closure:
            return None
        cost, rank = closure[END]
        slots: dict[str, str] = {}
        for arc in paths[rank]:
            for slot in arc.slots:
                slots[slot] = f"{slots[slot]} {arc.text}" if slot in slots else arc.text
        return Match(tuple(arc.text for arc in paths[rank]), slots, -cost)

    def _normalize_case(self) -> None:
        """Convert an all-uppercase grammar to lower case, since its case carries no information."""
        if all(arc.text == arc.text.upper() for arcs in self.word_arcs for arc in arcs):
            self.word_arcs = [
                [word_arc._replace(text=word_arc.key) for word_arc in arcs]
                for arcs in self.word_arcs
            ]
            self.first_uses = {key: Token(key, use.line) for key, use in self.first_uses.items()}

    def _add_state(self) -> int:
        self.word_arcs.append([])
        self.epsilon_arcs.append([])
        return len(self.word_arcs) - 1

    def _expand_item(
        self,
        item: Expansion,
        source: int,
        target: int,
        slots: tuple[str, ...],
        frames: tuple[_RuleFrame, ...],
    ) -> None:
        """Add no arc into `source` or out of `target`, so that items can share both states."""
        self._size += 1
        if self._size + len(self._pending) > MAX_EXPANSION:
            message = f"written out, the rules have more than {MAX_EXPANSION:,} words and operators"
            raise create_grammar_error(self._origin, frames[0].line if frames else 1, message)
        parts: list[tuple[Expansion, int, int]] = []
        match item:
            case Token(text):
                key = text.lower()
                self.first_uses.setdefault(key, item)
                self.word_arcs[source].append(WordArc(self._size, key, text, slots, target))
            case Concatenation(()):
                self.epsilon_arcs[source].append((target, 0.0))
            case Concatenation(items):
                states = [source, *(self._add_state() for _ in items[1:]), target]
                parts = list(zip(items, states, states[1:], strict=False))
            case Choice(options):
                for option, log_weight in options:
                    parts.append((option, self._add_state() if log_weight else source, target))
                    if log_weight:
                        self.epsilon_arcs[source].append((parts[-1][1], log_weight))
            case Repeat(inner):
                first, last = self._add_state(), self._add_state()
                self.epsilon_arcs[source].append((first, 0.0))
                self.epsilon_arcs[last] += [(first, 0.0), (target, 0.0)]
                parts = [(inner, first, last)]
            case Tagged(inner, slot):
                slots = slots if slot in slots else (*slots, slot)
                if len(slots) > _MAX_SLOT_DEPTH:
                    message = f"tags are nested more than {_MAX_SLOT_DEPTH} deep"
                    raise create_grammar_error(self._origin, frames[-1].line, message)
                parts = [(inner, source, target)]
            case Reference(name):
                if not (frame := self._find_enclosing_frame(item, target, slots, frames)):
                    frame = _RuleFrame(
                        name, self._add_state(), target, slots, self._rules[name].line
                    )
                    frames = (*frames, frame)
                    parts = [(self._rules[name].body, frame.entry, target)]
                self.epsilon_arcs[source].append((frame.entry, 0.0))
        self._pending += [(*part, slots, frames) for part in reversed(parts)]

    def _find_enclosing_frame(
        self,
        reference: Reference,
        target: int,
        slots: tuple[str, ...],
        frames: tuple[_RuleFrame, ...],
    ) -> _RuleFrame | None:
        """Return the frame of a tail-recursive `reference`, which becomes a loop to its entry."""
        for frame in frames:
            if frame.name == reference.name:
                if frame.exit != target:
                    message = f"rule {quote_text(frame.name)} may use itself only as its last item"
                    raise create_grammar_error(
                        self._origin, reference.line, f'{message}; repeat with "+" or "*"'
                    )
                if frame.slots == slots:
                    return frame
        if len(frames) > MAX_NESTING:
            message = f"rules use one another more than {MAX_NESTING} deep"
            raise create_grammar_error(self._origin, reference.line, message)
        return None
