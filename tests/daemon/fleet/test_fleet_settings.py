import socket

import pytest

from kiku.daemon.config.loading import ConfigError, load_config
from support.programs import run_kiku


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('health.address = "9465"', "is not HOST:PORT"),
        ("health.drain_s = -1", "drain_s must be from 0"),
        ('nats.servers = ["127.0.0.1:4222"]', "is not nats://HOST:PORT"),
        ('nats.servers = ["nats://kiku:secret@127.0.0.1:4222"]', "give user and password_file"),
        ('nats.name = "a.b"', "name must be"),
        ('nats.user = "kiku"', "needs a password_file"),
    ],
)
def test_invalid_setting_is_reported_with_its_line_number(line, cause, tmp_path):
    (tmp_path / "kiku.toml").write_text(f"version = 1\n{line}\n")
    with pytest.raises(ConfigError, match=f"line 2: .*{cause}") as raised:
        load_config(tmp_path / "kiku.toml")
    assert "secret" not in raised.value.args[0].partition("line 2")[2]


def test_a_health_port_in_use_fails_startup_with_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = tmp_path / "kiku.toml"
        config.write_text(f'health.address = "127.0.0.1:{taken.getsockname()[1]}"')
        done = run_kiku("serve", "--config", config, env={"KIKU_RUNTIME_DIR": str(tmp_path / "r")})
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "health.address: cannot listen" in done.stderr
