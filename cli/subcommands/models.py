"""`kiku models`: download models in advance, and list the cache."""

from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support import options
from kiku.cli.support.terminal import escape_unprintable, print_notice

models = typer.Typer(help="Fetch models, and list those that are ready.")


@models.command("pull")
def pull_models(
    profile: options.Profile = None,
    model: options.Model = None,
    language: options.Language = None,
    lm: options.LanguageModel = None,
    fillers: options.Fillers = None,
    keep_downloads: Annotated[
        bool,
        typer.Option("--keep-downloads", help="Keep the original files, for another machine."),
    ] = False,
) -> None:
    """Fetch and convert what a profile and a language need, so that they work offline."""
    from kiku.decoder.engine import Engine
    from kiku.decoder.models.cache import get_cache_directory
    from kiku.decoder.models.catalog import list_missing_models, needs_whisper

    engine = Engine(profile, model, lm, fillers, language=language, keep_downloads=keep_downloads)
    if needs_whisper(engine.language) and list_missing_models(engine.profile, engine.language):
        raise typer.Exit(1)  # The engine has reported the error, and loaded a smaller model.
    print_notice(f"the models are ready in {get_cache_directory()}")


@models.command("list")
def print_models() -> None:
    """Show each model, the profiles that use it, whether it is ready, and what can be deleted."""
    from kiku.decoder.models.cache import get_cache_directory
    from kiku.decoder.models.catalog import compute_size_bytes, find_unused_directories, list_models

    def format_size(directory: Path) -> str:
        return f"{compute_size_bytes(directory) / 1e6:.0f} MB"

    cache, unused = get_cache_directory(), list(find_unused_directories())
    rows = [("MODEL", "PROFILES", "STATE", "SIZE")]
    for model in list_models():
        profiles, state = ",".join(model.profiles) or "other-languages", model.check_state()
        rows.append(
            (
                model.name,
                profiles,
                state,
                "-" if state == "missing" else format_size(model.directory),
            )
        )
        if state == "damaged":
            print_notice(
                f"{model.name} is damaged; `kiku models pull {model.pull_flag}` rebuilds it"
            )
    rows += [
        (
            escape_unprintable(str(directory.relative_to(cache))),
            "-",
            "unused",
            format_size(directory),
        )
        for directory in unused
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths, strict=False)).rstrip())
    print_notice(
        f"models are kept in {cache}"
        + ("; the unused directories can be deleted" if unused else "")
    )
