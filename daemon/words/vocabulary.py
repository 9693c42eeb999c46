"""Applies word requests to the stored words, with or without a daemon, and merges scopes."""

import dataclasses
from typing import TYPE_CHECKING

from kiku.clients.limits import check_stream_name
from kiku.daemon.words.word_store import ALL_STREAMS, StoredWords
from kiku.decoder.custom.customization import Customization
from kiku.decoder.custom.pronunciations import (
    Pronunciations,
    merge_pronunciations,
    normalize_word_key,
    parse_pronunciations,
    remove_pronunciations,
    serialize_pronunciations,
)
from kiku.decoder.custom.words.entries import (
    MAX_ENTRIES,
    WordEntry,
    combine_entries,
    format_entry,
    merge_entries,
    parse_words,
)
from kiku.decoder.errors import ModelError

if TYPE_CHECKING:
    from kiku.clients.requests import AddWords, RemoveWords, WordList
    from kiku.decoder.pipeline.model_set import ModelSet

MAX_STREAMS_WITH_WORDS = 1000
EMPTY_CUSTOMIZATION = Customization()


def merge_customizations(*layers: Customization) -> Customization:
    """Merge `layers`. Words and pronunciations accumulate; in a conflict the later layer wins."""
    result = EMPTY_CUSTOMIZATION
    for layer in layers:
        result = Customization(
            words=merge_entries(result.words, layer.words),
            pronunciations=merge_pronunciations(result.pronunciations, layer.pronunciations)
            or None,
            grammar=result.grammar if layer.grammar is None else layer.grammar,
            commands=result.commands if layer.commands is None else layer.commands,
            language=layer.language or result.language,
            expect=layer.expect or result.expect,
        )
    return result


def get_stored_customization(stored: StoredWords, stream: str) -> Customization:
    return merge_customizations(
        *(stored.get(name, EMPTY_CUSTOMIZATION) for name in dict.fromkeys((ALL_STREAMS, stream)))
    )


def explain_unpronounceable(models: ModelSet, words: tuple[WordEntry, ...]) -> tuple[str, ...]:
    reasons = models.speech.unpronounceable_messages
    return tuple(reasons[entry.key] for entry in words if entry.key in reasons)


def get_scope(stream: str | None) -> str:
    if stream is None:
        return ALL_STREAMS
    try:
        check_stream_name(stream)
    except ValueError as error:
        raise ModelError(str(error)) from None
    return stream


def add_words(stored: StoredWords, request: AddWords) -> tuple[WordEntry, ...]:
    """Add the request's words to `stored`, and return them. Raises ModelError."""
    scope = get_scope(request.stream)
    old, new = (
        stored.get(scope, EMPTY_CUSTOMIZATION),
        Customization(words=parse_words(request.words, "words")),
    )
    requested = new.words
    if not request.replace:
        known = {entry.key for entry in get_stored_customization(stored, scope).words}
        new = Customization(words=tuple(entry for entry in requested if entry.key not in known))
    if request.pronunciations is not None:
        learned = parse_pronunciations(request.pronunciations, "pronunciations")
        new = dataclasses.replace(new, pronunciations=learned)
    _set_scope(stored, scope, updated := merge_customizations(old, new))
    if len(updated.words) > MAX_ENTRIES:
        raise ModelError(f"a list holds at most {MAX_ENTRIES:,} words; remove some")
    if len(stored.keys() - {ALL_STREAMS}) > MAX_STREAMS_WITH_WORDS:
        raise ModelError(f"at most {MAX_STREAMS_WITH_WORDS:,} streams can have stored words")
    return requested


def merge_stored_forms(stored: StoredWords, lines: str) -> str:
    """Return `lines`, with the spoken forms and boost that each word has stored for all streams."""
    known = {entry.key: entry for entry in stored.get(ALL_STREAMS, EMPTY_CUSTOMIZATION).words}
    try:
        entries = [
            combine_entries(dataclasses.replace(known.get(new.key, new), text=new.text), new)
            for new in parse_words(lines, "words")
        ]
    except ValueError as error:
        raise ModelError(f"{error}; remove the word, and add it with the forms to keep") from None
    return "\n".join(map(format_entry, entries))


def remove_words(stored: StoredWords, request: RemoveWords) -> None:
    """Remove words with their learned pronunciations. Raises ModelError if one is not stored."""
    scope = get_scope(request.stream)
    old = EMPTY_CUSTOMIZATION if request.all else stored.get(scope, EMPTY_CUSTOMIZATION)
    removed = () if request.all else parse_words(request.words, "words")
    variants = old.pronunciations.variants if old.pronunciations else ()
    scope_label = f"the stream {scope}" if scope else "all streams"
    stored_keys, learned = (
        {entry.key for entry in old.words},
        {variant.word for variant in variants},
    )
    for entry in removed:
        if entry.key not in stored_keys and normalize_word_key(entry.text) not in learned:
            raise ModelError(f'"{entry.text}" is not among the words stored for {scope_label}')
    if request.accent and not request.all and all(variant.is_enrolled for variant in variants):
        raise ModelError(f"no accent is stored for {scope_label}")
    stored_keys -= {entry.key for entry in removed}
    words = tuple(entry for entry in old.words if entry.key in stored_keys)
    kept = tuple(variant for variant in variants if variant.is_enrolled or not request.accent)
    remaining = remove_pronunciations(Pronunciations(kept), *(entry.text for entry in removed))
    _set_scope(stored, scope, Customization(words=words, pronunciations=remaining or None))


def list_words(stored: StoredWords, stream: str | None) -> WordList:
    from kiku.clients.requests import WordList  # slow to import, and `kiku transcribe` needs none

    customization = stored.get(get_scope(stream), EMPTY_CUSTOMIZATION)
    return WordList(
        words=tuple(map(format_entry, customization.words)),
        pronunciations=serialize_pronunciations(customization.pronunciations)
        if customization.pronunciations
        else None,
        streams=tuple(sorted(stored.keys() - {ALL_STREAMS})),
    )


def _set_scope(stored: StoredWords, scope: str, customization: Customization) -> None:
    if customization == EMPTY_CUSTOMIZATION:
        stored.pop(scope, None)
    else:
        stored[scope] = customization
