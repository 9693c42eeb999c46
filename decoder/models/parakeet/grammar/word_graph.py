"""A word graph: the FSA that constrains the search, and the parser from characters back to
words."""

import bisect
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.parakeet.grammar.lexicon import Arcs
from kiku.decoder.search.transducer.characters import normalize_unspaced
from kiku.decoder.search.transducer.grammar_fsa import build_grammar_fsa

_MAX_FSA_STEPS = 1_500_000
_DECIMAL = re.compile(r"\d[.,](?!\d{3}\b)\d")
_OUTER_PUNCTUATION = ".,?!:;¿¡"
_OTHER_SPELLING_COST, _SPLIT_WORD_COST, _FILLER_COST = 1, 2, 2  # costs that rank ambiguous parses


class ParsedWord(NamedTuple):
    key: str
    """A word's key, or a filler as `verbatim` shows it."""
    start: float
    """An offset into `DecodedText.letters`, as is `end`."""
    end: float
    is_filler: bool = False


Parse = tuple[ParsedWord, ...]


class DecodedText:
    """The words that the model emitted, and their concatenated letters."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words
        spelled = [normalize_unspaced(word) for word in words]
        self.letters = "".join(spelled)
        self.edges = list(itertools.accumulate(map(len, spelled), initial=0))

    def find_covering_words(self, start: float, end: float) -> slice:
        """Return the words that contain the letters from `start` to `end`."""
        first = bisect.bisect_right(self.edges, start) - 1
        return slice(first, bisect.bisect_left(self.edges, end))

    def compute_cost(self, key: str, start: int, end: int) -> int | None:
        """Return the cost of parsing these letters as `key`.

        A different number gives None: "1.5" is not 15.
        """
        words = self.find_covering_words(start, end)
        starts, ends = self.edges[words.start] == start, self.edges[words.stop] == end
        text = " ".join(self._words[words]).lower().strip(_OUTER_PUNCTUATION)
        if self.letters[start].isdigit():
            if key.startswith(("-", "−")) != (starts and text.startswith("-")):
                return None
            is_decimal = starts and ends and bool(_DECIMAL.search(text))
            if ":" not in key and is_decimal != bool(_DECIMAL.search(key)):
                return None
        return _OTHER_SPELLING_COST * (text != key) + _SPLIT_WORD_COST * (not ends)

    def create_timed_words(self, parse: Parse, words: Sequence[Word]) -> list[Word]:
        """Return the keys of `parse`, with the times and confidences of `words`, this text's
        words."""
        timed = []
        for key, start, end, is_filler in parse:
            covering = self.find_covering_words(start, end)
            times = (
                self._interpolate_time(words, covering.start, start),
                self._interpolate_time(words, covering.stop - 1, end),
            )
            timed.append(Word(key, *times, min(w.confidence for w in words[covering]), is_filler))
        return timed

    def _interpolate_time(self, words: Sequence[Word], index: int, letter: float) -> float:
        fraction = (letter - self.edges[index]) / (self.edges[index + 1] - self.edges[index])
        return round(words[index].start + fraction * (words[index].end - words[index].start), 3)


class WordGraph:
    """The constructor raises `FsaTooLargeError`."""

    def __init__(
        self,
        arcs: Arcs,
        finals: Collection[int],
        spellings: Mapping[str, Sequence[str]],
        fillers: Mapping[str, str],
    ) -> None:
        self._arcs, self._finals, self._fillers = arcs, finals, fillers
        self._keys: dict[str, list[str]] = {letters: [] for letters in fillers}
        for key, key_spellings in spellings.items():
            for letters in key_spellings:
                self._keys.setdefault(letters, []).append(key)
        self._sorted_spellings = sorted(self._keys)

        def iter_outgoing_arcs(state: int) -> Iterator[tuple[str, int]]:
            yield from ((letters, state) for letters in fillers)
            for key, targets in arcs[state].items():
                yield from itertools.product(spellings[key], targets)

        self.fsa = build_grammar_fsa(
            [*map(iter_outgoing_arcs, range(len(arcs)))], finals, _MAX_FSA_STEPS
        )

    def parse_sentence(self, decoded: DecodedText) -> Parse | None:
        """Return the best parse of `decoded` as a complete sentence, or None."""
        ends = self._build_chart(decoded)[-1]
        parses = [ends[state] for state in ends if state in self._finals]
        return min(parses)[1] if parses else None

    def parse_prefix(self, decoded: DecodedText) -> Parse:
        """Return the best parse of `decoded` as a sentence prefix, without a truncated last
        word."""
        return min(next(filter(None, reversed(self._build_chart(decoded)))).values())[1]

    def parse_stable_prefix(self, decoded: DecodedText) -> Parse:
        """Return the part of `parse_prefix` that no later words can change."""
        open_parses = [
            parse
            for start, reached in enumerate(self._build_chart(decoded))
            for state, (_, parse) in reached.items()
            if self._can_continue(state, decoded.letters[start:])
        ]
        columns = zip(*open_parses, strict=False)
        agreed = itertools.takewhile(lambda parsed: len(set(parsed)) == 1, columns)
        return tuple(parsed[0] for parsed in agreed)

    def _build_chart(self, decoded: DecodedText) -> list[dict[int, tuple[int, Parse]]]:
        """Return, for each letter offset and each state, the lowest cost and its parse."""
        letters = decoded.letters
        reached: list[dict[int, tuple[int, Parse]]] = [{} for _ in range(len(letters) + 1)]
        reached[0][0] = 0, ()
        for start, entries in enumerate(reached):
            for end in range(start + 1, len(letters) + 1) if entries else ():
                for state, (cost, parse) in entries.items():
                    for target, added_cost, parsed in self._generate_transitions(
                        decoded, state, start, end
                    ):
                        if (
                            target not in reached[end]
                            or cost + added_cost < reached[end][target][0]
                        ):
                            reached[end][target] = cost + added_cost, parse + parsed
                if next(self._find_extensions(letters[start:end]), None) is None:
                    break
        return reached

    def _generate_transitions(
        self, decoded: DecodedText, state: int, start: int, end: int
    ) -> Iterator[tuple[int, int, Parse]]:
        letters = decoded.letters[start:end]
        for key in self._keys.get(letters, ()):
            targets = self._arcs[state].get(key)
            if targets and (cost := decoded.compute_cost(key, start, end)) is not None:
                words = key.split()
                edges = [start + (end - start) * n / len(words) for n in range(len(words) + 1)]
                parsed = tuple(map(ParsedWord, words, edges, edges[1:], strict=False))
                yield from ((target, cost, parsed) for target in targets)
        if verbatim := self._fillers.get(letters):
            yield state, _FILLER_COST, (ParsedWord(verbatim, start, end, is_filler=True),)

    def _can_continue(self, state: int, letters: str) -> bool:
        return not letters or any(
            each in self._fillers or any(key in self._arcs[state] for key in self._keys[each])
            for each in self._find_extensions(letters)
        )

    def _find_extensions(self, letters: str) -> Iterator[str]:
        """Yield the longer spellings that start with `letters`."""
        for index in range(
            bisect.bisect_right(self._sorted_spellings, letters), len(self._sorted_spellings)
        ):
            if not self._sorted_spellings[index].startswith(letters):
                return
            yield self._sorted_spellings[index]
