import contextlib
import random
import re
from pathlib import Path

import pytest

from kiku.daemon.config.loading import ConfigError, load_config
from kiku.daemon.config.schema import list_keys
from kiku.daemon.config.settings import Settings

MANUAL = Path(__file__).parents[3] / "docs" / "configuration.md"
EXAMPLE = """\
version = 1

[recognizer]
profile = "fast"
lm = "models/médical.arpa"

[streams]
endpoint_silence_s = 1

[[raw_inputs]]
stream = "door"
fifo = "/run/kiku/door"

[[raw_inputs]]
stream = "phone"
address = "127.0.0.1:7800"
rate = 8000
"""


def load_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "kiku.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "kiku.toml")


def test_an_empty_file_gives_the_defaults(tmp_path):
    assert load_text(tmp_path, "") == Settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_values_are_read_in_any_encoding_and_line_ending(encoding, newline, tmp_path):
    settings = load_text(tmp_path, EXAMPLE.replace("\n", newline), encoding)
    assert settings.recognizer.lm == tmp_path / "models" / "médical.arpa"
    assert settings.streams.endpoint_silence_s == 1.0
    assert [raw.rate for raw in settings.raw_inputs] == [16000, 8000]


@pytest.mark.parametrize(
    ("original", "replacement", "message"),
    [
        ("profile", "profil", "line 4: unknown key recognizer.profil; did you mean profile?"),
        ("[streams]", "[stream]", "line 7: unknown key stream"),
        ("[recognizer]\n", "", "line 3: unknown key profile; profile belongs under [recognizer]"),
        ('"fast"', '"quick"', "line 4: in [recognizer], profile must be one of fast, balanced"),
        ('"fast"', "fast", "line 4: not valid TOML"),
        ('"fast"', "“fast”", "replace U+201C"),
        ("_s = 1", '_s = "1"', 'line 8: streams.endpoint_silence_s must be a number, not "1"'),
        ("_s = 1", "_s = nan", "line 8: streams.endpoint_silence_s must be a number, not nan"),
        ("_s = 1", "_s = 800", "line 8: in [streams], endpoint_silence_s must be between"),
        ("8000", "true", "line 17: raw_inputs.rate must be a whole number, not true"),
        ("8000", "8", "line 17: in [raw_inputs], rate: a sample rate of 8 is not supported"),
        ('stream = "phone"\n', "", "line 14: raw_inputs needs the key stream"),
        ("version = 1", "version = 2", "line 1: version 2 needs a newer kiku"),
    ],
)
def test_error_gives_its_line_number(original, replacement, message, tmp_path):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load_text(tmp_path, EXAMPLE.replace(original, replacement))


def test_model_is_a_directory_relative_to_the_file_or_else_a_hub_name(tmp_path):
    text = 'recognizer.model = "models/mine"'
    assert load_text(tmp_path, text).recognizer.model == "models/mine"
    (directory := tmp_path / "models" / "mine").mkdir(parents=True)
    assert load_text(tmp_path, text).recognizer.model == str(directory)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.toml: No such file"):
        load_config(tmp_path / "absent.toml")


def test_any_value_for_any_key_gives_settings_or_a_config_error(tmp_path):
    values = ["-1", "1e999", "9" * 400, '""', '"~nobody-at-all/x"', '"\\u0000"', "[[1]]", "{a=1}"]
    values += ["2020-01-01", "true", '["x"]', "[{}]", "0.5", '"a - at `$.b`"']
    for key in list_keys():
        for value in values:
            with contextlib.suppress(ConfigError):
                load_text(tmp_path, f"{'.'.join(key)} = {value}")


def test_random_typos_give_settings_or_a_config_error(tmp_path):
    rng = random.Random(0)
    for _ in range(300):
        index = rng.randrange(len(EXAMPLE))
        typo = rng.choice(["", *"[]\"'=.\n\\#0{"])
        with contextlib.suppress(ConfigError):
            load_text(tmp_path, EXAMPLE[:index] + typo + EXAMPLE[index + rng.randrange(3) :])


def test_the_manual_lists_every_key_and_its_examples_load(tmp_path):
    manual = MANUAL.read_text()
    keys = {".".join(key) for key in list_keys() if len(key) > 1}
    assert set(re.findall(r"(?m)^\| `(\w+\.\w+)`", manual)) == keys
    for example in re.findall(r"(?s)```toml\n(.*?)```", manual):
        assert load_text(tmp_path, example) != Settings()
