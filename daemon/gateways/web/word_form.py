"""The page's custom vocabulary form. Its Word field takes a word or a word list line."""

import asyncio
import re
from typing import Any

from kiku.clients.requests import RemoveWords
from kiku.daemon.errors import RequestError
from kiku.daemon.streams.hot_reload import Reloader
from kiku.decoder.custom.words.entries import WordEntry, combine_entries, format_entry, parse_words
from kiku.decoder.errors import ModelError

Reply = dict[str, Any]

_ORIGIN = "words"
_LINE_PREFIX = re.compile(rf"^{_ORIGIN} line \d+: ")
# In a word list these start a boost or a comment, so they would be dropped silently.
_SYNTAX = re.compile("[:#]|//")
_QUOTE_SEPARATOR_OR_BOOST = re.compile(r'^["“]|\s[=＝]|[=＝]\s|\s:\s*[-+.\d]|\s(?:[-=]>|<-|[→⇒←])')
_ONE_WORD_MESSAGE = "write the word alone, and how it is said under “Sounds like”"
_PLAIN_WORDS_MESSAGE = (
    "under “Sounds like” write plain words, with commas between several ways to say it"
)


class WordForm:
    """Edits the stored words of all streams. Each reply is a message for the page."""

    def __init__(self, updates: Reloader) -> None:
        self._updates = updates

    async def handle_request(self, request: dict[str, Any] | None) -> Reply:
        """Return the reply. Raises RequestError only for an unknown `request`."""
        match request:
            case {"type": "add_word", "word": str(word), "sounds_like": str(sounds_like)}:
                coroutine = self._add_word(" ".join(word.split()), " ".join(sounds_like.split()))
            case {"type": "remove_word", "word": str(word)}:
                coroutine = self._remove_word(" ".join(word.split()))
            case {"type": "list_words"}:
                coroutine = self._list_words()
            case _:
                raise RequestError("bad_request", "unknown request; reload the page")
        try:
            return await coroutine
        except (RequestError, ModelError) as error:
            return {"type": "word_refused", "message": _format_form_error(str(error))}

    async def _add_word(self, word: str, sounds_like: str) -> Reply:
        entry = _parse_fields(word, sounds_like)
        await self._updates.add_word(format_entry(entry))
        return {**await self._list_words(), "type": "word_added", "word": entry.text}

    async def _remove_word(self, word: str) -> Reply:
        await self._updates.edit_words(RemoveWords(words=format_entry(_build_entry(word))))
        return {**await self._list_words(), "type": "word_removed", "word": word}

    async def _list_words(self) -> Reply:
        lines = (await self._updates.list_words(None)).words
        entries = await asyncio.to_thread(parse_words, "\n".join(lines), _ORIGIN)
        words = [{"word": entry.text, "sounds_like": entry.sounds_like} for entry in entries]
        return {"type": "words", "words": words}


def _parse_fields(word: str, sounds_like: str) -> WordEntry:
    """A bare "=" in `word` is literal if `sounds_like` is given, as for "E=mc2"."""
    is_list_line = _QUOTE_SEPARATOR_OR_BOOST.search(word) or (
        not sounds_like and re.search("[=＝]", word)
    )
    if not is_list_line:
        return _build_entry(word, sounds_like)
    try:
        [entry] = parse_words(word, _ORIGIN)
    except ModelError, ValueError:
        raise RequestError("bad_words", _ONE_WORD_MESSAGE) from None
    try:
        return combine_entries(entry, _build_entry(entry.text, sounds_like))
    except ValueError as error:
        raise RequestError("bad_words", str(error)) from None


def _build_entry(word: str, sounds_like: str = "") -> WordEntry:
    entries = parse_words(format_entry(WordEntry(word)), _ORIGIN)
    if entries and sounds_like:
        if _SYNTAX.search(sounds_like):
            raise RequestError("bad_words", _PLAIN_WORDS_MESSAGE)
        try:
            entries = parse_words(format_entry(WordEntry(word, (sounds_like,))), _ORIGIN)
        except ModelError as error:
            raise RequestError(
                "bad_words", _PLAIN_WORDS_MESSAGE if "=" in str(error) else str(error)
            ) from None
    if not entries:
        raise RequestError("bad_words", "type the word first")
    return entries[0]


def _format_form_error(message: str) -> str:
    """Remove the line number and the advice on word list syntax, which the form lacks."""
    cause, prefix_count = _LINE_PREFIX.subn("", message)
    is_unpronounceable = cause.startswith("no way to say")
    if prefix_count or is_unpronounceable:
        cause = cause.rpartition("; ")[0] or cause
    if is_unpronounceable:
        return f"{cause}; write under “Sounds like” how it is said, in plain words"
    return cause
