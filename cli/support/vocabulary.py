"""Accesses the stored words through the daemon if one is running, or else through their file."""

from collections.abc import Iterable
from pathlib import Path

from kiku.cli.support import options
from kiku.cli.support.terminal import print_notice
from kiku.clients import Client, ClientError
from kiku.clients.requests import (
    Added,
    AddWords,
    Done,
    ListWords,
    RemoveWords,
    Reply,
    Request,
    WordList,
)
from kiku.daemon.words import vocabulary
from kiku.daemon.words.word_store import WordStore
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.pronunciations import (
    Pronunciations,
    parse_pronunciations,
    serialize_pronunciations,
)
from kiku.decoder.custom.words.entries import WordEntry, format_entry, parse_words
from kiku.decoder.errors import ModelError
from kiku.decoder.options import DEFAULT_PROFILE


class WordStoreClient:
    """`model` checks that new words are pronounceable when no daemon is running."""

    def __init__(
        self,
        connect: str | None = None,
        key: Path | None = None,
        server_key: str | None = None,
        *,
        model: str | None = None,
    ) -> None:
        self._client = Client(connect, key_file=key, server_key=server_key)
        self._is_remote = connect is not None
        self._model = model

    def add_words(
        self,
        words: Iterable[WordEntry] = (),
        pronunciations: Pronunciations | None = None,
        stream: str | None = None,
        *,
        keep_existing: bool = False,
    ) -> list[str]:
        """Store the entries, and return an error message for each unpronounceable word."""
        pronunciations_json = serialize_pronunciations(pronunciations) if pronunciations else None
        request = AddWords(
            words=_format_entries(words),
            pronunciations=pronunciations_json,
            stream=stream,
            replace=not keep_existing,
        )
        if reply := self._send_request(request, Added):
            return list(reply.unsayable)
        with WordStore().edit_words() as stored:
            added = vocabulary.add_words(stored, request)
        return (
            self._check_pronounceable(
                added, vocabulary.get_stored_customization(stored, stream or "")
            )
            if added
            else []
        )

    def remove_words(
        self, words: Iterable[WordEntry] | None, stream: str | None = None, *, accent: bool = False
    ) -> None:
        """Remove `words`, or all words if it is None."""
        request = RemoveWords(
            words=_format_entries(words or ()), all=words is None, accent=accent, stream=stream
        )
        if not self._send_request(request, Done):
            with WordStore().edit_words() as stored:
                vocabulary.remove_words(stored, request)

    def list_words(self, stream: str | None = None) -> WordList:
        reply = self._send_request(ListWords(stream=stream), WordList)
        return reply or vocabulary.list_words(WordStore().read_words(), stream)

    def read_customization(self, stream: str | None = None) -> Customization:
        word_list = self.list_words(stream)
        words = parse_words("\n".join(word_list.words), "words")
        return Customization(
            words=words, pronunciations=parse_stored_pronunciations(word_list) or None
        )

    def _send_request[R: Reply](self, request: Request, reply_type: type[R]) -> R | None:
        """Return the daemon's reply, or None if no local daemon is running."""
        try:
            return self._client._request_when_ready(request, reply_type)
        except ClientError as error:
            if error.code != "no_daemon" or self._is_remote:
                raise
            return None

    def _check_pronounceable(
        self, added: tuple[WordEntry, ...], customization: Customization
    ) -> list[str]:
        try:
            profile = None if self._model else _find_cached_profile()
            models = options.load_engine(profile, self._model).get_models(customization)
        except ModelError as error:
            print_notice(f"the words are stored, but not checked: {error}")
            return []
        return list(vocabulary.explain_unpronounceable(models, added))


def _find_cached_profile() -> str:
    """Return a profile whose models are cached, so that adding a word starts no download."""
    from kiku.decoder.models.catalog import list_missing_models

    for profile in (DEFAULT_PROFILE, "fast"):
        if not list_missing_models(profile):
            return profile
    raise ModelError("no model has been fetched yet")


def parse_stored_pronunciations(word_list: WordList) -> Pronunciations:
    if word_list.pronunciations is None:
        return Pronunciations()
    return parse_pronunciations(word_list.pronunciations, "the stored pronunciations")


def _format_entries(words: Iterable[WordEntry]) -> str:
    return "\n".join(map(format_entry, words))
