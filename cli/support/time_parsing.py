"""Parses `--since` and `--until` values, such as a date, "2h" or "yesterday 14:30"."""

import re
import unicodedata
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal

import typer

Flag = Literal["--since", "--until"]

TIME_EXAMPLES = "2026-03-14, '2026-03-14 09:30', 09:30, yesterday or 2h"
_UNITS = {
    "seconds": "s sec secs second seconds",
    "minutes": "m min mins minute minutes",
    "hours": "h hr hrs hour hours",
    "days": "d day days",
    "weeks": "w week weeks",
}
_UNIT_BY_NAME = {name: unit for unit, names in _UNITS.items() for name in names.split()}
_DURATION_PATTERN = r"([0-9]+(?:\.[0-9]+)?) ?([a-z]+) ?"
_DAYS_AGO = {"": 0, "today": 0, "yesterday": 1}


def parse_time(text: str | None, flag: Flag, other_formats: str = "") -> datetime | None:
    """Parse `text` as local time, unless it has a UTC offset. `--until` a day includes that day.

    `other_formats` lists the flag's non-time formats, for the error message.
    """
    if text is None:
        return None
    normalized = " ".join(unicodedata.normalize("NFKC", text).lower().split())
    try:
        return _parse_normalized_time(normalized, flag, datetime.now(UTC)).astimezone()
    except KeyError, ValueError, OverflowError, OSError:
        message = f"{text[:60]!r} is not {other_formats}a time such as {TIME_EXAMPLES}"
        raise typer.BadParameter(message, param_hint=f"'{flag}'") from None


def check_time_order(since: object, until: datetime | None) -> None:
    if isinstance(since, datetime) and until is not None and since >= until:
        raise typer.BadParameter(
            f"{until:%Y-%m-%d %H:%M:%S} is not after --since, {since:%Y-%m-%d %H:%M:%S}",
            param_hint="'--until'",
        )


def _parse_normalized_time(normalized: str, flag: Flag, now: datetime) -> datetime:
    if normalized == "now":
        return now
    if re.fullmatch(f"(?:{_DURATION_PATTERN})+", duration := normalized.removesuffix(" ago")):
        amounts = re.findall(_DURATION_PATTERN, duration)
        return now - sum(
            (timedelta(**{_UNIT_BY_NAME[u]: float(n)}) for n, u in amounts), timedelta()
        )
    if not (match := re.fullmatch(r"(today|yesterday|[0-9-]{10}|)[ t]?([0-9]+:.+)?", normalized)):
        raise ValueError(normalized)
    day_text, time_of_day = match.groups()
    if day_text in _DAYS_AGO and normalized:
        day = now.astimezone().date() - timedelta(days=_DAYS_AGO[day_text])
    else:
        day = date.fromisoformat(day_text)
    if time_of_day is None:
        return datetime.combine(day + timedelta(days=flag == "--until"), time())
    return datetime.combine(day, time.fromisoformat(re.sub("^(?=.:)", "0", time_of_day.upper())))
