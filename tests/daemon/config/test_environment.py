import contextlib
import re

import pytest

from kiku.daemon.config.environment import find_misspelled_variables, list_variables
from kiku.daemon.config.loading import ConfigError, load_config
from kiku.daemon.config.schema import Override, list_keys
from kiku.daemon.config.settings import Settings


@pytest.fixture
def set_variables(monkeypatch):
    def set_variables(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_variables


def test_every_type_of_setting_is_read_without_a_file(set_variables, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    set_variables(
        KIKU_API_ADDRESS="0.0.0.0:8000",
        KIKU_API_TOKEN_FILE="token",
        KIKU_HEALTH_DRAIN_S="1.5",
        KIKU_LIMITS_MAX_STREAMS="8",
        KIKU_LOG_TRANSCRIPTS="True",
        KIKU_LOG_LEVEL="",
        KIKU_STREAMS_SPEAKERS="auto",
        KIKU_WYOMING_LANGUAGES="en, de",
        KIKU_RAW_INPUTS='[{stream = "door", fifo = "door", rate = 8000}]',
    )
    settings = load_config()
    assert (settings.api.address, settings.api.token_file) == ("0.0.0.0:8000", tmp_path / "token")
    assert (settings.health.drain_s, settings.limits.max_streams) == (1.5, 8)
    assert (settings.log.transcripts, settings.log.level) == (True, "info")
    assert (settings.streams.speakers, settings.wyoming.languages) == ("auto", ("en", "de"))
    assert [(raw.fifo, raw.rate) for raw in settings.raw_inputs] == [(tmp_path / "door", 8000)]


def test_flags_override_variables_which_override_the_file(set_variables, tmp_path):
    (path := tmp_path / "kiku.toml").write_text(
        'limits = {max_streams = 1, workers = 1, max_queued_s = 5}\napi.address = "0.0.0.0:8000"'
    )
    set_variables(KIKU_LIMITS_MAX_STREAMS="2", KIKU_LIMITS_WORKERS="2", KIKU_API_TOKEN_FILE="/t")
    limits = load_config(path, [Override(("limits", "workers"), 3)]).limits
    assert (limits.max_queued_s, limits.max_streams, limits.workers) == (5, 2, 3)


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("KIKU_LIMITS_MAX_STREAMS", "many", 'must be a whole number, not "many"'),
        ("KIKU_LIMITS_MAX_STREAMS", "0", "limits.max_streams must be from 1"),
        ("KIKU_HEALTH_DRAIN_S", "nan", "must be a number"),
        ("KIKU_LOG_TRANSCRIPTS", "maybe", "must be true or false"),
        ("KIKU_API_ADDRESS", "0.0.0.0:8000", "needs a token"),
        ("KIKU_TCP_ALLOWED_KEYS", "a" * 40, "key_file is needed"),
        ("KIKU_RAW_INPUTS", "door", "TOML array of tables"),
        ("KIKU_RAW_INPUTS", '[{stream = "a", fiffo = "b"}]', "did you mean fifo?"),
    ],
)
def test_error_names_the_variable(variable, value, message, set_variables):
    set_variables(**{variable: value})
    with pytest.raises(ConfigError, match=f"^{variable}: .*{re.escape(message)}"):
        load_config()


def test_error_in_the_file_is_not_attributed_to_a_variable(set_variables, tmp_path):
    set_variables(KIKU_LIMITS_WORKERS="2")
    for text in ("limits.max_streams = 0", "limits = 1"):
        (path := tmp_path / "kiku.toml").write_text(text)
        with pytest.raises(ConfigError, match=r"kiku\.toml line 1"):
            load_config(path)


def test_any_value_gives_settings_or_an_error_that_names_a_variable(monkeypatch):
    for variable in list_variables():
        for value in ("-1", "1e999", "9" * 5000, "~nobody-at-all/x", ",", "[{}]", "\udcff"):
            monkeypatch.setenv(variable, value)
            with contextlib.suppress(ConfigError):
                assert isinstance(load_config(), Settings)
                continue
            with pytest.raises(ConfigError, match=variable):
                load_config()
        monkeypatch.delenv(variable)


def test_each_key_has_a_unique_variable_and_none_is_used_by_clients():
    keys = {key for key in list_keys() if len(key) == 2 and key[0] != "raw_inputs"}
    assert set(list_variables().values()) == keys | {("raw_inputs",)}
    reserved = r"KIKU_((RUNTIME|CACHE|STATE)_DIR|TEXT|STREAM|EVENT|COMMAND|MATCH.*|SLOT_.*)"
    assert not [name for name in list_variables() if re.fullmatch(reserved, name)]


def test_only_names_that_resemble_a_setting_are_reported(set_variables):
    set_variables(KIKU_API_ADRESS="x", KIKU_PROFILE="x", KIKU_SERVICE_HOST="x", KIKU_STREAM="x")
    set_variables(KIKU_RUNTIME_DIR="x", KIKU_STATE_DIR="x", KIKU_CACHE_DIR="x")
    assert dict(find_misspelled_variables()) == {
        "KIKU_API_ADRESS": "KIKU_API_ADDRESS",
        "KIKU_PROFILE": "KIKU_RECOGNIZER_PROFILE",
    }
