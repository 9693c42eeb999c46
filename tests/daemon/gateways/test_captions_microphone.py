"""The captions page's microphone, in Chromium, over a network that fails."""

import base64
import contextlib
import json
import re
import signal
import time

import pytest
from playwright.sync_api import expect
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from support.captions import browser as browser
from support.captions import download_text, locate_finals
from support.captions import open_page as open_page
from support.captions import proxy as proxy
from support.captions import running_daemon as running_daemon
from support.daemons import get_final_texts, read_until, read_until_end, wait_until
from support.gateways import request_json

# The test supplies the blocks that the audio thread would post, so the audio is known exactly.
INJECTION_SCRIPT = """() => {
  window.AudioContext = class extends AudioContext {
    constructor() { super({ sampleRate: 16000 }); }
  };
  window.AudioWorkletNode = class extends AudioWorkletNode {
    constructor(...options) {
      super(...options);
      this.port.addEventListener("message", (event) => {
        if (event.data) event.stopImmediatePropagation();
      });
      window.captureBytes = (bytes) => {
        for (let start = 0; start < bytes.length; start += 3200) {
          this.port.onmessage({ data: bytes.slice(start, start + 3200).buffer });
        }
      };
    }
  };
}"""
MID_WORD_BYTES = 2 * 24_000
"""An offset inside "jumps", in the sample's first sentence."""


def start_injected_microphone(page, events):
    page.evaluate(INJECTION_SCRIPT)
    page.get_by_role("button", name="Start microphone").click()
    return read_next_start(events)


def capture_audio(page, data):
    encoded = base64.b64encode(data).decode()
    page.evaluate("(encoded) => captureBytes(Uint8Array.fromBase64(encoded))", encoded)


def capture_silence(page, seconds):
    page.evaluate("(count) => captureBytes(new Uint8Array(count))", 32000 * seconds)


def stop_microphone(page):
    page.get_by_role("button", name="Stop microphone").click()


def split_words(lines):
    """Remove case and punctuation, which vary with the audio's alignment to frames."""
    return re.findall(r"\w+", " ".join(lines).lower())


def wait_for_audio(daemon, byte_count):
    def has_received():
        status = daemon.get_stream_status("browser")
        return status and status["audio_time"] + status["queued_s"] > byte_count / 32000 - 0.06

    wait_until(has_received)


def read_next_start(events):
    return read_until(events, lambda event: event.type == "start")[-1]


def test_the_microphone_is_captioned_by_keyboard_alone(daemon, open_page):
    published = daemon.subscribe()
    page = open_page("?stream=none", with_token=False)
    for token, status in (("a wrong token", "Wrong token"), (daemon.token, "Connected")):
        page.keyboard.insert_text(token)
        page.keyboard.press("Enter")
        expect(page.locator("#status")).to_have_text(status)

    page.get_by_label("Download SRT").press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("nothing to download")
    page.get_by_label("Dismiss").press("Enter")
    expect(page.get_by_role("alert", include_hidden=True)).to_be_empty()

    page.keyboard.press("Alt+M")
    expect(page.locator("#partials")).to_contain_text(re.compile("quick|brown|over|lazy"))
    page.get_by_role("button", name="Stop microphone").press("Space")
    expected_texts = get_final_texts(read_until_end(published))
    assert expected_texts
    wait_until(
        lambda: locate_finals(page).all_text_contents()[-len(expected_texts) :] == expected_texts
    )
    expect(page.get_by_role("button", name="Start microphone")).to_be_enabled()


def test_the_microphone_keeps_its_name_through_a_drop_and_a_quick_restart(daemon, open_page):
    published = daemon.subscribe()
    page = open_page("?stream=browser")
    page.keyboard.press("Alt+M")
    first = read_next_start(published)
    expect(page.locator("#partials .words")).to_be_visible()
    assert (
        page.locator("#status").evaluate(
            "(status) => (dropSocket('microphone'), status.textContent)"
        )
        == "Reconnecting…"
    )
    expect(page.locator("#status")).to_have_text("Connected")
    expect(page.locator("#streams .speaking")).to_have_text("browser")
    assert daemon.get_stream_status("browser")["stream_id"] == first.stream_id
    page.evaluate("microphone.click(); microphone.click()")
    second = read_next_start(published)
    page.keyboard.press("Alt+M")
    assert read_until_end(published, second.stream_id)[-1].reason == "closed"
    assert first.stream == second.stream == "browser"
    expect(page.locator("#streams .speaking")).to_have_count(0)


def test_a_second_microphone_keeps_its_name_after_the_first_disconnects(daemon):
    def open_microphone(stack, **hello):
        address = daemon.url.replace("https", "wss") + "microphone"
        socket = stack.enter_context(connect(address, ssl=daemon.tls, proxy=None))
        return request_json(socket, json.dumps({"token": daemon.token, "rate": 16000} | hello))[
            "stream"
        ]

    with contextlib.ExitStack() as second:
        with contextlib.ExitStack() as first:
            assert [open_microphone(first, tab="a"), open_microphone(second, tab="b")] == [
                "browser",
                "browser-2",
            ]
        wait_until(lambda: not daemon.get_stream_status("browser"))
        assert open_microphone(second, tab="b", stream="browser-2") == "browser-2"
    wait_until(lambda: not daemon.client.status()["streams"])


def test_stop_takes_effect_while_the_microphone_is_starting(open_page):
    page = open_page("?stream=none")
    page.evaluate("() => { permission = new Promise((resolve) => (allow = resolve)) }")
    page.get_by_role("button", name="Start microphone").click()
    wait_until(lambda: page.evaluate("tracks.length"))
    page.get_by_role("button", name="Stop microphone").click()
    expect(page.locator("#microphone")).to_have_text("Start microphone")
    page.evaluate("allow()")
    assert page.evaluate("[tracks[0].readyState, sockets.length]") == ["ended", 1]


def test_the_next_recording_is_browser_again_after_the_other_tab_closes(daemon, open_page):
    published = daemon.subscribe()
    first, second = open_page("?stream=none"), open_page("?stream=none")
    starts = [start_injected_microphone(page, published) for page in (first, second)]
    assert [start.stream for start in starts] == ["browser", "browser-2"]
    first.close()
    assert read_until_end(published, starts[0].stream_id)[-1].reason == "sender_lost"
    second.evaluate("microphone.click(); microphone.click()")
    assert read_next_start(published).stream == "browser"
    expect(second.locator("#streams [aria-pressed=true]")).to_have_text("browser")
    stop_microphone(second)
    read_until_end(published)


def test_a_silent_network_is_reported_and_loses_no_sample(
    daemon, open_page, proxy, speech, sentences
):
    published = daemon.subscribe()
    page = open_page("?stream=none", proxy=proxy)
    start = start_injected_microphone(page, published)
    capture_audio(page, speech.both[:MID_WORD_BYTES])
    wait_for_audio(daemon, MID_WORD_BYTES)
    with proxy.drop_traffic():
        silent_at = time.monotonic()
        capture_audio(page, speech.both[MID_WORD_BYTES:])
        expect(page.locator("#status")).to_have_text("Reconnecting…")
        expect(page.locator("#backlog")).to_have_text(re.compile(r"0:0\d of audio waiting"))
        stop_microphone(page)
        wait_until(lambda: time.monotonic() - silent_at > 12)  # past limits.sender_timeout_s
    events = read_until_end(published)
    assert {event.stream_id for event in events} == {start.stream_id}
    assert get_final_texts(events) == sentences
    assert events[-1].audio_time == pytest.approx(len(speech.both) / 32000, abs=0.001)
    expect(page.locator("#connection")).to_have_text("Connected")


@pytest.mark.parametrize("is_silent", [False, True], ids=["confirmed", "confirmations-lost"])
def test_a_killed_daemon_neither_loses_nor_repeats_words(
    daemon, open_page, proxy, speech, sentences, is_silent
):
    published = daemon.subscribe()
    page = open_page("?stream=none", proxy=proxy)
    start = start_injected_microphone(page, published)
    expect(page.locator("#streams [aria-pressed=true]")).to_have_text("browser")
    earlier = locate_finals(page).all_text_contents()
    kill_offset = len(speech.both) - 2 * 24_000
    with proxy.drop_traffic(upstream=False, downstream=is_silent):
        capture_audio(page, speech.both[:kill_offset])
        read_until(published, lambda event: event.type == "partial" and event.utterance == 1)
        wait_until(lambda: daemon.get_stream_status("browser")["finals"] == 1)
        if not is_silent:
            wait_until(lambda: page.evaluate("lastMessages.progress?.confirmed_sample > 16000"))
        daemon.stop(signal.SIGKILL)
        capture_audio(page, speech.both[kill_offset:])
        stop_microphone(page)
        daemon.start()
    assert (
        get_final_texts(read_until_end(daemon.listen("browser", since=start.cursor))) == sentences
    )
    expect(locate_finals(page)).to_have_text(earlier + sentences)


def test_an_overflow_drops_the_oldest_audio_and_marks_the_gap(
    daemon, open_page, proxy, speech, sentences
):
    published = daemon.subscribe()
    page = open_page("?stream=none", proxy=proxy)
    start_injected_microphone(page, published)
    with proxy.drop_traffic():
        capture_audio(page, speech.both)
        capture_silence(page, 295)
        capture_audio(page, speech.both)
        expect(page.locator("#backlog")).to_have_text(re.compile(r"4:\d\d of audio waiting"))
        stop_microphone(page)
    start = read_next_start(published)
    events = read_until_end(published)
    assert [event.code for event in events if event.type == "warning"] == ["audio_dropped"]
    assert split_words(get_final_texts(events)) == split_words(sentences)
    gap = "Gap in browser: 30.0 s of microphone audio was lost"
    expect(page.locator("#finals .gap")).to_contain_text(gap)
    download_text(page)
    expect(page.get_by_role("alert")).to_contain_text("incomplete")
    page.goto(f"{daemon.url}?session={start.stream_id}#token={daemon.token}")
    expect(page.locator("#reader .gap")).to_contain_text(gap)


def test_the_overlay_omits_audio_that_was_buffered(daemon, open_page, proxy, speech, sentences):
    published = daemon.subscribe()
    overlay = open_page("?overlay=1", frozen_clock=True)
    page = open_page("?stream=none", proxy=proxy)
    start_injected_microphone(page, published)
    with proxy.drop_traffic():
        capture_audio(page, speech.fox)
        capture_silence(page, 45)
    expect(page.locator("#finals .line").last).to_contain_text(f"delayed{sentences[0]}")
    marker_texts = get_final_texts(daemon.decode("marker", speech.fox))
    expect(overlay.locator(".caption-name")).to_have_text(["marker"])
    capture_audio(page, speech.both[len(speech.fox) :])
    stop_microphone(page)
    expect(overlay.locator(".words")).to_have_text(marker_texts + sentences[1:])


def test_a_late_hello_does_not_take_the_stream_from_a_newer_connection(daemon):
    address = daemon.url.replace("https", "wss") + "microphone"
    hello = {"token": daemon.token, "rate": 16000, "tab": "a"}
    with connect(address, ssl=daemon.tls, proxy=None) as current:
        stream_id = request_json(current, json.dumps(hello | {"sent_at_ms": 2}))["stream_id"]
        with connect(address, ssl=daemon.tls, proxy=None) as late, pytest.raises(ConnectionClosed):
            request_json(late, json.dumps(hello | {"sent_at_ms": 1}))
        assert daemon.get_stream_status("browser")["stream_id"] == stream_id


@pytest.mark.parametrize("fields", [{"rate": 0}, {"first_sample": -1}, {"tab": []}], ids=str)
def test_an_invalid_hello_is_rejected(daemon, fields):
    address = daemon.url.replace("https", "wss") + "microphone"
    with connect(address, ssl=daemon.tls, proxy=None) as socket, pytest.raises(ConnectionClosed):
        request_json(socket, json.dumps({"token": daemon.token, "rate": 16000} | fields))
    assert socket.close_code == 1008 and re.search("rate|sample|tab", socket.close_reason)
