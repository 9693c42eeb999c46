"""`kiku history`: list, search, export, correct and delete stored sessions."""

import heapq
import re
import shlex
import sys
from datetime import datetime, timedelta
from typing import Annotated, Any

import typer

from kiku.cli.support import options, remote
from kiku.cli.support.history_stores import SHORT_ID_LENGTH, Config, HistoryStores
from kiku.cli.support.output import EventPrinter, format_json_line
from kiku.cli.support.tables import format_table
from kiku.cli.support.terminal import escape_unprintable, print_notice
from kiku.cli.support.time_parsing import TIME_EXAMPLES, check_time_order, parse_time
from kiku.cli.support.vocabulary import WordStoreClient
from kiku.clients import Event, FinalEvent, Hit, Session, codec
from kiku.clients.sessions import HistoryClient
from kiku.clients.transcripts import format_speaker
from kiku.decoder.custom.words.entries import WordEntry, format_entry
from kiku.decoder.options import MAX_SPEAKERS

history = typer.Typer(help="List, search, export, correct and delete stored transcripts.")

_Id = Annotated[
    str, typer.Argument(metavar="ID", help="From `list` or `search`. A unique prefix is enough.")
]
_Since = Annotated[
    str | None, typer.Option("--since", metavar="TIME", help=f"As in {TIME_EXAMPLES}.")
]
_Until = Annotated[
    str | None, typer.Option("--until", metavar="TIME", help="As for --since. A day is inclusive.")
]
_Tags = Annotated[
    list[str] | None,
    typer.Option("--tag", metavar="TEXT", help="For sessions with this tag, and each further one."),
]


@history.command("list")
def list_sessions(
    since: _Since = None,
    until: _Until = None,
    stream: options.Stream = None,
    tags: _Tags = None,
    json: options.Json = False,
    config: Config = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """List the sessions, newest first. A session is one stream, from its start to its end."""
    filters = _parse_filters(since, until, stream, tags)
    sessions = _list_sessions(HistoryStores(config, connect, key, server_key), filters)
    if json:
        sys.stdout.write(format_json_line([codec.to_map(session) for session in sessions]))
    elif sessions:
        tags_title = "TAGS" if any(session.tags for session in sessions) else ""
        header = ("ID", "STREAM", "START", "LENGTH", "WORDS", tags_title, "")
        sys.stdout.write(format_table([header, *map(_format_session_row, sessions)]))
    else:
        print_notice("no sessions")


# So that a text such as "-5 degrees" or "-the" is not parsed as options.
@history.command(
    "search", context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]}
)
def search_sessions(
    context: typer.Context,
    text: Annotated[
        list[str], typer.Argument(metavar="TEXT", help="Words that one final must all contain.")
    ],
    since: _Since = None,
    until: _Until = None,
    stream: options.Stream = None,
    tags: _Tags = None,
    limit: Annotated[
        int, typer.Option("--limit", metavar="N", min=1, help="The maximum number of hits.")
    ] = 100,
    json: options.Json = False,
    config: Config = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Find finals, newest first. Case, accents, punctuation and inflection are ignored."""
    if text == ["-h"]:
        print(context.get_help())
        return
    for unknown_option in filter(re.compile("--[a-z]").match, text):
        print_notice(f"{unknown_option} is not an option, so it is searched for")
    filters = _parse_filters(since, until, stream, tags)
    hits_by_store = HistoryStores(config, connect, key, server_key).call_each(
        lambda store: store.search(" ".join(text), limit=limit + 1, **filters)
    )
    results = list(heapq.merge(*hits_by_store, key=lambda hit: hit.time, reverse=True))
    hits = results[:limit]
    if json:
        sys.stdout.write(format_json_line([codec.to_map(hit) for hit in hits]))
    elif hits:
        speaker = "SPEAKER" if any(hit.speaker is not None for hit in hits) else ""
        header = ("DATE", "ID", "STREAM", speaker, "AT", "TEXT")
        sys.stdout.write(format_table([header, *map(_format_hit_row, hits)]))
    else:
        print_notice("nothing found")
    if len(results) > limit:
        print_notice(
            f"these are the newest {limit}; raise --limit, or give --until, for older ones"
        )


@history.command("export")
def export_session(
    stream_id: _Id,
    format: options.Format = "text",
    verbatim: options.Verbatim = False,
    mark_low_confidence: options.MarkLowConfidence = False,
    speaker_names: options.SpeakerNames = None,
    original: Annotated[
        bool, typer.Option("--original", help="Omit the corrections: print what was recognized.")
    ] = False,
    config: Config = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Print a session's transcript, with its corrections and speaker names."""
    names = options.parse_speaker_names(speaker_names)

    async def read_events(store: HistoryClient, session: Session) -> tuple[Session, list[Event]]:
        return session, await store.read_session(session.stream_id, original=original)

    stores = HistoryStores(config, connect, key, server_key)
    session, events = stores.call_for_session(stream_id, read_events)
    with EventPrinter(
        format,
        verbatim=verbatim,
        speaker_names=names or session.speaker_names,
        mark_low_confidence=mark_low_confidence,
        live=False,
    ) as printer:
        for event in events:
            printer.print_event(event)
    if any(isinstance(event, FinalEvent) and event.omitted for event in events):
        print_notice("this stream's text was not stored")


@history.command("correct")
def correct_session(
    stream_id: _Id,
    wrong: Annotated[
        str, typer.Argument(metavar="WRONG", help="A word, or a phrase in quotes, in any case.")
    ],
    right: Annotated[str, typer.Argument(metavar="RIGHT", help="Its replacement.")],
    add_word: Annotated[
        bool | None,
        typer.Option(
            "--add-word/--no-add-word",
            help="Also store RIGHT in the custom vocabulary. Default: ask, on a terminal.",
        ),
    ] = None,
    config: Config = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Correct each occurrence of WRONG in a session's search and export. The original is kept."""
    count = HistoryStores(config, connect, key, server_key).call_for_session(
        stream_id, lambda store, session: store.correct_session(session.stream_id, wrong, right)
    )
    entry = WordEntry(" ".join(right.split()))
    print_notice(f'corrected {_format_count(count, "occurrence")} of "{wrong}" to "{entry.text}"')
    if add_word is None and _is_interactive():
        question = f'Add "{escape_unprintable(entry.text)}" to your words, for future speech?'
        add_word = typer.confirm(question, err=True)
    if add_word:
        words = WordStoreClient(connect, key, server_key)
        for message in words.add_words([entry], keep_existing=True):
            print_notice(message)
        print_notice(f'stored "{entry.text}"')
    elif add_word is None:
        command = shlex.join(["kiku", "words", "add", format_entry(entry)])
        print_notice(f"to have it recognized in future speech, run: {command}")


@history.command("rename")
def rename_speakers(
    stream_id: _Id,
    speakers: Annotated[
        str,
        typer.Argument(
            metavar="NAMES|SPEAKER",
            help='All names in order of first speech, as in "Dr. Lee,Patient". With NAME: the '
            "number or current name of one speaker.",
        ),
    ],
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="That speaker's new name.")
    ] = None,
    config: Config = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Name a session's speakers, for every export. An empty name restores "Speaker N"."""

    async def store_names(store: HistoryClient, session: Session) -> Session:
        if name is None:
            names = options.parse_speaker_names(speakers) if speakers.strip(" ,") else ()
        else:
            names = _replace_speaker_name(session.speaker_names, speakers, name)
        return await store.rename_speakers(session.stream_id, names)

    stores = HistoryStores(config, connect, key, server_key)
    names = stores.call_for_session(stream_id, store_names).speaker_names
    pairs = [f"{format_speaker(index)} is {each}" for index, each in enumerate(names) if each]
    print_notice("; ".join(pairs) or "the speakers have no names now")


@history.command("delete")
def delete_sessions(
    stream_id: Annotated[
        str | None, typer.Argument(metavar="ID", help="One session. Without it, give filters.")
    ] = None,
    since: _Since = None,
    until: _Until = None,
    stream: Annotated[
        str | None, typer.Option("--stream", metavar="NAME", help="For streams of this name.")
    ] = None,
    tags: _Tags = None,
    yes: Annotated[
        bool, typer.Option("--yes", help="Do not ask before deleting by time alone.")
    ] = False,
    config: Config = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Permanently delete one session, or all that match the filters, from memory and the files."""
    filters = _parse_filters(since, until, stream, tags)
    if (stream_id is None) == (since is None and until is None and stream is None and not tags):
        raise typer.BadParameter("give either an ID, or --tag, --stream, --since or --until")
    stores = HistoryStores(config, connect, key, server_key)
    if stream_id is not None:
        session = stores.call_for_session(
            stream_id, lambda store, session: store.delete_session(session.stream_id)
        )
        _report_deletion([session])
        return
    if stream is None and not tags and not yes:
        _confirm_time_deletion(len(_list_sessions(stores, filters)))
    deleted = [
        session
        for sessions in stores.call_each(lambda store: store.delete_sessions(**filters))
        for session in sessions
    ]
    _report_deletion(deleted)
    if since is not None or until is not None:
        deleted_ids = {session.stream_id for session in deleted}
        kept = [
            each for each in _list_sessions(stores, filters) if each.stream_id not in deleted_ids
        ]
        if kept:
            print_notice(
                f"kept {_format_count(len(kept), 'session')} with speech outside the time range; "
                "`kiku history list` shows the IDs, with the same filters"
            )
    if stores.skipped_journals:
        raise typer.Exit(1)


def _parse_filters(
    since: str | None, until: str | None, stream: str | None, tags: list[str] | None
) -> dict[str, Any]:
    start, end = parse_time(since, "--since"), parse_time(until, "--until")
    check_time_order(start, end)
    return {"since": start, "until": end, "stream": stream, "tags": tags or ()}


def _list_sessions(stores: HistoryStores, filters: dict[str, Any]) -> list[Session]:
    sessions_by_store = stores.call_each(lambda store: store.list_sessions(**filters))
    return list(heapq.merge(*sessions_by_store, key=lambda session: session.start, reverse=True))


def _replace_speaker_name(names: tuple[str, ...], speaker: str, name: str) -> tuple[str, ...]:
    """`speaker` is a current name, "Speaker N" or N. Two labels may have the same name."""
    key = " ".join(speaker.split()).casefold()
    labels = range(max(MAX_SPEAKERS, len(names)))
    indices = [index for index, each in enumerate(names) if key and each.casefold() == key] or [
        index for index in labels if key in (str(index + 1), format_speaker(index).casefold())
    ]
    if not indices:
        raise typer.BadParameter(
            f"no speaker is {speaker!r:.40}; give a number from 1, or a current name. "
            'To name several speakers, give one list, as in "Dr. Lee,Patient"'
        )
    padded = (*names, *[""] * len(labels))
    return tuple(name if index in indices else padded[index] for index in labels)


def _is_interactive() -> bool:
    return sys.stdin.isatty() and sys.stderr.isatty()


def _confirm_time_deletion(session_count: int) -> None:
    description = f"the time range has {_format_count(session_count, 'session')}"
    if session_count and not _is_interactive():
        raise typer.BadParameter(f"{description}; add --yes to delete by time alone")
    if session_count:
        typer.confirm(f"{description.capitalize()}. Delete permanently?", abort=True, err=True)


def _report_deletion(sessions: list[Session]) -> None:
    words = _format_count(sum(session.words for session in sessions), "word")
    if len(sessions) == 1:
        [session] = sessions
        suffix = "; it is still open, and later speech is kept" if session.open else ""
        date = _format_date(session.start)
        print_notice(f"deleted {session.stream} of {date}, with its {words}{suffix}")
    elif sessions:
        open_count = sum(session.open for session in sessions)
        suffix = f"; later speech is kept in the {open_count} still open" if open_count else ""
        print_notice(f"deleted {len(sessions):,} sessions, with their {words}{suffix}")
    else:
        print_notice("no session matches, so nothing is deleted")


def _format_session_row(session: Session) -> tuple[str, ...]:
    notes = ["open"] * session.open + ["incomplete"] * session.incomplete
    return (
        *(session.stream_id[:SHORT_ID_LENGTH], session.stream, _format_date(session.start)),
        *(_format_duration(session.length_s), str(session.words)),
        *(", ".join(session.tags), ", ".join(notes)),
    )


def _format_hit_row(hit: Hit) -> tuple[str, ...]:
    speaker = "" if hit.speaker is None else hit.speaker_name or format_speaker(hit.speaker)
    return (
        *(_format_date(hit.time), hit.stream_id[:SHORT_ID_LENGTH], hit.stream),
        *(speaker, _format_duration(hit.start), hit.text),
    )


def _format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _format_date(unix_time: float) -> str:
    return f"{datetime.fromtimestamp(unix_time):%Y-%m-%d %H:%M}"


def _format_duration(seconds: float) -> str:
    return str(timedelta(seconds=int(seconds)))
