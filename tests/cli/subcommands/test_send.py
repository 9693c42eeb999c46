from support.daemon_fixtures import daemon  # noqa: F401
from support.daemons import filter_finals, read_until_end
from support.recordings import convert_audio


def test_send_reads_the_requested_track(daemon, sample, tmp_path):  # noqa: F811
    options = "-f lavfi -i anullsrc=d=1 -map 1 -map 0 -t 4"
    video = convert_audio(sample, tmp_path / "dubbed.mkv", options)
    events = daemon.listen("dubbed")
    assert daemon.run_command("send", video, "--track", "2").returncode == 0
    assert "quick brown fox" in filter_finals(read_until_end(events))[0].text
