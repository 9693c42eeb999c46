"""Parses Vosk's `config` message."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from kiku.daemon.errors import RequestError
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import check_rate

_MAX_ALTERNATIVES = 10


@dataclass(frozen=True)
class Config:
    sample_rate: int | None = None
    phrase_list: tuple[str, ...] = ()
    words: bool = True
    max_alternatives: int = 0

    def apply_update(self, fields: object) -> Config:
        """Return a copy with `fields` applied. Raises RequestError.

        Like Vosk, it accepts a number as a string or a float, and ignores unknown keys.
        """
        if not isinstance(fields, dict):
            raise _create_request_error(
                'config must be an object, as in {"config": {"sample_rate": 16000}}'
            )
        if "model" in fields:
            raise _create_request_error(
                "a client cannot choose the model; omit it, and use kiku serve --model"
            )
        changes: dict[str, Any] = {}
        if "sample_rate" in fields:
            changes["sample_rate"] = _parse_sample_rate(fields)
        if "phrase_list" in fields:
            changes["phrase_list"] = _parse_phrases(fields["phrase_list"])
        if "words" in fields:
            changes["words"] = bool(fields["words"])
        if "max_alternatives" in fields:
            count = _parse_integer(fields, "max_alternatives")
            changes["max_alternatives"] = max(0, min(count, _MAX_ALTERNATIVES))
        return dataclasses.replace(self, **changes)


def _parse_sample_rate(fields: dict[str, Any]) -> int:
    try:
        check_rate(rate := _parse_integer(fields, "sample_rate"))
    except AudioError as error:
        raise _create_request_error(str(error)) from None
    return rate


def _parse_integer(fields: dict[str, Any], key: str) -> int:
    try:
        return round(float(fields[key]))
    except TypeError, ValueError, OverflowError:
        raise _create_request_error(f"{key} must be a number") from None


def _parse_phrases(value: object) -> tuple[str, ...]:
    if not value:
        return ()
    if not isinstance(value, list) or not all(isinstance(phrase, str) for phrase in value):
        raise _create_request_error(
            'phrase_list must be a list of strings, as in ["lights on", "lights off"]'
        )
    return tuple(value)


def _create_request_error(message: str) -> RequestError:
    return RequestError("bad_request", message)
