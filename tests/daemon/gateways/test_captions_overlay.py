"""The captions page's overlay, in Chromium."""

import io

import av
from playwright.sync_api import expect

from support.captions import browser as browser
from support.captions import open_page as open_page
from support.captions import running_daemon as running_daemon
from support.daemons import get_final_texts, read_until_end, wait_until


def advance_clock(page, seconds):
    """Advance in two steps, each after a heartbeat, so that the connection does not time out."""
    for _ in range(2):
        page.evaluate("delete lastMessages.events")
        wait_until(lambda: page.evaluate("lastMessages.events"))
        page.clock.run_for(500 * seconds)
    expect(page.locator("#status")).to_have_text("Connected")


def test_the_overlay_is_transparent_except_for_its_words(daemon, open_page, speech):
    page = open_page("?stream=show", frozen_clock=True)
    page.goto(page.evaluate("document.getElementById('overlay').href"))
    expect(page.locator("#status")).to_have_text("Connected")

    def capture_alpha():
        with av.open(io.BytesIO(page.screenshot(omit_background=True))) as image:
            return next(image.decode()).to_ndarray(format="rgba")[..., 3]

    daemon.decode("other", speech.fox)
    assert not capture_alpha().any()
    expected_texts = get_final_texts(daemon.decode("show", speech.fox))
    expect(page.locator(".words")).to_have_text(expected_texts)
    top, bottom = (alpha := capture_alpha())[: len(alpha) // 2], alpha[len(alpha) // 2 :]
    assert bottom.any() and not top.any()
    advance_clock(page, 7)
    expect(page.locator(".words")).to_have_count(0)


def test_the_overlay_shows_nothing_old_and_starts_no_microphone(daemon, open_page, speech):
    page = open_page("?overlay=1&stream=late", frozen_clock=True)
    page.keyboard.press("Alt+M")
    expect(page.locator("#microphone")).to_have_text("Start microphone")
    published = daemon.listen("late")
    with daemon.client.open_stream("late") as sender:
        sender.write(speech.fox[:64000])
        expect(page.locator(".words")).to_be_visible()
        page.evaluate("dropSocket('events')")
        sender.write(speech.fox[64000:])
    read_until_end(published)
    page.clock.run_for(1000)
    expect(page.locator("#status")).to_have_text("Connected")
    assert page.locator(".words").count() == 0
    expected_texts = get_final_texts(daemon.decode("late", speech.fox))
    expect(page.locator(".words")).to_have_text(expected_texts)


def test_a_dropped_connection_does_not_redisplay_the_previous_sentence(daemon, open_page, speech):
    page = open_page("?overlay=1", frozen_clock=True)
    with daemon.client.open_stream("talk-show") as sender:
        sender.write(speech.both[:-48000])
        expect(page.locator(".words")).to_have_count(2)
        page.evaluate("dropSocket('events')")
        assert page.locator(".words").count() == 0


def test_a_paused_stream_s_partial_is_not_shown_as_live(daemon, open_page, speech, sentences):
    overlay, page = open_page("?overlay=1", frozen_clock=True), open_page("?stream=paused")
    published = daemon.listen("paused")
    with daemon.client.open_stream("paused") as sender:
        sender.write(speech.fox[:64000])
        expect(overlay.locator(".words")).to_contain_text("quick")
        expect(page.locator("#partials small")).to_contain_text("· paused")
        assert page.locator("#partials .live").count() == 0
        advance_clock(overlay, 7)
        daemon.decode("speaking", speech.both[len(speech.fox) :])
        expect(overlay.locator(".words")).to_have_text(sentences[1:])
        sender.write(speech.fox[64000:])
    read_until_end(published)
    resumed = overlay.locator(".caption", has_text="paused").locator(".words")
    expect(resumed).to_contain_text("dog")
    expect(resumed).not_to_contain_text("quick")


def test_two_streams_at_once_are_both_visible_with_their_names(daemon, open_page, speech):
    page = open_page("?overlay=1", frozen_clock=True)
    daemon.decode("host", speech.both)
    expect(page.locator(".words")).to_have_count(2)
    expect(page.locator(".caption-name")).to_be_hidden()
    daemon.decode("guest", speech.fox)
    expect(names := page.locator(".caption-name")).to_have_text(["host", "guest"])
    for part in (*names.all(), *page.locator(".words").all()):
        expect(part).to_be_in_viewport(ratio=0.9)
