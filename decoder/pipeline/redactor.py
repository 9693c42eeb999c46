"""Replaces sensitive numbers in every field of one stream's results."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from kiku.decoder.hypothesis import Alternative, Hypothesis, Word, join_words
from kiku.decoder.pipeline.diarization import EmbeddedHypothesis
from kiku.decoder.pipeline.speaker_clustering import WordEmbeddings
from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.letters import CLOSING_MARKS, OPENING_MARKS
from kiku.decoder.text.redaction.detection import (
    CONTEXT_TIMEOUT_S,
    PLACEHOLDER,
    SENSITIVE_CONTEXT,
    Context,
    find_sensitive_words,
)


class Redactor:
    """It takes finals in order. Partials may overtake them, and so get a sensitive context."""

    def __init__(self, kinds: Iterable[str]) -> None:
        self.kinds = set(kinds)
        self._language = ENGLISH
        self._context = Context()
        self._last_word_end_s = 0.0
        self._stable_flags: dict[int, list[bool]] = {}
        """For each open utterance: whether each of its stable words is redacted."""

    def inherit_context(self, previous: Redactor) -> None:
        """Continue after the last final of `previous`, whose stream this one replaces."""
        self._language, self._context = previous._language, previous._context

    def redact_result(
        self, result: Hypothesis, embeddings: WordEmbeddings | None
    ) -> EmbeddedHypothesis:
        if not self.kinds:
            return result, embeddings
        if result.final:
            return self._redact_final(result, embeddings)
        return self._redact_partial(result), None

    def _redact_partial(self, partial: Hypothesis) -> Hypothesis:
        language = partial.language or self._language
        flags, _ = find_sensitive_words(
            partial.words, self.kinds, language, SENSITIVE_CONTEXT, is_complete=False
        )
        stable_flags = self._stable_flags.get(partial.utterance, [])[: len(flags)]
        flags[: len(stable_flags)] = stable_flags
        self._stable_flags[partial.utterance] = flags[: partial.stable]
        words, spans = _replace_words(partial.words, flags)
        # A placeholder at the end of the stable words may still absorb the next one.
        stable = sum(span.stop + flags[span.start] <= partial.stable for span in spans)
        return dataclasses.replace(partial, words=words, stable=stable)

    def _redact_final(
        self, final: Hypothesis, embeddings: WordEmbeddings | None
    ) -> EmbeddedHypothesis:
        self._stable_flags.pop(final.utterance, None)
        self._language = final.language or self._language
        start_s = final.words[0].start if final.words else final.audio_time
        has_expired = start_s - self._last_word_end_s > CONTEXT_TIMEOUT_S
        context = Context() if has_expired else self._context
        self._last_word_end_s = final.words[-1].end if final.words else final.audio_time
        # Enrolled commands may be the digits, with no model to give words.
        flags, self._context = find_sensitive_words(
            final.words or _split_words(final.command or ""), self.kinds, self._language, context
        )
        words, spans = _replace_words(final.words, flags)
        redacted = dataclasses.replace(final, words=words, is_value_private=True)
        if any(flags):
            context = SENSITIVE_CONTEXT
            redacted = dataclasses.replace(
                redacted,
                slots={tag: self._redact_text(text, context) for tag, text in final.slots.items()},
                command=final.command and self._redact_text(final.command, context),
            )
            if embeddings:
                rows = [embeddings.embeddings[span].mean(axis=0) for span in spans]
                embeddings = WordEmbeddings(words, np.array(rows))
        confidences: defaultdict[str, float] = defaultdict(float)
        for rank, alternative in enumerate(final.alternatives):
            text = self._redact_text(alternative.text, context) if rank else redacted.text
            confidences[text] += alternative.confidence
        alternatives = tuple(itertools.starmap(Alternative, confidences.items()))
        return dataclasses.replace(redacted, alternatives=alternatives), embeddings

    def _redact_text(self, text: str, context: Context) -> str:
        words = _split_words(text)
        flags, _ = find_sensitive_words(words, self.kinds, self._language, context)
        return join_words(_replace_words(words, flags)[0])


def _split_words(text: str) -> list[Word]:
    return [Word(part, 0.0, 0.0, 1.0) for part in text.split()]


def _replace_words(
    words: Sequence[Word], flags: Sequence[bool]
) -> tuple[tuple[Word, ...], list[slice]]:
    """Return `words` with a placeholder for each speaker's run of flagged ones, and their spans."""
    replaced, spans = [], []
    start = 0
    for index, word in enumerate(words):
        end = index + 1
        if flags[index] and end < len(words) and flags[end] and words[end].speaker == word.speaker:
            continue
        replaced.append(_create_placeholder(words[start:end]) if flags[index] else word)
        spans.append(slice(start, end))
        start = end
    return tuple(replaced), spans


def _create_placeholder(words: Sequence[Word]) -> Word:
    first, last = words[0].word, words[-1].word
    opening = first.removesuffix(first.lstrip(OPENING_MARKS))
    closing = last.removeprefix(last.rstrip(CLOSING_MARKS))
    return dataclasses.replace(
        words[0],
        word=f"{opening}{PLACEHOLDER}{closing}",
        end=words[-1].end,
        confidence=min(word.confidence for word in words),
        filler=False,
    )
