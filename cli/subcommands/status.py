"""`kiku status`: the daemon's streams, lag and load."""

import sys
from datetime import timedelta
from typing import Any

import typer

from kiku.cli.support import options, remote
from kiku.cli.support.output import format_json_line
from kiku.cli.support.tables import format_table
from kiku.clients import Client


def print_status(
    json: options.Json = False,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Show the daemon's streams, lag and load. Exits with 0 only if it is ready."""
    report = Client(connect, key_file=key, server_key=server_key).status()
    sys.stdout.write(format_json_line(report) if json else _format_status(report))
    if report["state"] != "ready":
        raise typer.Exit(1)


def _format_status(report: dict[str, Any]) -> str:
    uptime = timedelta(seconds=round(report["uptime_s"]))
    summary = [
        ("state", f"{report['state']} (pid {report['pid']}, up {uptime})"),
        ("profile", report.get("profile", "not loaded yet")),
        ("load", f"{report['load']:.2f} of {report['workers']} cores"),
        ("lag", f"{report['lag_s']:.2f} s"),
        ("overload", report["overload"]),
        ("microphone", report["microphone"] + (", but lost" if report["microphone_lost"] else "")),
        ("journal", report["journal"]),
        ("subscriptions", str(report["subscriptions"])),
        ("streams", f"{len(report['streams'])} of {report['max_streams']}"),
    ]
    streams = [
        (
            stream["stream"],
            stream["source"],
            "live" if stream["live"] else "recording",
            *(f"{stream[name]:.1f} s" for name in ("audio_time", "queued_s", "lag_s")),
            str(stream["finals"]),
            stream.get("bands", ""),
        )
        for stream in report["streams"]
    ]
    bands = "BANDS" if any("bands" in stream for stream in report["streams"]) else ""
    header = ("STREAM", "SOURCE", "PACE", "AUDIO", "QUEUED", "LAG", "FINALS", bands)
    return format_table(summary) + (f"\n{format_table([header, *streams])}" if streams else "")
