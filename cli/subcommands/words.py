"""`kiku words`: manages the stored custom vocabulary."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.subcommands.teach import teach_pronunciations
from kiku.cli.support import options, remote
from kiku.cli.support.terminal import escape_unprintable, print_notice
from kiku.cli.support.vocabulary import WordStoreClient, parse_stored_pronunciations
from kiku.decoder.custom.pronunciations import describe_pronunciations
from kiku.decoder.custom.words.entries import MAX_ENTRIES, WordEntry, format_entry, parse_words
from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text

words = typer.Typer(help="Manage the custom vocabulary. Changes apply at once, and are stored.")

_Words = Annotated[
    list[str] | None,
    typer.Argument(metavar="WORD", help="Each a word, or a phrase in quotes."),
]
_File = Annotated[
    Path | None,
    typer.Option("--file", "--words", metavar="FILE", help="One on each line; - for stdin."),
]


@words.command("add")
def add_words(
    arguments: _Words = None,
    file: _File = None,
    stream: options.Stream = None,
    model: options.Model = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Add words, as in `kiku words add Nguyen "kubectl = cube control"`."""
    entries = _parse_entries(arguments, file)
    unsayable = WordStoreClient(connect, key, server_key, model=model).add_words(
        entries, stream=stream
    )
    for message in unsayable:
        print_notice(message)
    suffix = f", but {len(unsayable)} cannot be said" if unsayable else ""
    print_notice(f"stored {_format_word_count(entries)}{_format_stream_suffix(stream)}{suffix}")
    if unsayable:
        raise typer.Exit(1)


@words.command("remove")
def remove_words(
    arguments: _Words = None,
    file: _File = None,
    remove_all: Annotated[bool, typer.Option("--all", help="Remove every word.")] = False,
    accent: Annotated[
        bool, typer.Option("--accent", help="Remove the learned accent. Taught words stay.")
    ] = False,
    stream: options.Stream = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Remove words, with the pronunciations that were learned for them."""
    if remove_all and (arguments or file):
        raise typer.BadParameter("give either words or --all")
    entries = (
        _parse_entries(arguments, file) if arguments or file or not (remove_all or accent) else ()
    )
    stored = WordStoreClient(connect, key, server_key)
    stored.remove_words(None if remove_all else entries, stream, accent=accent)
    removed = [_format_word_count(entries)] * bool(entries) + ["the accent"] * accent
    print_notice(
        f"removed {'all words' if remove_all else ' and '.join(removed)}"
        f"{_format_stream_suffix(stream)}"
    )


@words.command("list")
def list_words(
    stream: options.Stream = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Print the stored words as a file for `--words`, with learned pronunciations as comments."""
    word_list = WordStoreClient(connect, key, server_key).list_words(stream)
    for line in word_list.words:
        print(escape_unprintable(line))
    for line in describe_pronunciations(parse_stored_pronunciations(word_list)):
        print(escape_unprintable(f"# {line}"))
    if not word_list.words and not word_list.pronunciations:
        print_notice(f"no words are stored{_format_stream_suffix(stream)}")
    if stream is None and word_list.streams:
        print_notice(
            f"these streams have more, which --stream lists: {', '.join(word_list.streams)}"
        )


@words.command("suggest")
def suggest_entries(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE",
            help="Text, Markdown, HTML, PDF, Office or OpenDocument files; - for stdin.",
        ),
    ],
    limit: Annotated[
        int, typer.Option(metavar="COUNT", min=1, max=MAX_ENTRIES, help="The most words to print.")
    ] = 100,
    lm: options.LanguageModel = None,
) -> None:
    """Print the names and jargon of documents or slides as a word list, best first."""
    from kiku.cli.support.documents import read_document
    from kiku.decoder.custom.words.suggestions import is_other_language, suggest_words
    from kiku.decoder.models.trigrams import load_arpa, load_default_trigram

    texts = {file: read_document(_resolve_stdin(file)) for file in files}
    model = load_arpa(lm) if lm else load_default_trigram()
    for file, text in texts.items():
        if not text.strip():
            print_notice(f"{file}: it has no text; a scan or an image needs OCR first")
        elif is_other_language(text, model):
            print_notice(
                f"{file}: only its capitalized words are proposed, since it is not in the language "
                "model's language; --lm takes another model"
            )
    suggestions = suggest_words(texts.values(), model)
    for text, count in suggestions[:limit]:
        print(format_entry(WordEntry(text)) + (f"  # {count} times" if count > 1 else ""))
    if not suggestions:
        print_notice("found no rare words")
    elif len(suggestions) > limit:
        print_notice(f"these are the best {limit} of {len(suggestions)}; --limit prints more")


words.command("teach")(teach_pronunciations)


def _resolve_stdin(file: Path) -> Path:
    return Path("/dev/stdin") if str(file) == "-" and sys.stdin is not None else file


def _parse_entries(arguments: list[str] | None, file: Path | None) -> tuple[WordEntry, ...]:
    if not arguments and not file:
        raise typer.BadParameter("give at least one word, or --file")
    entries: tuple[WordEntry, ...] = ()
    if file:
        path = _resolve_stdin(file)
        entries = parse_words(read_text(path), str(file) if path == file else "stdin")
    lines = arguments or []
    if "=" in lines[1:]:  # an unquoted entry: kubectl = cube control
        lines = [" ".join(lines)]
    try:
        entries += parse_words("\n".join(lines), "argument")
    except ModelError as error:
        raise ModelError(str(error).replace("argument line", "argument", 1)) from None
    if not entries:
        raise ModelError(f'{file or "this"} contains no words; a leading "#" starts a comment')
    return entries


def _format_word_count(entries: tuple[WordEntry, ...]) -> str:
    return f'"{entries[0].text}"' if len(entries) == 1 else f"{len(entries)} words"


def _format_stream_suffix(stream: str | None) -> str:
    return "" if stream is None else f" for the stream {stream}"
