"""Converts a path's tokens to words, finds their times, and marks fillers."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.hypothesis import Word
from kiku.decoder.models.parakeet.loaded_network import Parakeet
from kiku.decoder.models.parakeet.network.subsampling import MELS_PER_FRAME
from kiku.decoder.search.transducer.characters import normalize_text
from kiku.decoder.text.punctuation import is_sentence_end

Levels = NDArray[np.float32]
"""In dB, for each mel frame."""

_OPENING_MARKS, _SENTENCE_ENDS = ("¿", "¡"), (".", "?", "!")
_CLOSING = re.compile(r"[.,?!:]*$")
_ALWAYS_CAPITAL = re.compile(r"I('\w+)?\W*")
_MAX_TOKEN_MELS = 60
_MIN_PAUSE_MELS = 10  # a shorter dip may be the closure of a stop
_DYNAMIC_RANGE_DB, _ABOVE_FLOOR_DB = 32.0, 5.0
_FLOOR_QUANTILE = 0.05


class PathWord(NamedTuple):
    text: str
    """Includes its punctuation."""
    first_token: int
    """Its index in the path.

    The first word's is 0, unless sentence-final punctuation precedes it.
    """
    frame: int
    last_frame: int
    """The frame of its last token that has letters."""
    log_probs: tuple[float, ...]
    """Of the tokens that have letters."""

    @property
    def key(self) -> str:
        return normalize_text(self.text).strip()


def detokenize_words(network: Parakeet, tokens: NDArray[Any]) -> list[PathWord]:
    words: list[PathWord] = []
    # The index of the space or opening mark before the next word.
    gap_index: int | None = 0
    opening = ""
    for index, (_, token, frame, _, log_prob) in enumerate(tokens.tolist()):
        text = network.vocabulary[token]
        if text.startswith(" ") and gap_index is None:
            gap_index = index
        # A dash, not a minus sign.
        if text.startswith(" ") and opening == "-" and words:
            words[-1], opening = words[-1]._replace(text=f"{words[-1].text}\N{NO-BREAK SPACE}-"), ""
        text = text.strip()
        if not normalize_text(text).strip(" '") and (gap_index is not None or text != "'"):
            if gap_index is not None and text in ("", "-", "'", *_OPENING_MARKS):
                opening += text
            elif words:  # The model may emit a space before a period.
                words[-1], gap_index = words[-1]._replace(text=words[-1].text + text), None
            elif text in _SENTENCE_ENDS:
                gap_index = index + 1
        elif gap_index is not None:
            start = frame if opening else int(tokens["frame"][gap_index])
            words.append(PathWord(opening + text, gap_index, start, frame, (log_prob,)))
            gap_index, opening = None, ""
        else:
            last = words[-1]
            words[-1] = last._replace(
                text=last.text + text, last_frame=frame, log_probs=(*last.log_probs, log_prob)
            )
    return words


def capitalize_word(word: Word) -> Word:
    text = word.word
    return dataclasses.replace(word, word=text[0].upper() + text[1:]) if text.islower() else word


def decapitalize_word(word: Word) -> Word:
    is_plain = word.word[1:] == word.word[1:].lower() and not _ALWAYS_CAPITAL.fullmatch(word.word)
    return dataclasses.replace(word, word=word.word.lower()) if is_plain else word


def remove_sentence_end(word: Word) -> Word:
    text = word.word
    return dataclasses.replace(word, word=text.rstrip(".?!")) if is_sentence_end(text) else word


def _skip_leading_pauses(
    edges: list[int],
    has_sound: NDArray[np.bool_],
    frame_lengths: NDArray[np.intp],
    words: Sequence[PathWord],
) -> None:
    """Move each word that starts in a compressed pause to the next sound, and the following word
    one frame past that. A token can lead its sound by a few frames, which are long there."""
    for index, word in enumerate(words):
        if (frame_lengths[word.frame : word.frame + 1] > 2 * MELS_PER_FRAME).any():
            delay = int(has_sound[edges[index] :][: 2 * _MAX_TOKEN_MELS].argmax())
            limit = edges[min(index + 2, len(words))] - 1
            edges[index] = max(min(edges[index] + delay, limit - 1), edges[index])
            edges[index + 1] = max(edges[index + 1], min(edges[index] + MELS_PER_FRAME, limit))


def find_word_spans(
    words: Sequence[PathWord], levels: Levels, frame_starts: NDArray[np.intp]
) -> list[tuple[int, int]]:
    """Return each word's range in `levels`, where each encoder frame starts at `frame_starts`.

    A token marks only a start, so `levels` give the ends.
    """
    if not words:
        return []
    floor = float(np.quantile(levels, _FLOOR_QUANTILE))
    # Leaves each word at least one frame.
    max_starts = range(len(levels) - len(words), len(levels))
    edges = [
        max(min(frame_starts[w.frame], max_start), 0)
        for w, max_start in zip(words, max_starts, strict=True)
    ]
    edges.append(len(levels))
    _skip_leading_pauses(edges, levels > floor + _ABOVE_FLOOR_DB, np.diff(frame_starts), words)
    spans, previous_end = [], 0
    for word, start, next_start in zip(words, edges, edges[1:], strict=False):
        start = max(start, previous_end)
        last = max(min(frame_starts[word.last_frame], next_start - 1), start)
        word_levels = levels[start : min(next_start, last + _MAX_TOKEN_MELS)]
        end = start + 1
        if len(word_levels):
            peak = float(word_levels.max())
            threshold = min(
                max(peak - _DYNAMIC_RANGE_DB, floor + _ABOVE_FLOOR_DB), peak - _ABOVE_FLOOR_DB
            )
            active = start + np.flatnonzero(word_levels > threshold)
            pauses = (np.diff(active) > _MIN_PAUSE_MELS) & (active[:-1] >= last)
            start, end = active[0], active[pauses.argmax() if pauses.any() else -1] + 1
            end = (
                next_start
                if next_start - end < _MIN_PAUSE_MELS and next_start < len(levels)
                else end
            )
        spans.append((int(min(start, len(levels) - 1)), int(min(end, len(levels)))))
        previous_end = end
    return spans


def count_before_filler_prefix(words: Sequence[Word], fillers: Mapping[str, str]) -> int:
    """Return the number of words before a possible filler prefix: "you" may become "you know"."""
    keys = [_CLOSING.sub("", word.word).lower() for word in words]
    tails = (" ".join(keys[start:]) + " " for start in range(len(keys)))
    is_open = (any(form.startswith(tail) for form in fillers) for tail in tails)
    return next(itertools.compress(itertools.count(), is_open), len(words))


def mark_fillers(
    words: Sequence[Word], fillers: Mapping[str, str], *, may_change_earlier: bool = True
) -> tuple[Word, ...]:
    """Mark the fillers, moving a filler's capital to the next word and its period to the
    previous one."""
    marked = list(words)
    keys = [_CLOSING.sub("", word.word).lower() for word in words]
    max_length = max((len(form.split()) for form in fillers), default=0)
    start, last_spoken, needs_capital = 0, None, False
    while start < len(words):
        ends = range(min(start + max_length, len(words)), start, -1)
        end = next((end for end in ends if " ".join(keys[start:end]) in fillers), None)
        if end is None:
            marked[start] = capitalize_word(words[start]) if needs_capital else words[start]
            start, last_spoken, needs_capital = start + 1, start, False
            continue
        needs_capital |= words[start].word[0].isupper()
        closing = words[end - 1].word
        if may_change_earlier and is_sentence_end(closing) and last_spoken is not None:
            before = marked[last_spoken]
            if not is_sentence_end(before.word):
                text = before.word.removesuffix(",") + closing[-1]
                marked[last_spoken] = dataclasses.replace(before, word=text)
        for index in range(start, end):
            spelling = fillers[keys[index]] if end == start + 1 else keys[index]
            marked[index] = dataclasses.replace(words[index], word=spelling, filler=True)
        start = end
    return tuple(marked)
