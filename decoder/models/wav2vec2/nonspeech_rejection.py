"""Non-speech rejection. wav2vec2 emits one or two short words for cries, animals and clatter."""

from collections.abc import Sequence

from kiku.decoder.hypothesis import Word

# The acoustic model decodes any cry as one of these, with high confidence.
_INTERJECTIONS = frozenset(("ah", "eh", "ha", "huh", "oh", "ooh", "ow", "uh", "wow"))
_LONG_WORD_S, _LONG_LETTER_S = 0.8, 0.2  # a siren or a howl decodes as one long word
_MIN_CONFIDENCE = 0.2
_MIN_EXPECTED_LETTERS = 0.9


def is_speech(words: Sequence[Word]) -> bool:
    content_words = [word for word in words if not word.filler and not _is_possible_nonspeech(word)]
    max_confidence = max((word.confidence for word in content_words), default=0.0)
    expected_letters = sum(word.confidence * max(len(word.word), 2) for word in content_words)
    return max_confidence >= _MIN_CONFIDENCE and expected_letters >= _MIN_EXPECTED_LETTERS


def _is_possible_nonspeech(word: Word) -> bool:
    is_too_long = word.end - word.start > max(_LONG_WORD_S, _LONG_LETTER_S * len(word.word))
    return word.word in _INTERJECTIONS or (is_too_long and word.confidence < 0.5)
