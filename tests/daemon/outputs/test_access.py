import grp
import os
import pwd
import shutil
import subprocess
from pathlib import Path

import pytest
import zmq

import kiku.daemon
from kiku.clients import Client, ClientError
from kiku.dsp.jit import get_cache_directory
from support.daemons import Daemon, get_final_texts, read_until_end, wait_until
from support.programs import KIKU, require_programs, run_kiku


def create_tcp_client(daemon, key_file):
    server_key = daemon.directory / "daemon.key" if key_file else None
    return Client(f"127.0.0.1:{daemon.tcp_port}", key_file=key_file, server_key=server_key)


def test_sockets_and_fifos_are_closed_to_other_users(daemon):
    paths = [daemon.runtime_dir, *daemon.runtime_dir.iterdir(), *daemon.directory.glob("in.*")]
    assert len(paths) == 6
    assert not [path for path in paths if path.stat().st_mode & 0o077]


def test_allowed_key_sends_and_listens_over_tcp(daemon, speech):
    client = create_tcp_client(daemon, daemon.directory / "client.key_secret")
    events = client.listen("far", timeout_s=120)
    with client.open_stream("far") as sender:
        sender.write(speech.fox)
    assert "fox" in get_final_texts(read_until_end(events))[0]


def test_unknown_key_or_none_can_neither_send_nor_listen(daemon, tmp_path):
    public = run_kiku("keygen", tmp_path / "stranger").stdout.strip()
    for key_file in (tmp_path / "stranger.key_secret", None):
        with pytest.raises(ClientError, match="allowed_keys"):
            create_tcp_client(daemon, key_file).open_stream("intruder")
    assert public in daemon.log

    with zmq.Context.instance().socket(zmq.SUB) as subscriber:
        subscriber.linger = 0
        subscriber.curve_publickey, subscriber.curve_secretkey = zmq.curve_keypair()
        subscriber.curve_serverkey = (daemon.directory / "daemon.key").read_bytes().split(b'"')[1]
        subscriber.subscribe(b"")
        rejection_count = daemon.log.count("unknown key")
        subscriber.connect(f"tcp://127.0.0.1:{daemon.tcp_port + 1}")
        wait_until(lambda: daemon.log.count("unknown key") > rejection_count)
        daemon.decode("private", b"")
        assert not subscriber.poll(200)


@pytest.mark.skipif(os.getuid() != 0, reason="only root can run programs as other users")
def test_unprivileged_daemon_runs_from_a_read_only_install_and_admits_its_group(
    default_recognizer, speech
):
    nobody = pwd.getpwnam("nobody")

    def get_user_options(uid, gid):
        # The installation may lie in root's home, so reading is allowed; writing is not.
        identity = (f"--reuid={uid}", f"--regid={gid}", "--clear-groups")
        capabilities = ("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search")
        return {"program": ("setpriv", *identity, *capabilities, *KIKU)}

    require_programs("setpriv")
    owner = get_user_options(nobody.pw_uid, nobody.pw_gid)
    if subprocess.run([*owner["program"], "--version"], capture_output=True).returncode:
        pytest.skip("this machine does not let root pass on CAP_DAC_READ_SEARCH")
    assert not Path(kiku.daemon.__file__).parent.stat().st_mode & 0o002

    daemon = Daemon(config=f'sockets.group = "{grp.getgrgid(nobody.pw_gid).gr_name}"', **owner)
    cache = daemon.directory / "cache"
    daemon.serve_env.update(HOME="/nonexistent", KIKU_CACHE_DIR=str(cache), HF_HUB_OFFLINE="1")
    unused = shutil.ignore_patterns("*whisper*", "*wav2vec2*", "downloads", "hub", ".*")
    shutil.copytree(get_cache_directory(), cache, ignore=unused)
    for path in (daemon.directory, *daemon.directory.rglob("*")):
        os.chown(path, nobody.pw_uid, nobody.pw_gid)
    daemon.directory.chmod(0o755)
    with daemon:
        assert "fox" in get_final_texts(daemon.decode("talk", speech.fox))[0]
        member = daemon.spawn(
            "status", stdout=subprocess.PIPE, **get_user_options(54321, nobody.pw_gid)
        )
        outsider = daemon.spawn("status", stderr=subprocess.PIPE, **get_user_options(54321, 54321))
        assert b"ready" in member.communicate()[0]
        assert b"permission denied" in outsider.communicate()[1]
