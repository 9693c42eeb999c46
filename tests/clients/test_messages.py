import dataclasses
import subprocess
import sys
import types
import typing
from collections.abc import Mapping
from pathlib import Path

import pytest

from kiku.clients import codec
from kiku.clients.messages import EVENTS, parse_event
from kiku.clients.requests import REQUESTS, RESPONSES

MESSAGE_TYPES = {*EVENTS.values(), *REQUESTS.values(), *RESPONSES.values()}
SCALAR_EXAMPLES = {bool: True, int: 7, float: 0.5, str: "é", bytes: b"\0"}


def build_example(kind):
    if isinstance(kind, types.UnionType):
        return build_example(typing.get_args(kind)[0])
    if typing.get_origin(kind) is tuple:
        return (build_example(typing.get_args(kind)[0]),)
    if typing.get_origin(kind) is Mapping:
        return {"size": "small"}
    if kind in SCALAR_EXAMPLES:
        return SCALAR_EXAMPLES[kind]
    hints = typing.get_type_hints(kind)
    return kind(
        **{field.name: build_example(hints[field.name]) for field in dataclasses.fields(kind)}
    )


@pytest.mark.parametrize("kind", sorted(MESSAGE_TYPES, key=str), ids=lambda kind: kind.__name__)
def test_every_message_round_trips_and_is_documented(kind):
    fields = codec.unpack_frame(codec.pack_message(build_example(kind)))
    assert codec.from_map(kind, {**fields, "added_later": 1}) == build_example(kind)
    manual = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
    assert not [name for name in (kind.type, *fields) if f"`{name}`" not in manual]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"stream": None}, "missing .*stream"),
        ({"seq": True}, "int.*bool.*seq"),
        ({"time": float("nan")}, "NotFinite.*time"),
        ({"words": [{"word": "a", "start": 0, "end": 1e999, "confidence": 1}]}, r"words\[0\].end"),
        ({"slots": {"size": 1}}, "str.*slots"),
    ],
)
def test_validation_error_names_the_field(fields, cause):
    with pytest.raises(codec.MessageError, match=cause):
        parse_event({**build_example(EVENTS["final"]).to_map(), **fields})


def test_nil_is_absent_and_an_unknown_field_may_hold_anything():
    fields, deep = build_example(EVENTS["final"]).to_map(), []
    for _ in range(2000):
        deep = [deep]
    fields["words"][0]["filler"] = fields["rejected"] = None
    final = parse_event({**fields, "deep": deep, "odd": float("nan"), b"binary": 1})
    assert (final.rejected, final.words[0].filler) == (False, False)


def test_event_of_a_later_release_is_skipped():
    assert parse_event({"v": 1, "type": "speaker"}) is None


def test_clients_load_neither_numba_nor_a_model():
    check = "import sys, kiku.clients; sys.exit(bool({'numba', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-P", "-c", check]).returncode == 0
