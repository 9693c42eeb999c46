"""`kiku history` with no daemon, and beside one that is starting or has no journal."""

import contextlib
import json
import os

import pytest

from kiku.cli.main import run_command_line
from kiku.cli.support import history_stores
from kiku.cli.support.history_stores import RecordingSaver
from kiku.clients import ClientError
from kiku.daemon.outputs.journal_lock import lock_for_opening
from support.daemons import Daemon, get_shared_daemon, wait_until
from support.histories import DaemonRun, read_all_files


@pytest.fixture
def kiku(tmp_path, monkeypatch, capsys):
    """Run `kiku history` in this process. Return its stdout, and store stderr in `notices`."""

    def run_command(*arguments, status=0):
        capsys.readouterr()
        assert run_command_line(["history", *map(str, arguments)]) == status
        out, run_command.notices = capsys.readouterr()
        return out

    for variable in ("KIKU_RUNTIME_DIR", "KIKU_STATE_DIR", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / variable[:6].lower()))
    monkeypatch.setattr(history_stores, "SYSTEM_CONFIG", tmp_path / "system.toml")
    return run_command


@pytest.fixture
def visit_id(tmp_path):
    """The ID of a session in the journal that the user's service is configured with."""
    (config_path := tmp_path / "xdg_co" / "kiku" / "kiku.toml").parent.mkdir(parents=True)
    config_path.write_text('journal.path = "../../kept/journal"')
    with DaemonRun(tmp_path / "kept" / "journal") as run:
        return run.publish_session("visit", "Any pain? / In my nee.")


def save_recording(config=None, text="Buy milk. / Which milk?", **options):
    with DaemonRun() as source:
        source.publish_session("memo", text)
    RecordingSaver(config, **options).save_events(source.published)


def list_streams(kiku, *flags):
    return [session["stream"] for session in json.loads(kiku("list", "--json", *flags))]


def test_every_command_works_on_the_configured_journal(kiku, visit_id, tmp_path):
    kiku("correct", visit_id[:8], "nee", "knee", "--no-add-word")
    kiku("rename", visit_id, '"Lee, MD",Patient')
    kiku("rename", visit_id, "patient", "Mr. Park")
    assert "Mr. Park  0:00:04  In my knee." in kiku("search", "knees")
    assert kiku("export", visit_id) == "Lee, MD: Any pain?\nMr. Park: In my knee.\n"
    assert "In my nee." in kiku("export", visit_id, "--original")
    for format in ("md", "srt", "vtt", "jsonl"):
        assert "Mr. Park" in kiku("export", visit_id, "--format", format)
    kiku("rename", visit_id, "Dr. Lee", "Patient", status=2)
    save_recording(tags=["notes"])
    assert list_streams(kiku) == ["memo", "visit"]
    assert kiku("delete", visit_id) == ""
    assert list_streams(kiku, "--tag", "notes") == ["memo"]
    stored = read_all_files(tmp_path / "kept")
    assert [text in stored for text in (b"milk", b"knee", b"Park")] == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [([], 2), (["--yes"], 2), (["--until", "now"], 2), (["abcd", "--stream", "visit"], 2)]
    + [
        (arguments, 1) for arguments in ([""], ["--tag", ""], ["--stream", ""], ["--tag", "\udcff"])
    ],
)
def test_delete_never_erases_everything_by_accident(kiku, visit_id, arguments, status):
    kiku("delete", *arguments, status=status)
    assert list_streams(kiku) == ["visit"]
    kiku("delete", "--until", "now", "--yes")
    assert not list_streams(kiku)


def test_missing_journal_is_reported_and_not_created(kiku, tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_JOURNAL_PATH", str(tmp_path / "mistyped"))
    kiku("list", status=1)
    assert "no daemon is running" in kiku.notices and "mistyped" in kiku.notices
    assert not list(tmp_path.iterdir())


def test_another_user_s_journal_is_not_opened(kiku, visit_id, tmp_path, monkeypatch):
    if os.geteuid():
        monkeypatch.setattr(os, "geteuid", lambda: 0)
    else:
        os.chown(tmp_path / "kept" / "journal", 65534, -1)
    kiku("search", "pain", status=1)
    assert "sudo -u" in kiku.notices
    assert not (tmp_path / "kept" / "journal-index").exists()


def test_recordings_saved_without_a_configured_journal_stay_in_the_history(kiku, monkeypatch):
    save_recording(speaker_names=["Ann"], tags=["notes"])
    assert "Ann" in kiku("search", "buy")
    daemon = get_shared_daemon()
    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(daemon.runtime_dir))
    daemon.decode("unjournalled", b"", tags="notes")
    save_recording(text="Buy bread.", tags=["notes"])
    assert list_streams(kiku, "--tag", "notes") == ["memo", "unjournalled", "memo"]
    kiku("delete", "--tag", "notes")
    assert "deleted 3 sessions" in kiku.notices


def test_config_never_deletes_from_a_daemon_with_another_journal(kiku, tmp_path, monkeypatch):
    daemon = get_shared_daemon()
    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(daemon.runtime_dir))
    daemon.decode("unrelated", b"", tags="other-daemon")
    (config_path := tmp_path / "second.toml").write_text('journal.path = "journal"')
    with contextlib.ExitStack() as stack:
        with lock_for_opening(path := tmp_path / "journal"):
            stack.enter_context(DaemonRun(path))
        kiku("delete", "--config", config_path, "--tag", "other-daemon", status=1)
    assert "its sockets were not found" in kiku.notices
    assert list_streams(kiku, "--tag", "other-daemon") == ["unrelated"]


def test_deletion_fails_if_a_second_daemon_has_the_default_journal(kiku, tmp_path, monkeypatch):
    save_recording(tags=["two-daemons"])
    daemon = get_shared_daemon()
    monkeypatch.setenv("KIKU_RUNTIME_DIR", str(daemon.runtime_dir))
    daemon.decode("first", b"", tags="two-daemons")
    with contextlib.ExitStack() as stack:
        with lock_for_opening(path := tmp_path / "kiku_s" / "journal.sqlite"):
            stack.enter_context(DaemonRun(path))
        kiku("delete", "--tag", "two-daemons", status=1)
    assert "deleted first" in kiku.notices and f"omits the journal {path}" in kiku.notices
    assert list_streams(kiku, "--tag", "two-daemons") == ["memo"]


def test_a_transcript_is_saved_again_only_with_other_words_or_tags(kiku):
    save_recording(tags=["notes"])
    [session] = json.loads(kiku("list", "--json"))
    kiku("correct", session["stream_id"], "milk", "silk", "--no-add-word")
    save_recording(tags=["notes"], speaker_names=["Ann"])
    assert [each["speaker_names"] for each in json.loads(kiku("list", "--json"))] == [["Ann"]]
    save_recording(tags=["shopping"])
    save_recording(text="Buy milk. / Which kind?", tags=["notes"])
    assert list_streams(kiku) == ["memo"] * 3


def test_a_saved_recording_has_the_tag_limits_of_a_stream(kiku):
    with pytest.raises(ClientError, match="limited to 32 tags"):
        save_recording(tags=list(map(str, range(33))))


def test_daemon_waits_for_a_command_and_then_serves_the_next(kiku, tmp_path, monkeypatch):
    daemon = Daemon(config='journal.path = "journal"')
    try:
        save_recording(daemon.config_path)
        monkeypatch.setenv("KIKU_RUNTIME_DIR", str(daemon.runtime_dir))
        path = daemon.directory / "journal"
        with lock_for_opening(path), DaemonRun(path):
            daemon.start(wait=False)
            wait_until(lambda: "waiting for a command" in daemon.log or daemon.process.poll())
        wait_until(daemon.is_ready)
        save_recording(daemon.config_path, "Buy bread.")
        assert list_streams(kiku, "--config", daemon.config_path) == ["memo", "memo"]
        assert len(daemon.client.list_sessions()) == 2
    finally:
        daemon.close()


def test_configured_redaction_applies_to_the_default_journal(kiku, tmp_path):
    (config_path := tmp_path / "redacting.toml").write_text('streams.redact = ["pci"]')
    with pytest.raises(ClientError, match="--redact pci"):
        save_recording(config_path)
    save_recording(config_path, redacted=["pci"])
    assert list_streams(kiku) == ["memo"]
