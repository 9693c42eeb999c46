"""`kiku demo`: streams a sample through a real daemon in real time."""

import asyncio
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import typer

from kiku.cli.support import options
from kiku.cli.support.output import EventPrinter
from kiku.cli.support.terminal import print_notice
from kiku.clients import AsyncClient, Client, ClientError, EndEvent
from kiku.daemon.config.environment import list_variables
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE

SAMPLE_PATH = Path(__file__).parents[1] / "sample.flac"
STREAM = "demo"
BLOCK_SAMPLES = SAMPLE_RATE // 20
POLL_INTERVAL_S = 0.2

_KIKU = (sys.executable, "-P", "-m", "kiku.cli.main")


def run_demo(profile: options.Profile = None) -> None:
    """Start a daemon, send it a sample of synthetic speech, and show the words live."""
    profile = profile or DEFAULT_PROFILE
    _fetch_missing_models(profile)
    print_notice("starting a daemon")
    with _run_private_daemon(profile) as directory:
        print_notice("sending it a sample of synthetic speech, in real time")
        asyncio.run(_send_and_print(AsyncClient(directory)))
    print_notice(
        "now try `kiku transcribe FILE`, or `kiku serve --mic` with `kiku listen` beside it"
    )


def _fetch_missing_models(profile: str) -> None:
    """Fetch in a foreground subprocess, which shows progress bars and frees its memory on exit."""
    from kiku.decoder.models.catalog import list_missing_models

    if not list_missing_models(profile):
        return
    if subprocess.run([*_KIKU, "models", "pull", "--profile", profile]).returncode:
        raise typer.Exit(1)


@contextlib.contextmanager
def _run_private_daemon(profile: str) -> Iterator[Path]:
    """Run a daemon with temporary sockets and configuration, and yield its runtime directory."""
    with tempfile.TemporaryDirectory(prefix="kiku-demo-") as directory_name:
        directory = Path(directory_name)
        config, log_path = directory / "kiku.toml", directory / "log"
        config.touch()
        setting_variables = list_variables()
        inherited = {k: v for k, v in os.environ.items() if k not in setting_variables}
        with log_path.open("wb") as log:
            daemon = subprocess.Popen(
                [*_KIKU, "serve", "--config", config, "--profile", profile],
                env={**inherited, "KIKU_RUNTIME_DIR": directory_name},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            while not _is_ready(directory):
                if daemon.poll() is not None:
                    last_lines = log_path.read_text(errors="replace").splitlines()[-1:]
                    reason = "".join(last_lines).removeprefix("kiku: ")
                    raise ClientError(
                        f"the daemon did not start: {reason or f'status {daemon.returncode}'}"
                    )
                time.sleep(POLL_INTERVAL_S)
            yield directory
        finally:
            daemon.terminate()
            daemon.wait()


def _is_ready(directory: Path) -> bool:
    client = Client(directory)
    try:
        return bool(client.status()["state"] == "ready")
    except ClientError:
        return False


async def _send_and_print(client: AsyncClient) -> None:
    await asyncio.gather(_send_sample(client), _print_events(client))


async def _send_sample(client: AsyncClient) -> None:
    samples = read_audio(SAMPLE_PATH)
    async with await client.open_stream(STREAM, encoding="f32le", live=True) as sender:
        start_time = time.monotonic()
        for start in range(0, len(samples), BLOCK_SAMPLES):
            stop = start + BLOCK_SAMPLES
            await asyncio.sleep(start_time + stop / SAMPLE_RATE - time.monotonic())
            await sender.write(samples[start:stop].astype("<f4").tobytes())


async def _print_events(client: AsyncClient) -> None:
    with EventPrinter() as printer:
        async with contextlib.aclosing(client.listen(STREAM, since=0)) as events:
            async for event in events:
                printer.print_event(event)
                if isinstance(event, EndEvent):
                    return
