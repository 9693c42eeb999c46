"""The pronunciations of a grammar's words, and the search graph built from them."""

from collections.abc import Sequence

from kiku.decoder.custom.grammar.automaton import WordAutomaton
from kiku.decoder.custom.grammar.limits import MAX_UNITS
from kiku.decoder.custom.grammar.parsing import Grammar
from kiku.decoder.custom.grammar.spoken_forms import create_unpronounceable_error, list_token_forms
from kiku.decoder.errors import ModelError
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.search.viterbi.network import Label
from kiku.decoder.search.viterbi.search import Graph, PathWord
from kiku.decoder.search.viterbi.topology import Spelling, WordArc

Sentence = tuple[str, ...]
"""The key of each word."""
PronunciationPenalties = dict[Spelling, float]
"""The penalty of each pronunciation of a word. The default pronunciation is first."""

# So that an exact spelling beats its homophone when a grammar has both.
_HOMOPHONE_PENALTY = 0.5


class GrammarLexicon:
    def __init__(self, first_pass: FirstPass, grammar: Grammar) -> None:
        self._first_pass = first_pass
        arc_keys = [arc.key for arcs in grammar.automaton.arcs for arc in arcs]
        used_keys = set(arc_keys)
        tokens = {key: token for key, token in grammar.nfa.first_uses.items() if key in used_keys}
        self.keys = list(tokens)
        """Indexed by label."""
        self.labels = {key: label for label, key in enumerate(tokens)}
        self._texts = [Label(token.text) for token in tokens.values()]
        self._pronunciations: dict[str, PronunciationPenalties] = {}
        unit_counts: dict[str, int] = {}
        unit_count = 0
        for key in arc_keys:
            if key not in unit_counts:
                self._add_word(key, tokens[key].text, grammar.origin, tokens[key].line)
                unit_counts[key] = sum(map(len, self._pronunciations[key]))
            if (unit_count := unit_count + unit_counts[key]) > MAX_UNITS:
                problem = f"its pronunciations total more than {MAX_UNITS:,} units"
                raise ModelError(f"{grammar.origin}: {problem}; make the grammar smaller")

    def get_sentence(self, words: Sequence[PathWord]) -> Sentence:
        """Return the sentence of a path through the graph from `build_graph`."""
        return tuple(self.keys[word.label] for word in words if not word.filler)

    def get_pronunciations(self, key: str) -> PronunciationPenalties:
        return self._pronunciations[key]

    def build_graph(self, automaton: WordAutomaton) -> Graph:
        cost = self._first_pass.grammar_word_penalty
        arcs = [
            WordArc(source, target, spelling, self.labels[key], weight=log_weight - penalty - cost)
            for source, outgoing_arcs in enumerate(automaton.arcs)
            for key, log_weight, target in outgoing_arcs
            for spelling, penalty in self._pronunciations[key].items()
        ]
        final_states = sorted(automaton.finals)
        return self._first_pass.build_word_graph(
            arcs, self._texts, len(automaton.arcs), final_states
        )

    def _add_word(self, key: str, text: str, origin: str, line: int) -> None:
        forms = list_token_forms(text, self._first_pass.graph.language_model) or [key]
        self._pronunciations[key] = self._generate_pronunciations([*forms, key])
        if not self._pronunciations[key]:
            raise create_unpronounceable_error(origin, line, text)

    def _generate_pronunciations(self, forms: Sequence[str]) -> PronunciationPenalties:
        first_pass = self._first_pass
        pronunciations = {
            spelling: 0.0 for form in forms for spelling in first_pass.get_spellings(form)
        }
        if misspellings := first_pass.misspelling_model:
            for form in forms:
                for misspelling in misspellings.predict_for_grammar_word(
                    form, first_pass.graph.language_model
                ):
                    for spelling in first_pass.topology.get_spellings(misspelling):
                        pronunciations.setdefault(spelling, _HOMOPHONE_PENALTY)
        return pronunciations
