"""Parses the parameters of a form or a query string."""

import math
import re
from collections.abc import Collection, Iterable
from typing import TypedDict

from kiku.daemon.gateways.api.errors import ParameterError, create_unsupported_error
from kiku.decoder.options import REDACTION_KINDS

_LIST_SUFFIX = re.compile(r"\[\d*\]$")
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_DISABLED_VALUES = ("false", "null", "none")
_REDACTION_ALIASES = {
    **dict.fromkeys(_DISABLED_VALUES, ""),
    **dict.fromkeys(("true", "aggressive_numbers"), "numbers"),
    **dict.fromkeys(("credit_card", "credit_card_expiration", "cvv"), "pci"),
}
"""Deepgram's names that one of kiku's kinds covers."""


class Parameters:
    """Each read removes a parameter, so that the rest can be rejected. Empty values are ignored."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            if value := value.strip():
                self._values.setdefault(_LIST_SUFFIX.sub("", name), []).append(value)

    def pop_strings(self, name: str) -> list[str]:
        return self._values.pop(name, [])

    def pop_string(self, name: str) -> str | None:
        values = self.pop_strings(name)
        return values[-1] if values else None

    def pop_choices(self, name: str, allowed: Collection[str]) -> list[str]:
        values = self.pop_strings(name)
        for value in values:
            if value.lower() not in allowed:
                raise ParameterError(name, f"kiku has {', '.join(allowed)}, but not {value!r:.40}")
        return [value.lower() for value in values]

    def pop_choice(self, name: str, allowed: Collection[str]) -> str | None:
        values = self.pop_choices(name, allowed)
        return values[-1] if values else None

    def pop_flag(self, name: str) -> bool:
        return _FLAGS[self.pop_choice(name, _FLAGS) or "false"]

    def pop_number(self, name: str) -> float | None:
        return None if (value := self.pop_string(name)) is None else parse_number(name, value)

    def ignore_names(self, *names: str) -> None:
        for name in names:
            self.pop_strings(name)

    def reject_remaining(self) -> None:
        """Raise for an unread parameter, unless it is disabled: clients send many of those."""
        for name, values in self._values.items():
            if any(value.lower() not in _DISABLED_VALUES for value in values):
                raise create_unsupported_error(name)


class PrivacyOptions(TypedDict):
    """Fields of `Open`."""

    redact: tuple[str, ...]
    store: bool
    tags: tuple[str, ...]


def pop_privacy_options(parameters: Parameters) -> PrivacyOptions:
    """Read `redact`, `store` and `tag`, which every API takes."""
    values = [kind.strip() for text in parameters.pop_strings("redact") for kind in text.split(",")]
    kinds = Parameters(("redact", _REDACTION_ALIASES.get(each.lower(), each)) for each in values)
    return {
        "redact": tuple(kinds.pop_choices("redact", REDACTION_KINDS)),
        "store": _FLAGS[parameters.pop_choice("store", _FLAGS) or "true"],
        "tags": tuple(parameters.pop_strings("tag")),
    }


def parse_number(name: str, value: object) -> float:
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise ParameterError(name, f"must be a number of 0 or more, not {value!r:.40}")
    return number


def parse_endpoint_silence_s(name: str, milliseconds: object) -> float | None:
    """Return seconds, or None below 100 ms.

    Clients request 10 or 25 ms for low latency, but such pauses occur inside words.
    """
    seconds = 0.0 if milliseconds is None else parse_number(name, milliseconds) / 1000
    if seconds > 10:
        raise ParameterError(name, f"must be at most 10000, not {milliseconds!r:.40}")
    return seconds if seconds >= 0.1 else None


def select_language(codes: Collection[str]) -> str | None:
    """Return the only code in `codes`, or "auto" (language identification) if there are several."""
    return "auto" if len(set(codes)) > 1 else next(iter(codes), None)
