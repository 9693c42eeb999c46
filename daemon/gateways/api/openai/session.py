"""The settings of a Realtime session, in the current schema and in the beta's."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from kiku.clients.requests import Open
from kiku.daemon.gateways.api.errors import ParameterError, create_unsupported_error
from kiku.daemon.gateways.api.openai.form import build_custom_words
from kiku.daemon.gateways.api.parameters import parse_endpoint_silence_s, select_language
from kiku.dsp.errors import AudioError
from kiku.dsp.pcm import RawFormat

Fields = dict[str, Any]

_PCM_RATE, _G711_RATE = 24_000, 8_000
_ENCODINGS = {"audio/pcm": "s16le", "audio/pcmu": "mulaw", "audio/pcma": "alaw"}
_BETA_FORMATS = {"pcm16": "audio/pcm", "g711_ulaw": "audio/pcmu", "g711_alaw": "audio/pcma"}
_BETA_NAMES = {
    "input_audio_format": "format",
    "input_audio_transcription": "transcription",
    "input_audio_noise_reduction": "noise_reduction",
    "turn_detection": "turn_detection",
}
_VAD_TYPES = (None, "server_vad", "semantic_vad")
_LOGPROBS = "item.input_audio_transcription.logprobs"
# The allowed fields of each object, and their types. Many only tune OpenAI's models.
_SESSION = {
    **dict.fromkeys(("type", "id", "object", "model"), str),
    **dict.fromkeys(("include", "modalities"), list),
    **dict.fromkeys(("audio", "client_secret", *_BETA_NAMES), dict),
    "input_audio_format": str,
}
_INPUT = dict.fromkeys(_BETA_NAMES.values(), dict)
_TRANSCRIPTION = {
    **dict.fromkeys(("model", "language", "prompt", "delay"), str),
    **dict.fromkeys(("languages", "keywords"), list),
}
_TURN_DETECTION = {
    **dict.fromkeys(("type", "eagerness"), str),
    **dict.fromkeys(("threshold", "prefix_padding_ms", "silence_duration_ms"), float),
    **dict.fromkeys(("create_response", "interrupt_response"), bool),
}
_TYPE_NAMES = {
    str: "a string",
    float: "a number",
    int: "an integer",
    bool: "true or false",
    dict: "an object",
    list: "a list of strings",
}


@dataclass(frozen=True)
class Session:
    format: Fields = field(default_factory=lambda: {"type": "audio/pcm", "rate": _PCM_RATE})
    transcription: Fields = field(default_factory=lambda: {"model": "kiku"})
    turn_detection: Fields | None = field(default_factory=lambda: {"type": "server_vad"})
    noise_reduction: Fields | None = None
    include: list[str] | None = None

    @property
    def raw_format(self) -> RawFormat:
        encoding = _ENCODINGS[self.format["type"]]
        default_rate = _PCM_RATE if encoding == "s16le" else _G711_RATE
        return RawFormat(self.format.get("rate", default_rate), 1, encoding)

    @property
    def has_logprobs(self) -> bool:
        return bool(self.include)

    @property
    def is_live_model(self) -> bool:
        """OpenAI's models of these names send deltas during speech, the others after a commit."""
        model = self.transcription.get("model", "")
        return "live" in model or "realtime" in model

    def build_request(self) -> Open:
        """Blocks while it builds the word list. Raises ParameterError."""
        transcription = self.transcription
        codes = [transcription.get("language"), *transcription.get("languages", [])]
        silence_ms = (self.turn_detection or {}).get("silence_duration_ms")
        return Open(
            stream="openai",
            live=True,
            partials=self.is_live_model,
            speakers="off",
            language=select_language(list(filter(None, codes))),
            words=build_custom_words(
                transcription.get("prompt", ""), transcription.get("keywords", [])
            ),
            endpoint_silence_s=parse_endpoint_silence_s("silence_duration_ms", silence_ms),
        )

    def apply_update(self, fields: object) -> Session:
        """Return a copy with `fields` applied and others unchanged. Raises ParameterError."""
        session = _validate_object("session", fields, _SESSION)
        if session.get("type") not in (None, "transcription"):
            raise ParameterError("session.type", "kiku has only transcription sessions")
        audio = _validate_object("session.audio", session.get("audio") or {}, {"input": dict})
        inputs = _validate_object("session.audio.input", audio.get("input") or {}, _INPUT)
        changes = {
            name: _parse_input_field(name, f"session.audio.input.{name}", part)
            for name, part in inputs.items()
        }
        for old_name, name in _BETA_NAMES.items():
            if old_name in session:
                changes[name] = _parse_input_field(name, f"session.{old_name}", session[old_name])
        if "include" in session:
            if set(session["include"] or ()) - {_LOGPROBS}:
                raise ParameterError("session.include", f"kiku has only {_LOGPROBS}")
            changes["include"] = session["include"]
        changes["format"] = changes.get("format") or self.format
        changes["transcription"] = _merge_fields(
            self.transcription, changes.get("transcription") or {}
        )
        updated = dataclasses.replace(self, **changes)
        if updated.is_live_model and not self.is_live_model and "turn_detection" not in changes:
            # OpenAI's live models have no VAD, so their clients commit without disabling it.
            return dataclasses.replace(updated, turn_detection=None)
        return updated

    def serialize_fields(self, session_id: str, *, is_beta: bool) -> Fields:
        inputs = {name: getattr(self, name) for name in _INPUT}
        fields: Fields = {
            "id": session_id,
            "object": "realtime.transcription_session",
            "include": self.include,
        }
        if not is_beta:
            return fields | {"type": "transcription", "audio": {"input": inputs}}
        names = {kind: name for name, kind in _BETA_FORMATS.items()}
        inputs["format"] = names[self.format["type"]]
        return fields | {old_name: inputs[name] for old_name, name in _BETA_NAMES.items()}


def _parse_input_field(name: str, path: str, value: Any) -> Any:
    if value is None or name == "noise_reduction":
        return value
    if name == "transcription":
        return _validate_object(path, value, _TRANSCRIPTION)
    if name == "turn_detection":
        if _validate_object(path, value, _TURN_DETECTION).get("type") not in _VAD_TYPES:
            raise ParameterError(f"{path}.type", "must be server_vad or semantic_vad")
        return value
    return _parse_format(path, value)


def _parse_format(path: str, value: str | Fields) -> Fields:
    if isinstance(value, str):
        if value not in _BETA_FORMATS:
            raise ParameterError(path, f"must be one of {', '.join(_BETA_FORMATS)}")
        return {"type": _BETA_FORMATS[value]}
    format = _merge_fields(
        {"type": "audio/pcm"}, _validate_object(path, value, {"type": str, "rate": int})
    )
    if format["type"] not in _ENCODINGS:
        raise ParameterError(f"{path}.type", f"must be one of {', '.join(_ENCODINGS)}")
    try:
        RawFormat(format.get("rate", _PCM_RATE))
    except AudioError as error:
        raise ParameterError(f"{path}.rate", str(error)) from None
    return format


def _merge_fields(old_fields: Fields, changes: Fields) -> Fields:
    """Apply `changes`, in which null removes a field. `language` and `languages` are exclusive."""
    if changes.keys() & {"language", "languages"}:
        changes = {"language": None, "languages": None} | changes
    return {name: value for name, value in (old_fields | changes).items() if value is not None}


def _validate_object(path: str, fields: object, types: Mapping[str, type]) -> Fields:
    if not isinstance(fields, dict):
        raise ParameterError(path, "must be an object")
    for name, value in fields.items():
        if value is None:
            continue
        if (expected_type := types.get(name)) is None:
            raise create_unsupported_error(f"{path}.{name}")
        has_expected_type = type(value) is expected_type or (type(value), expected_type) == (
            int,
            float,
        )
        if not has_expected_type or (
            expected_type is list and not all(isinstance(each, str) for each in value)
        ):
            raise ParameterError(f"{path}.{name}", f"must be {_TYPE_NAMES[expected_type]}")
    return {name: value for name, value in fields.items() if name in types}
