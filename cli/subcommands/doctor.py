"""`kiku doctor`: checks kiku's requirements, and suggests a fix for each failure."""

import asyncio
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import typer

from kiku.cli.support import options
from kiku.cli.support.terminal import escape_unprintable
from kiku.clients import Client, ClientError, keys, runtime_dir
from kiku.clients.discovery import Locator
from kiku.daemon.config.loading import ConfigError, load_config
from kiku.daemon.config.settings import RecognizerSettings, Settings
from kiku.daemon.errors import StartError
from kiku.daemon.inputs import microphone
from kiku.daemon.outputs.access import FilePermissions
from kiku.daemon.words.word_store import WordStore, get_state_directory
from kiku.decoder.errors import ModelError
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.decoder.text.languages import AUTO, ENGLISH, parse_language_code
from kiku.dsp.errors import AudioError
from kiku.systemd.installation import (
    SYSTEM_CONFIG,
    SYSTEM_STATE,
    SYSTEM_UNIT_COMMAND_PREFIX,
    get_user_config_path,
)

LEVEL_MEASUREMENT_S = 2.0
QUIET_DBFS = -50.0
CLIPPING_DBFS = -0.1

Severity = Literal["ok", "warn", "FAIL"]


class Finding(NamedTuple):
    severity: Severity
    text: str


def run_diagnostics(
    config: Annotated[
        Path | None,
        typer.Option("--config", metavar="FILE", help="Default: the installed service's."),
    ] = None,
    mic: Annotated[
        str | None,
        typer.Option("--mic", metavar="[DEVICE]", help="A microphone that must pass the check."),
    ] = None,
    profile: options.Profile = None,
) -> None:
    """Check the configuration, models, sockets, permissions and microphone."""
    config = config or next(filter(os.path.exists, (get_user_config_path(), SYSTEM_CONFIG)), None)
    settings, config_findings = _read_config(config)
    device = settings.microphone.device if mic in (None, options.DEFAULT_MICROPHONE) else mic
    checks = {
        "config": config_findings,
        "models": _check_models(settings.recognizer, profile),
        "words": _check_stored_words(),
        "sockets": _check_sockets(
            runtime_dir.get_configured_directory() or settings.sockets.runtime_dir
        ),
        "microphone": _check_microphone(device, mic is not None or settings.microphone.enabled),
    }
    has_failed = False
    for topic, findings in checks.items():
        for severity, text in findings:
            print(f"{severity:<5} {topic:<11} {escape_unprintable(text)}", flush=True)
            has_failed |= severity == "FAIL"
    if has_failed:
        raise typer.Exit(1)


def _read_config(path: Path | None) -> tuple[Settings, list[Finding]]:
    try:
        settings = load_config(path)
    except ConfigError as error:
        return Settings(), [Finding("FAIL", str(error))]
    source = path or "the environment"
    errors = [
        Finding("FAIL", f"{source}: {key} names {file}, which cannot be read; correct the path")
        for key in ("lm", "fillers", "words", "grammar")
        if (file := getattr(settings.recognizer, key)) and not os.access(file, os.R_OK)
    ]
    errors += [Finding(severity, f"{source}: {text}") for severity, text in _check_access(settings)]
    findings = errors or [Finding("ok", str(path or "no file, so the defaults apply"))]
    if path == SYSTEM_CONFIG and get_state_directory() != SYSTEM_STATE:
        advice = f"for the system unit's, run `{SYSTEM_UNIT_COMMAND_PREFIX} kiku doctor`"
        findings.append(
            Finding("warn", f"the models and words below are the current user's; {advice}")
        )
    return settings, findings


def _check_access(settings: Settings) -> Iterator[Finding]:
    """Yield findings on the group, key and journal.

    A permission that this user lacks is only a warning, since the daemon may run as another user.
    """
    try:
        FilePermissions(settings.sockets.group)
    except StartError as error:
        yield Finding("FAIL", str(error))
    if key_file := settings.tcp.key_file:
        try:
            keys.read_key_pair(key_file)
        except ValueError as error:
            is_unreadable = not os.access(_find_existing_ancestor(key_file), os.R_OK)
            yield Finding("warn" if is_unreadable else "FAIL", f"tcp.key_file: {error}")
    if settings.journal.path:
        directory = _find_existing_ancestor(settings.journal.path.parent)
        if not _is_writable_directory(directory):
            advice = "the daemon's user needs write access"
            yield Finding("warn", f"journal.path: you cannot write to {directory}; {advice}")


def _check_stored_words() -> Iterator[Finding]:
    store = WordStore()
    try:
        word_count = sum(len(customization.words) for customization in store.read_words().values())
    except ModelError as error:
        yield Finding("FAIL", str(error))
        return
    if _is_writable_directory(directory := _find_existing_ancestor(store.path.parent)):
        yield Finding("ok", f"{word_count} are stored in {store.path}")
    else:
        advice = "set KIKU_STATE_DIR to a writable directory"
        yield Finding("warn", f"cannot store words in {directory}; {advice}")


def _check_models(settings: RecognizerSettings, profile: str | None) -> Iterator[Finding]:
    from kiku.decoder.models import catalog, libraries
    from kiku.decoder.models.cache import get_cache_directory

    if settings.commands_only:
        yield Finding("ok", "none are needed for commands alone")
        return
    cache, profile = (
        get_cache_directory().absolute(),
        profile or settings.profile or DEFAULT_PROFILE,
    )
    language = parse_language_code(settings.language or AUTO)
    try:
        if profile == "fast" and not settings.model:
            libraries.require_wav2vec2_libraries()
        elif profile != "fast" and catalog.needs_whisper(language):
            libraries.require_whisper_libraries(language)
        required_models = [] if settings.model else catalog.list_required_models(profile, language)
        states = {model: model.check_state() for model in required_models}
    except ModelError as error:
        yield Finding("FAIL", str(error))
        return
    missing = [model for model in required_models if states[model] != "ready"]
    if settings.model:
        yield Finding("ok", f"`kiku models pull --model {settings.model}` tries that model")
    elif profile == "fast" and language not in (AUTO, ENGLISH):
        yield Finding("FAIL", "the fast profile knows only English; use the balanced profile")
    elif missing:
        advice = f"run `kiku models pull {catalog.format_pull_flags(profile, language)}`"
        if names := ", ".join(model.name for model in missing if states[model] == "damaged"):
            yield Finding("FAIL", f"damaged in {cache}: {names}; {advice}")
        if names := ", ".join(model.name for model in missing if states[model] == "missing"):
            yield Finding("warn", f"not yet in {cache}: {names}; {advice}")
    else:
        yield Finding("ok", f"those of the profile {profile} are ready in {cache}")
    directory, required_bytes = (
        _find_existing_ancestor(cache),
        sum(model.required_disk_bytes for model in missing),
    )
    if not _is_writable_directory(directory):
        advice = "set KIKU_CACHE_DIR to a writable directory"
        yield Finding("FAIL" if missing else "warn", f"cannot write to {directory}; {advice}")
    elif (free_bytes := shutil.disk_usage(directory).free) < required_bytes:
        advice = f"set KIKU_CACHE_DIR to a directory with {required_bytes / 1e9:.1f} GB free"
        yield Finding("warn", f"only {free_bytes / 1e9:.1f} GB are free in {directory}; {advice}")


def _check_sockets(directory: Path | None) -> Iterator[Finding]:
    try:
        runtime_directory = Path(
            str(asyncio.run(Locator(directory, None, None).find_daemon()).address)
        )
        status = Client(runtime_directory).status()
    except ClientError as error:
        yield Finding("warn" if error.code == "no_daemon" else "FAIL", str(error))
        if error.code == "no_daemon":
            yield from _check_runtime_directory(directory or runtime_dir.get_user_directory())
        return
    severity: Severity = "ok" if status["state"] == "ready" else "warn"
    yield Finding(severity, f"the daemon at {runtime_directory} is {status['state']}")
    for name in (runtime_dir.CONTROL_SOCKET, runtime_dir.EVENTS_SOCKET):
        if (
            runtime_directory.stat().st_mode & stat.S_IXOTH
            and (runtime_directory / name).stat().st_mode & stat.S_IWOTH
        ):
            yield Finding(
                "FAIL", f"any user may connect to {runtime_directory / name}; run chmod o= on it"
            )
    if status["microphone_lost"]:
        yield Finding("FAIL", "the daemon gets no microphone audio; see its log")
    if status["journal"] == "failing":
        yield Finding(
            "FAIL", "the daemon cannot write its journal; see its log, and free disk space"
        )
    if status["overload"] != "none":
        advice = "send fewer streams, or choose the profile fast"
        yield Finding("warn", f"the daemon lags by {status['lag_s']:.1f} s; {advice}")


def _check_runtime_directory(directory: Path) -> Iterator[Finding]:
    advice = "set KIKU_RUNTIME_DIR to a directory that you own"
    if runtime_dir.is_foreign_owned(directory):
        yield Finding("FAIL", f"{directory} belongs to another user; {advice}")
    elif not _is_writable_directory(_find_existing_ancestor(directory)):
        yield Finding("FAIL", f"a daemon could not create its sockets in {directory}; {advice}")


def _check_microphone(device: str | None, is_required: bool) -> Iterator[Finding]:
    error_severity: Severity = "FAIL" if is_required else "warn"
    try:
        peak = microphone.measure_level(device, LEVEL_MEASUREMENT_S)
    except AudioError as error:
        yield Finding(error_severity, str(error))
        return
    level = f"peak {round(peak)} dBFS in {LEVEL_MEASUREMENT_S:.0f} s"
    if peak <= microphone.SILENT_DBFS:
        yield Finding(
            error_severity, "it sends only silence; unmute it, or choose another with --mic"
        )
    elif peak < QUIET_DBFS:
        yield Finding("warn", f"{level}; if you were speaking, raise its gain or move closer")
    elif peak > CLIPPING_DBFS:
        yield Finding("warn", f"{level}, so it clips; lower its gain")
    else:
        yield Finding("ok", level)
    yield Finding("ok", f"devices: {', '.join(map(repr, microphone.list_input_devices()))}")


def _find_existing_ancestor(path: Path) -> Path:
    return next(filter(os.path.exists, (path, *path.parents)))


def _is_writable_directory(path: Path) -> bool:
    return path.is_dir() and os.access(path, os.W_OK | os.X_OK)
