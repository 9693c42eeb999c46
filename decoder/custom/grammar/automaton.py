"""Compiles a grammar to the epsilon-free weighted word automaton that the search runs."""

from collections.abc import Iterable
from typing import NamedTuple

from kiku.decoder.custom.grammar.limits import MAX_ARCS, MAX_COMPILATION_STEPS, MAX_STATES
from kiku.decoder.custom.grammar.nfa import END, START, GrammarNfa
from kiku.decoder.errors import ModelError


class Arc(NamedTuple):
    key: str
    log_weight: float
    target: int


class WordAutomaton(NamedTuple):
    """State 0 is initial. A state has one arc for each (word, weight) pair."""

    arcs: tuple[tuple[Arc, ...], ...]
    """Indexed by source state."""
    finals: frozenset[int]

    def accepts_words(self, keys: Iterable[str]) -> bool:
        states = {0}
        for key in keys:
            states = {arc.target for state in states for arc in self.arcs[state] if arc.key == key}
        return not self.finals.isdisjoint(states)


def compile_automaton(nfa: GrammarNfa, origin: str) -> WordAutomaton:
    automaton = _merge_equivalent_states(_determinize_nfa(nfa, origin))
    if not automaton.arcs[0]:
        raise ModelError(f"{origin}: the grammar allows no sentence with a word in it")
    if len(automaton.arcs) > MAX_STATES or sum(map(len, automaton.arcs)) > MAX_ARCS:
        raise _create_size_error(origin)
    return automaton


def _create_size_error(origin: str) -> ModelError:
    return ModelError(
        f"{origin}: the grammar does not compile to {MAX_STATES:,} states and {MAX_ARCS:,} arcs "
        "or fewer; make it smaller, or use a language model"
    )


def _find_coaccessible_states(nfa: GrammarNfa) -> set[int]:
    sources: list[list[int]] = [[] for _ in nfa.word_arcs]
    for nfa_state, (word_arcs, epsilon_arcs) in enumerate(
        zip(nfa.word_arcs, nfa.epsilon_arcs, strict=True)
    ):
        for word_arc in word_arcs:
            sources[word_arc.target].append(nfa_state)
        for target, _ in epsilon_arcs:
            sources[target].append(nfa_state)
    coaccessible, pending = {END}, [END]
    while pending:
        new = set(sources[pending.pop()]) - coaccessible
        coaccessible |= new
        pending += new
    return coaccessible


def _determinize_nfa(nfa: GrammarNfa, origin: str) -> WordAutomaton:
    """Apply the subset construction. The weight is part of the label, so it always terminates."""
    coaccessible = _find_coaccessible_states(nfa)
    subsets = [frozenset([START])]
    state_ids = {subsets[0]: 0}
    arcs, finals, step_count = [], set(), 0
    for state, subset in enumerate(subsets):
        closure = nfa.compute_closure(dict.fromkeys(subset, (0.0, 0)))
        if END in closure:
            finals.add(state)
        targets: dict[tuple[str, float], set[int]] = {}
        for nfa_state, (cost, _) in closure.items():
            step_count += 1 + len(nfa.word_arcs[nfa_state]) + len(nfa.epsilon_arcs[nfa_state])
            for word_arc in nfa.word_arcs[nfa_state]:
                if word_arc.target in coaccessible:
                    targets.setdefault((word_arc.key, -round(cost, 2)), set()).add(word_arc.target)
        if step_count > MAX_COMPILATION_STEPS or len(subsets) > MAX_ARCS:
            raise _create_size_error(origin)
        outgoing_arcs = []
        for (key, log_weight), nfa_states in sorted(targets.items()):
            if (next_subset := frozenset(nfa_states)) not in state_ids:
                state_ids[next_subset] = len(subsets)
                subsets.append(next_subset)
            outgoing_arcs.append(Arc(key, log_weight, state_ids[next_subset]))
        arcs.append(tuple(outgoing_arcs))
    return WordAutomaton(tuple(arcs), frozenset(finals))


def _merge_equivalent_states(automaton: WordAutomaton) -> WordAutomaton:
    """Merge equivalent states in one postorder pass. The result is minimal if it is acyclic."""
    representatives = list(range(len(automaton.arcs)))
    state_by_signature: dict[object, int] = {}
    for state in _list_states_postorder(automaton):
        outgoing_arcs = tuple(
            (key, weight, representatives[target]) for key, weight, target in automaton.arcs[state]
        )
        representatives[state] = state_by_signature.setdefault(
            (state in automaton.finals, outgoing_arcs), state
        )
    state_ids = {state: state_id for state_id, state in enumerate(dict.fromkeys(representatives))}
    return WordAutomaton(
        tuple(
            tuple(
                Arc(key, weight, state_ids[representatives[target]])
                for key, weight, target in automaton.arcs[state]
            )
            for state in state_ids
        ),
        frozenset(state_ids[representatives[state]] for state in automaton.finals),
    )


def _list_states_postorder(automaton: WordAutomaton) -> list[int]:
    order, seen, stack = [], {0}, [(0, iter(automaton.arcs[0]))]
    while stack:
        state, outgoing_arcs = stack[-1]
        if (arc := next(outgoing_arcs, None)) is None:
            order.append(state)
            stack.pop()
        elif arc.target not in seen:
            seen.add(arc.target)
            stack.append((arc.target, iter(automaton.arcs[arc.target])))
    return order
