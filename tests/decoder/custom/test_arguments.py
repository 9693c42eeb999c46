from pathlib import Path

import pytest

from kiku.decoder import ModelError
from kiku.decoder.custom.arguments import load_customization


@pytest.mark.parametrize("lines", [["kubectl = cube control"], ["Node.js", "Zoë"]])
def test_path_text_and_lines_are_equivalent(lines, tmp_path):
    path = tmp_path / "names"
    path.write_text("\r\n".join(lines), encoding="utf-8-sig")
    expected = load_customization(path, None)
    assert len(expected.words) == len(lines)
    with path.open(encoding="utf-8") as file:
        for argument in ("\n".join(lines), lines, iter(lines), file):
            assert load_customization(argument, None) == expected


def test_a_grammar_may_be_one_long_line():
    jsgf = f"#JSGF V1.0; grammar g; public <a> = {' | '.join(['yes please'] * 500)};"
    assert load_customization(None, jsgf).grammar is not None


@pytest.mark.parametrize("name", ["notes", "notes.txt"])
def test_str_is_text_even_if_a_file_has_that_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = load_customization([name], [name])
    (tmp_path / name).write_text("private")
    assert load_customization(name, name) == expected
    assert [entry.text for entry in expected.words] == [name]
    assert [entry.text for entry in load_customization(Path(name), None).words] == ["private"]


def test_str_with_a_file_suffix_logs_a_warning(caplog):
    load_customization("notes", None)
    assert not caplog.messages
    load_customization("names.txt", None)
    [message] = caplog.messages
    assert "words='names.txt'" in message and "pathlib.Path" in message


def test_missing_path_raises(tmp_path):
    with pytest.raises(ModelError, match=r"names\.txt: No such file"):
        load_customization(tmp_path / "names.txt", None)


def test_empty_arguments_equal_none():
    assert load_customization([], "") == load_customization(None, None)


@pytest.mark.parametrize("argument", [b"kubectl", [("a", "b")], 7])
def test_other_types_are_rejected(argument):
    with pytest.raises(TypeError, match="words must be a path, a text or a list"):
        load_customization(argument, None)
