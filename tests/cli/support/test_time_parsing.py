import time
from datetime import UTC, datetime

import pytest
import typer

from kiku.cli.subcommands.listen import _parse_since
from kiku.cli.support import time_parsing
from kiku.cli.support.time_parsing import parse_time


@pytest.fixture(autouse=True)
def _freeze_time(monkeypatch):
    """Set the clock to noon in Berlin on the day that daylight saving time starts."""

    class Frozen(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime(2026, 3, 29, 10, tzinfo=UTC)

    with monkeypatch.context() as patch:
        patch.setattr(time_parsing, "datetime", Frozen)
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("now", "03-29T12:00:00+02:00"),
        ("2h", "03-29T10:00:00+02:00"),
        ("２Ｈ", "03-29T10:00:00+02:00"),
        ("1h30m", "03-29T10:30:00+02:00"),
        (" 1.5 Hours ago", "03-29T10:30:00+02:00"),
        ("1d", "03-28T11:00:00+01:00"),
        ("today", "03-29T00:00:00+01:00"),
        ("Yesterday", "03-28T00:00:00+01:00"),
        ("yesterday 9:30", "03-28T09:30:00+01:00"),
        ("09:30", "03-29T09:30:00+02:00"),
        ("2026-01-05", "01-05T00:00:00+01:00"),
        ("2026-01-05 14:30:15", "01-05T14:30:15+01:00"),
        ("2026-01-05T14:30Z", "01-05T15:30:00+01:00"),
    ],
)
def test_relative_and_absolute_times_are_parsed(text, expected):
    assert parse_time(text, "--since").isoformat() == f"2026-{expected}"
    assert _parse_since(text) == parse_time(text, "--since")


def test_until_a_day_includes_that_day():
    assert parse_time("yesterday", "--until") == parse_time("today", "--since")
    assert parse_time("2026-03-29", "--until").isoformat() == "2026-03-30T00:00:00+02:00"


@pytest.mark.parametrize(
    "text",
    [
        "",
        "2",
        "-2h",
        "2 months",
        "03/04/2026",
        "2026-02-30",
        "25:00",
        "9" * 30 + "w",
        "1h" * 9999 + "!",
    ],
    ids=lambda text: text[:12],
)
def test_invalid_time_is_rejected_with_examples(text):
    with pytest.raises(typer.BadParameter, match="such as 2026"):
        parse_time(text, "--until")


def test_listen_still_takes_a_seq_or_a_cursor():
    forms = {"0": 0, "20260105": 20260105, "0:0": (0, 0), "1798160918874:15": (1798160918874, 15)}
    assert {text: _parse_since(text) for text in forms} == forms
