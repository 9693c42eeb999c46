"""Every name, parameter, command, flag, setting, field and code in the release's docs exists."""

from dataclasses import dataclass

import pytest

from . import internals
from .comparison import find_breaks
from .deliberate_breaks import BEHAVIOUR_BREAKS, SURFACE_BREAKS
from .installation import ROOT
from .snapshot import build_snapshot, read_snapshot
from .surface import describe_object, describe_surface


def test_surface_differs_from_the_release_by_exactly_the_deliberate_breaks():
    breaks = find_breaks(read_snapshot(), describe_surface(internals.TODAY))
    assert sorted(breaks) == sorted(SURFACE_BREAKS)


def test_changelog_names_each_deliberate_break():
    changelog = (ROOT / "CHANGELOG.md").read_text()
    expected = (SURFACE_BREAKS | BEHAVIOUR_BREAKS).values()
    assert [phrase for phrase in expected if phrase not in changelog] == []


def test_snapshot_is_the_documented_surface_of_the_release(release):
    assert read_snapshot() == build_snapshot(release)


def test_snapshot_omits_names_that_the_docs_do_not_show():
    snapshot = read_snapshot()
    assert "kiku.decoder.Recognizer()" in snapshot and "kiku.decoder.Word()" not in snapshot
    assert "--no-context=" in snapshot["kiku train"] and "--context=" not in snapshot["kiku train"]


def test_loss_of_any_one_name_or_parameter_is_a_break():
    for name, parameters in read_snapshot().items():
        assert find_breaks({name: parameters}, {}) == [f"{name}: is gone"]
        for removed in set(parameters) - {"*"}:
            remaining = [parameter for parameter in parameters if parameter != removed]
            assert find_breaks({name: parameters}, {name: remaining})


def compare_objects(old, new):
    return find_breaks(dict(describe_object("name", old)), dict(describe_object("name", new)))


def old_function(audio: str, rate=0, *, words=None): ...
def widened_function(audio: str | bytes, rate=0, *, words=None): ...
async def async_function(audio, rate=0, *, words=None): ...


@pytest.mark.parametrize(
    "new_function",
    [
        widened_function,
        lambda audio, rate=0, *, speakers=False, words=None: None,
        lambda audio, rate=0, channels=1, *, words=None: None,
        lambda audio=None, rate=0, words=None: None,
    ],
)
def test_signature_may_grow(new_function):
    assert compare_objects(old_function, new_function) == []


@pytest.mark.parametrize(
    ("new_function", "expected"),
    [
        (lambda audio, rate=0: None, "words is gone"),
        (lambda audio, rate=0, *, phrases=None: None, "words is gone"),
        (lambda samples, rate=0, *, words=None: None, "took audio, and now takes samples"),
        (lambda rate=0, audio=None, *, words=None: None, "took audio, and now takes rate"),
        (lambda audio, /, rate=0, *, words=None: None, "took audio, and now takes /audio"),
        (lambda audio, *, rate=0, words=None: None, "took rate, and now takes nothing"),
        (lambda audio, rate, *, words=None: None, "rate is now required"),
        (lambda audio, rate=0, *, words: None, "words is now required"),
        (lambda audio, rate=0, *, model, words=None: None, "model is now required"),
        (async_function, "is gone"),
    ],
)
def test_signature_that_fails_an_old_call_is_a_break(new_function, expected):
    assert expected in compare_objects(old_function, new_function)[0]


def test_class_may_gain_a_field_but_lose_no_member():
    @dataclass
    class Old:
        text: str

        def flush(self): ...

    @dataclass
    class Extended(Old):
        speaker: int = 0

    class Reduced:
        def __init__(self, text):
            self._text = text

    assert compare_objects(Old, Extended) == []
    assert compare_objects(Old, Reduced) == ["name.flush(): is gone", "name.text: is gone"]
