"""A grammar, compiled for Parakeet."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

from kiku.decoder.custom.grammar.parsing import Grammar
from kiku.decoder.custom.grammar.rules import Token
from kiku.decoder.custom.grammar.spoken_forms import create_unpronounceable_error
from kiku.decoder.errors import ModelError
from kiku.decoder.hypothesis import Word
from kiku.decoder.models.parakeet.grammar.lexicon import (
    add_number_arcs,
    collect_arcs,
    generate_spellings,
    select_filler_spellings,
)
from kiku.decoder.models.parakeet.grammar.word_graph import DecodedText, WordGraph
from kiku.decoder.models.parakeet.scorers import ScorerFactory
from kiku.decoder.search.transducer.grammar_fsa import FsaTooLargeError


class CompiledGrammar:
    """Shared by all streams that use the grammar. The constructor raises `ModelError`."""

    def __init__(
        self,
        grammar: Grammar,
        scorer_factory: ScorerFactory,
        language: str,
        user_forms: Mapping[str, Iterable[str]],
    ) -> None:
        """`user_forms` maps a word's key to additional spoken forms."""
        self.grammar = grammar
        base, arcs = scorer_factory.get_language_scorers(language), collect_arcs(grammar.automaton)
        used = {key for outgoing in arcs for key in outgoing}
        self._tokens: dict[str, Token] = grammar.nfa.first_uses
        spellings = {}
        for key, token in self._tokens.items():
            if key in used:
                other_forms = user_forms.get(key, ())
                word_spellings = generate_spellings(
                    token.text, other_forms, base.language_model, language, scorer_factory.alphabet
                )
                if not word_spellings:
                    raise create_unpronounceable_error(grammar.origin, token.line, token.text)
                spellings[key] = word_spellings
        add_number_arcs(arcs, spellings, language)
        fillers = select_filler_spellings(base.fillers, len(arcs))
        try:
            self.word_graph = WordGraph(arcs, grammar.automaton.finals, spellings, fillers)
        except FsaTooLargeError:
            problem = "said in every way, its words have too many sounds"
            raise ModelError(f"{grammar.origin}: {problem}; make the grammar smaller") from None
        self.language_scorers = base._replace(
            scorers=scorer_factory.unspaced._replace(fsa=self.word_graph.fsa)
        )
        self.unconstrained_scorers = scorer_factory.unspaced._replace(
            token_bias=base.scorers.token_bias
        )
        """The scorers of the unconstrained search, whose scores are comparable to the grammar's."""

    def format_partial(
        self, words: Sequence[Word], stable_count: int
    ) -> tuple[tuple[Word, ...], int]:
        decoded = DecodedText([word.word for word in words])
        parse = self.word_graph.parse_prefix(decoded)
        stable_parse = self.word_graph.parse_stable_prefix(
            DecodedText([word.word for word in words[:stable_count]])
        )
        if parse[: len(stable_parse)] != stable_parse:  # the last words belong to no sentence
            parse = stable_parse
        formatted = (
            word if word.filler else dataclasses.replace(word, word=self._tokens[word.word].text)
            for word in decoded.create_timed_words(parse, words)
        )
        return tuple(formatted), len(stable_parse)
