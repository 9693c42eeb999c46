from support.daemons import NEVER_OVERLOADED, Daemon, filter_finals, read_until_end, read_until_word
from support.slow_daemon import SLOW_KIKU, SLOW_OPTIONS


def test_slow_step_blocks_no_other_stream(speech):
    with Daemon(config=NEVER_OVERLOADED + "limits.workers = 1", program=SLOW_KIKU) as daemon:
        slow_events, quick_events = daemon.listen("slow"), daemon.listen("quick")
        slow = daemon.client.open_stream("slow", live=True, **SLOW_OPTIONS)
        with (
            daemon.block_stage("slow-steps"),
            daemon.client.open_stream("quick", live=True) as quick,
        ):
            slow.write(speech.fox)
            quick.write(speech.fox)
            read_until_word(quick_events, "lazy")
            assert daemon.get_stream_status("slow")["audio_time"] == 0
        slow.close()
        assert "lazy" in filter_finals(read_until_end(slow_events))[0].text
