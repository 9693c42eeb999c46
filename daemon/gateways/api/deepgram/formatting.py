"""Deepgram's options that rewrite a transcript's words. They apply to the client's copy only."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from kiku.clients.messages import FinalEvent, TranscriptEvent, Word
from kiku.clients.transcripts import split_turns
from kiku.daemon.gateways.api.deepgram.dictation import apply_dictation
from kiku.daemon.gateways.api.errors import ParameterError
from kiku.daemon.gateways.api.parameters import Parameters
from kiku.daemon.gateways.api.text_formatting import get_words
from kiku.daemon.outputs.corrections import Correction, correct_words
from kiku.decoder import hypothesis
from kiku.decoder.text.itn import abbreviate_units, write_numerals
from kiku.decoder.text.languages import ENGLISH

_MAX_REPLACEMENTS = 1000
_REMOVED = "\N{OBJECT REPLACEMENT CHARACTER}"
"""Stands for an empty replacement until `_delete_removed_terms`."""
_REMOVED_TERM = re.compile(rf"{_REMOVED}(?:-|['’]s\b)?|-{_REMOVED}")
_SENTENCE_END = re.compile(r"[.?!。？！]+")

type _Rewrite = Callable[[Sequence[hypothesis.Word], str], Sequence[hypothesis.Word]]


@dataclass(kw_only=True)
class Formatting:
    has_fillers: bool
    has_numerals: bool
    """A `Configure` message can change it."""
    has_measurements: bool
    has_dictation: bool
    masks_profanity: bool
    replacements: Sequence[Correction]

    def format_words(
        self, transcript: TranscriptEvent, stream_language: str | None = None
    ) -> list[Word]:
        """`stream_language` applies to a transcript with no language, such as a partial."""
        known_language = transcript.language if isinstance(transcript, FinalEvent) else None
        language = known_language or stream_language or ENGLISH
        words = get_words(transcript, fillers=self.has_fillers)
        if self.has_measurements:
            words = _rewrite_turns(words, abbreviate_units, language)
        if self.has_numerals:
            words = _rewrite_turns(words, write_numerals, language)
        if self.replacements:
            words = _delete_removed_terms(correct_words(tuple(words), self.replacements))
        # After the other rewrites, which do not preserve a line break inside a word.
        if self.has_dictation and language == ENGLISH:
            words = apply_dictation(words)
        if self.masks_profanity:
            mask_text = functools.partial(_load_profanity_pattern(known_language).sub, "****")
            words = [dataclasses.replace(word, word=mask_text(word.word)) for word in words]
        return words


def pop_formatting(parameters: Parameters) -> Formatting:
    pairs = [each.partition(":")[::2] for each in parameters.pop_strings("replace")]
    if len(pairs) > _MAX_REPLACEMENTS or not all(term.strip() for term, _ in pairs):
        raise ParameterError("replace", f"takes up to {_MAX_REPLACEMENTS} of TERM:REPLACEMENT")
    return Formatting(
        has_fillers=parameters.pop_flag("filler_words"),
        has_numerals=parameters.pop_flag("numerals"),
        has_measurements=parameters.pop_flag("measurements"),
        has_dictation=parameters.pop_flag("dictation"),
        masks_profanity=parameters.pop_flag("profanity_filter"),
        replacements=[Correction.create(term, text.strip() or _REMOVED) for term, text in pairs],
    )


def _delete_removed_terms(words: Sequence[Word]) -> list[Word]:
    """Keep the rest of a compound word, and move a sentence's final mark to the previous word."""
    kept: list[Word] = []
    for word in words:
        text = _REMOVED_TERM.sub("", word.word)
        if text == word.word or any(map(str.isalnum, text)):
            kept.append(dataclasses.replace(word, word=text))
        elif kept and (mark := _SENTENCE_END.search(text)):
            previous = kept[-1].word.rstrip(",;:")
            if not _SENTENCE_END.fullmatch(previous[-1:]):
                kept[-1] = dataclasses.replace(kept[-1], word=previous + mark[0])
    return kept


def _rewrite_turns(words: Sequence[Word], rewrite: _Rewrite, language: str) -> list[Word]:
    """Apply an ITN stage to each speaker's turn, so that no value spans two speakers."""
    return [
        dataclasses.replace(Word(**dataclasses.asdict(word)), speaker=turn[0].speaker)
        for turn in split_turns(words)
        for word in rewrite([hypothesis.Word(**dataclasses.asdict(w)) for w in turn], language)
    ]


@functools.cache
def _load_profanity_pattern(language: str | None) -> re.Pattern[str]:
    """If `language` is None, the pattern has the words of every language."""
    lines = Path(__file__).with_name("profanity.txt").read_text("utf-8").splitlines()
    rows = (line.split() for line in lines if not line.startswith("#"))
    alternatives = "|".join(
        pattern for pattern, *codes in rows if not codes or language in (None, *codes)
    )
    return re.compile(rf"\b(?:{alternatives})\b", re.IGNORECASE)
