"""`kiku serve`: runs the daemon."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support import options
from kiku.cli.support.signals import install_exit_handlers
from kiku.cli.support.terminal import print_notice
from kiku.daemon import service
from kiku.daemon.config.environment import find_misspelled_variables
from kiku.daemon.config.loading import load_config
from kiku.daemon.config.schema import Override
from kiku.daemon.config.settings import Settings
from kiku.daemon.inputs.microphone import Microphone
from kiku.daemon.logs import use_nonblocking_stderr

_GATEWAYS_PANEL = "Gateways"


def run_daemon(
    config: Annotated[
        Path | None,
        typer.Option(
            "--config",
            metavar="FILE",
            help="A TOML file. `KIKU_TABLE_KEY` variables override it, and flags override both.",
        ),
    ] = None,
    mic: Annotated[
        str | None,
        typer.Option(
            "--mic",
            metavar="[DEVICE]",
            help='Capture a microphone as the stream "mic". DEVICE is part of its name.',
        ),
    ] = None,
    profile: options.Profile = None,
    model: options.Model = None,
    language: options.Language = None,
    lm: options.LanguageModel = None,
    fillers: options.Fillers = None,
    words: options.Words = None,
    grammar: options.Grammar = None,
    commands: options.Commands = None,
    commands_only: options.CommandsOnly = False,
    endpoint_silence: options.EndpointSilence = None,
    speakers: options.Speakers = None,
    redact: options.Redact = None,
    no_store: Annotated[
        bool,
        typer.Option("--no-store", help="Keep all text out of the journal, replay and NATS."),
    ] = False,
    wyoming: Annotated[
        str | None,
        typer.Option(
            "--wyoming",
            metavar="ADDR",
            help="Serve Home Assistant at HOST:PORT. It has no authentication.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
    vosk: Annotated[
        str | None,
        typer.Option(
            "--vosk",
            metavar="ADDR",
            help="Serve Vosk's WebSocket clients at HOST:PORT. It has no authentication.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
    api: Annotated[
        str | None,
        typer.Option(
            "--api",
            metavar="ADDR",
            help="Serve clients of OpenAI's and Deepgram's APIs at HOST:PORT.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
    api_token_file: Annotated[
        Path | None,
        typer.Option(
            "--api-token-file",
            metavar="FILE",
            help="Their API key, needed beyond loopback. Created if missing.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
    audiosocket: Annotated[
        str | None,
        typer.Option(
            "--audiosocket",
            metavar="ADDR",
            help="Accept calls from Asterisk at HOST:PORT. It has no authentication.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
    web: Annotated[
        str | None,
        typer.Option(
            "--web",
            metavar="ADDR",
            help="Serve the live captions page at HOST:PORT.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
    web_token_file: Annotated[
        Path | None,
        typer.Option(
            "--web-token-file",
            metavar="FILE",
            help="The page's token, needed beyond loopback. Created if missing.",
            rich_help_panel=_GATEWAYS_PANEL,
        ),
    ] = None,
) -> None:
    """Run the daemon. SIGHUP reloads it; SIGTERM ends its streams with their finals."""
    device = None if mic == options.DEFAULT_MICROPHONE else mic
    flags: dict[str, dict[str, object]] = {
        "recognizer": {
            "profile": profile,
            "model": model,
            "language": language,
            "lm": lm,
            "fillers": fillers,
            "words": words,
            "grammar": grammar,
            "commands": commands,
            "commands_only": commands_only or None,
        },
        "streams": {
            "endpoint_silence_s": endpoint_silence,
            "speakers": speakers,
            "redact": redact or None,
            "store": False if no_store else None,
        },
        "microphone": {"enabled": mic is not None or None, "device": device},
        "wyoming": {"address": wyoming},
        "vosk": {"address": vosk},
        "api": {"address": api, "token_file": api_token_file},
        "audiosocket": {"address": audiosocket},
        "web": {"address": web, "token_file": web_token_file},
    }
    overrides = [
        Override((table, key), value)
        for table, values in flags.items()
        for key, value in values.items()
        if value is not None
    ]

    def load_settings() -> Settings:
        return load_config(config, overrides)

    for variable, suggestion in find_misspelled_variables():
        print_notice(f"{variable} is not a setting and is ignored; did you mean {suggestion}?")
    # A configured device may be connected later, but one from `--mic` must be present now.
    if mic is not None:
        Microphone(load_settings().microphone.device).check_device()
    with use_nonblocking_stderr():
        asyncio.run(service.run_daemon(load_settings))
        install_exit_handlers()  # The event loop has restored the default handlers.
    # A normal exit would wait for downloads, and could crash while threads still run inference.
    os._exit(0)
