"""A text as one array of word IDs."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.ngrams import SENTENCE_END, SENTENCE_START, UNKNOWN_WORD
from kiku.training.ngrams.keys import MAX_WORDS

MARKERS = (UNKNOWN_WORD, SENTENCE_START, SENTENCE_END)
START, END = 1, 2


@dataclass(frozen=True)
class Text:
    words: list[str]
    """`MARKERS` come first."""
    tokens: NDArray[np.int32]
    """Each sentence lies between `START` and `END`."""

    @classmethod
    def from_sentences(cls, sentences: Iterable[Sequence[str]]) -> Text:
        """Empty sentences are skipped. Raises `ModelError`."""
        word_ids: defaultdict[str, int] = defaultdict(lambda: len(word_ids))
        word_ids.update((marker, word_id) for word_id, marker in enumerate(MARKERS))
        tokens = array("i")
        sentence_count = 0
        for sentence in filter(None, sentences):
            tokens.append(START)
            tokens.extend(map(word_ids.__getitem__, sentence))
            tokens.append(END)
            sentence_count += 1
        if not sentence_count:
            raise ModelError("the text has no words to build a language model from")
        # The other half is reserved for a general model's words.
        if len(word_ids) > MAX_WORDS // 2:
            raise ModelError(f"the text has more than {MAX_WORDS // 2:,} different words")
        text = cls(list(word_ids), np.frombuffer(tokens, np.int32))
        if np.count_nonzero((text.tokens == START) | (text.tokens == END)) != 2 * sentence_count:
            raise ModelError(f"{SENTENCE_START} and {SENTENCE_END} cannot be words of the text")
        return text

    @property
    def sentence_count(self) -> int:
        return int(np.count_nonzero(self.tokens == START))

    @property
    def word_count(self) -> int:
        return len(self.tokens) - 2 * self.sentence_count

    def select_sentences(self, kept: NDArray[np.bool_]) -> Text:
        """Return the sentences where `kept` is true, with a vocabulary of only their words."""
        lengths = np.diff(np.flatnonzero(self.tokens == START), append=len(self.tokens))
        tokens = self.tokens[np.repeat(kept, lengths)]
        used = np.arange(len(self.words)) < len(MARKERS)
        used[tokens] = True
        words = [self.words[word_id] for word_id in np.flatnonzero(used).tolist()]
        return Text(words, (np.cumsum(used, dtype=np.int32) - 1)[tokens])

    def count_oov_words(self, vocabulary: Iterable[str]) -> dict[str, int]:
        """Return the words that `vocabulary` lacks, with their counts, most frequent first."""
        known = {*vocabulary, *MARKERS}
        counts = np.bincount(self.tokens, minlength=len(self.words)).tolist()
        missing = [pair for pair in zip(self.words, counts, strict=True) if pair[0] not in known]
        return dict(sorted(missing, key=lambda pair: -pair[1]))
