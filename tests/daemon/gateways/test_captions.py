"""The captions page's access, live transcript, words and layout, in Chromium."""

import contextlib
import http.client
import io
import json
import re
import signal

import av
import pytest
from playwright.sync_api import expect
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from support.captions import LONG_NAME, MARKUP, download_text, locate_finals
from support.captions import browser as browser
from support.captions import open_page as open_page
from support.captions import running_daemon as running_daemon
from support.daemons import get_final_texts, wait_until
from support.gateways import request_json

PHONE = {"viewport": {"width": 320, "height": 700}, "is_mobile": True, "has_touch": True}
SMALL_SCREENS = [{"width": 375, "height": 553}, {"width": 667, "height": 320}]


def parse_cues(text, format="srt"):
    with av.open(io.BytesIO(text.encode()), format=format) as subtitles:
        return [packet for packet in subtitles.demux() if packet.size]


def send_word_request(daemon, word, sounds_like):
    with connect(daemon.url.replace("https", "wss") + "events", ssl=daemon.tls, proxy=None) as page:
        request_json(page, json.dumps({"token": daemon.token}))
        page.send(json.dumps({"type": "add_word", "word": word, "sounds_like": sounds_like}))
        return next(each for each in map(json.loads, page) if each["type"] != "events")


def add_word(page, word, sounds_like=""):
    """Submit the form, and return its status text."""
    page.get_by_label("Word", exact=True).fill(word)
    page.get_by_label("Sounds like").fill(sounds_like)
    page.get_by_role("button", name="Add", exact=True).click()
    expect(page.locator("#word-result")).not_to_have_text("Adding…")
    return page.locator("#word-result").text_content()


@pytest.mark.parametrize("path", ["sessions", "search", "session", "speakers", "download"])
def test_history_routes_require_the_token(daemon, path):
    def get_status(token, **headers):
        client = http.client.HTTPSConnection("localhost", daemon.ports["web"], context=daemon.tls)
        with contextlib.closing(client):
            client.request("POST", f"/{path}", "[]", {"Authorization": f"Bearer {token}"} | headers)
            return client.getresponse().status

    assert (
        get_status("0123456789abcdef")
        == get_status(daemon.token, Origin="https://a.example")
        == 403
    )
    assert get_status(daemon.token) == 400


@pytest.mark.parametrize("path", ["events", "microphone"])
@pytest.mark.parametrize("token", [None, "", "0123456789abcdef", "é\ud800"], ids=ascii)
def test_sockets_require_the_token(daemon, path, token):
    address = daemon.url.replace("https", "wss") + path
    with connect(address, ssl=daemon.tls, proxy=None) as rejected, pytest.raises(ConnectionClosed):
        request_json(rejected, json.dumps({"token": token, "rate": 16000}))
    assert (rejected.close_code, rejected.close_reason) == (1008, "wrong token")
    assert daemon.token not in daemon.log


@pytest.mark.parametrize(
    ("word", "sounds_like", "cause"),
    [
        (" \u200b", "", "type the word first"),
        ("Ann -> an", "", "write the word alone"),
        ("Ann =", "", "write the word alone"),
        ("Ann\0", "", "it holds a control character"),
        ("Ann", "a,b,c,d,e,f,g,h,i", "a word has at most 8 sounds-like forms"),
        *(("Ann", forms, "write plain words") for forms in ("a = n", "an :2", "a #n", ",", "a->n")),
    ],
    ids=ascii,
)
def test_a_rejected_word_gets_no_advice_about_files(daemon, word, sounds_like, cause):
    reply = send_word_request(daemon, word, sounds_like)
    assert reply["type"] == "word_refused" and cause in reply["message"]
    assert not re.search("=|line|file", reply["message"])


def test_words_are_added_to_listed_and_removed_and_a_rejected_one_changes_nothing(
    daemon, open_page
):
    page = open_page("?stream=none")
    assert add_word(page, "東京").startswith('no way to say "東京"; write under “Sounds like”')
    assert not daemon.client.list_words()
    added = "Added “東京”, which sounds like “tokyo”"
    assert add_word(page, "東京", "tokyo") == add_word(page, "東京") == f"{added}."
    assert add_word(page, "東京", "toe key oh") == f"{added} or “toe key oh”."
    add_word(page, "A＝B", "a b")
    daemon.client.add_words(f'"{MARKUP}" = image')

    page.get_by_text("Your words").click()
    listed = [f"{MARKUP} image×", "A=B a b×", "東京 tokyo, toe key oh×"]
    expect(page.locator("#word-list li")).to_have_text(listed)
    for word in ("東京", MARKUP, "A=B"):
        page.get_by_label(f"Remove {word}").press("Enter")
        expect(page.locator("#word-result")).to_have_text(f"Removed “{word}”.")
    expect(page.locator("#stored")).to_contain_text("None yet")
    assert not daemon.client.list_words()


def test_on_a_phone_it_shows_streams_downloads_and_adds_words(daemon, open_page, speech, sentences):
    page = open_page(**PHONE)
    name = MARKUP + "w" * 80
    with daemon.client.open_stream(name) as sender:
        sender.write(speech.both[:64000])
        expect(choice := page.get_by_role("button", name=name)).to_be_in_viewport()
        choice.tap()
        expect(page.locator("#partials .unstable").first).to_have_css("font-style", "italic")
        sender.write(speech.both[64000:])
    expect(locate_finals(page)).to_have_text(sentences)
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    assert page.locator("img").count() == 0 and daemon.token not in page.url

    page.get_by_text("Downloads and options").tap()
    assert download_text(page).splitlines() == sentences
    cues = parse_cues(download_text(page, "Download SRT"))
    assert b" ".join(map(bytes, cues)).decode().split() == " ".join(sentences).split()
    assert cues[0].pts < 1000 and 3200 < cues[-1].pts < len(speech.both) / 32

    assert add_word(page, "Brown FOX") == "Added “Brown FOX”."
    daemon.decode(name, speech.fox)
    expect(locate_finals(page).last).to_contain_text("Brown FOX")
    daemon.client.remove_words("Brown FOX")


@pytest.mark.parametrize("screen", SMALL_SCREENS, ids=lambda screen: screen["width"])
def test_a_small_screen_shows_a_complete_error_beside_the_captions(open_page, screen):
    page = open_page("?stream=lecture", **PHONE | {"viewport": screen})
    page.get_by_text("Downloads and options").tap()
    assert "no way to say" in add_word(page, "東京" * 20)
    expect(page.locator("#word-result")).to_be_in_viewport(ratio=0.99)
    for last in locate_finals(page).all()[-2:]:
        expect(last).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollWidth") == screen["width"]


def test_the_scroll_position_survives_toggles_and_navigation(open_page):
    page = open_page("?stream=lecture")
    line = page.locator("#finals .line", has_text="Point 10,")
    line.evaluate(
        "(line) => new Promise((done) => (line.scrollIntoView(), requestAnimationFrame(done)))"
    )
    top = line.bounding_box()["y"]
    for toggle in ("Marks on", "Fillers", "Fillers", "Marks on"):
        page.get_by_label(toggle).click()
        assert line.bounding_box()["y"] == pytest.approx(top, abs=2)
    page.get_by_role("button", name="History").click()
    page.go_back()
    expect(line).to_be_visible()
    assert line.bounding_box()["y"] == pytest.approx(top, abs=2)


def test_lines_that_are_no_longer_rendered_are_reported_and_still_downloaded(open_page):
    page = open_page("?stream=radio")
    expect(page.locator("#start-dropped")).to_be_visible()
    expect(page.locator("#catching-up")).to_be_hidden()
    assert locate_finals(page).count() == 500
    assert download_text(page).splitlines() == [f"News {n}." for n in range(501)]


def test_subtitles_of_several_streams_are_sorted_and_within_readability_limits(open_page):
    page = open_page()
    expect(page.locator("#finals")).to_contain_text(LONG_NAME)
    cues = parse_cues(srt := download_text(page, "Download SRT"))
    assert "clinic: Speaker 2: Here." in srt and LONG_NAME[:8] in srt
    assert max(len(line.replace("\u2060", "")) for line in srt.splitlines()) <= 42
    assert min(cue.duration for cue in cues) >= 500
    starts = re.findall(r"(?m)^(\S+) -->", srt)
    assert starts == sorted(starts)


def test_a_partial_s_stable_words_are_not_italic(daemon, open_page, speech):
    page = open_page("?stream=unbroken")
    with daemon.client.open_stream("unbroken") as sender:
        sender.write(speech.fox[16000:88000] * 3)  # A short utterance has no stable words yet.
        stable_words = page.locator("#partials .words > :not(.unstable)")
        expect(stable_words.first).to_have_css("font-style", "normal")


def test_fillers_and_low_confidence_marks_can_be_toggled(open_page):
    page = open_page("?stream=talk")
    expect(locate_finals(page)).to_have_text(["It is perhaps true."])
    page.get_by_label("Fillers").check()
    expect(locate_finals(page)).to_have_text(["It is um perhaps true."])
    expect(marked := page.locator("#finals .low-confidence")).to_have_text(["perhaps"])
    expect(marked.first).to_have_css("text-decoration-line", "underline")
    page.get_by_label("Marks on").uncheck()
    expect(marked.first).to_have_css("text-decoration-line", "none")


def test_no_final_is_lost_or_duplicated_while_the_page_is_disconnected(daemon, open_page, speech):
    page = open_page("?stream=away", frozen_clock=True)  # so that it reconnects only on resume
    expected_texts = get_final_texts(daemon.decode("away", speech.fox))
    expect(locate_finals(page)).to_have_text(expected_texts)

    daemon.stop(signal.SIGKILL)
    expect(page.locator("#status")).to_have_text("Reconnecting…")
    assert download_text(page).splitlines() == expected_texts
    page.get_by_label("Download SRT").click()
    expect(page.get_by_role("alert")).to_contain_text("Text can still be downloaded")
    daemon.start()
    expected_texts += get_final_texts(daemon.decode("away", speech.fox))
    assert locate_finals(page).count() == 1
    page.clock.resume()
    wait_until(lambda: page.locator("#status").text_content() == "Connected")
    expect(locate_finals(page)).to_have_text(expected_texts)
    assert len(expected_texts) == 2
    page.reload()
    expect(locate_finals(page)).to_have_text(expected_texts)


@pytest.mark.parametrize(
    ("word", "sounds_like", "expected"),
    [
        ("Snowboy = snow boy", "", "Snowboy = snow boy"),
        ("Snowboy=snow boy", "", "Snowboy = snow boy"),
        ("Snowboy = snow boy :2", "snow buoy", "Snowboy = snow boy, snow buoy :2"),
        ('"E = mc2"', "e equals m c squared", '"E = mc2" = e equals m c squared'),
    ],
)
def test_a_word_list_line_in_the_word_field_is_parsed(daemon, word, sounds_like, expected):
    assert send_word_request(daemon, word, sounds_like)["type"] == "word_added"
    stored = daemon.client.list_words()
    daemon.client.remove_words(expected)
    assert list(stored) == [expected]


def test_a_double_click_removes_one_word(daemon, open_page):
    daemon.client.add_words("Alpha\nBravo\nCharlie")
    page = open_page("?stream=none")
    page.get_by_text("Your words").click()
    page.locator("#word-list button").first.hover()
    for click_count in (1, 2):  # The list is redrawn between the two clicks.
        page.mouse.down(click_count=click_count)
        page.mouse.up(click_count=click_count)
        expect(page.locator("#word-result")).to_have_text("Removed “Charlie”.")
        page.locator("#word-list button").first.hover()
    add_word(page, "Delta")  # Requests are answered in order.
    stored = daemon.client.list_words()
    daemon.client.remove_words("\n".join(stored))
    assert list(stored) == ["Alpha", "Bravo", "Delta"]


def test_at_390_px_the_downloads_are_visible_and_overflow_is_indicated(open_page):
    page = open_page("?stream=lecture", **PHONE | {"viewport": {"width": 390, "height": 664}})
    page.get_by_text("Downloads and options").tap()
    expect(page.get_by_label("Download VTT")).to_be_in_viewport(ratio=1)
    has_label = "() => getComputedStyle(panel, '::after').content.includes('More below')"
    wait_until(lambda: page.evaluate(has_label))
    page.evaluate("panel.scrollTop = panel.scrollHeight")
    wait_until(lambda: not page.evaluate(has_label))


def test_the_tab_order_of_streams_is_their_visible_order(daemon, open_page):
    page = open_page("?stream=none")
    (buttons := page.locator("#streams button")).nth(1).focus()
    focused_name = buttons.nth(1).text_content()
    with daemon.client.open_stream("newest"):
        expect(page.locator("#streams .live")).to_have_text("newest")
        expect(page.locator(":focus")).to_have_text(focused_name)
        buttons.first.focus()
        page.keyboard.press("Tab")
        expect(page.locator(":focus")).to_have_text("newest")
        offsets = buttons.evaluate_all("(all) => all.map((each) => each.offsetLeft)")
        assert offsets == sorted(offsets)
