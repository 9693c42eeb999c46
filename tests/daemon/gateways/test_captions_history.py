"""The captions page's list of sessions, search and reader, in Chromium."""

import re

from playwright.sync_api import expect

from support.captions import MARKUP, TURNS, download_text, locate_finals
from support.captions import browser as browser
from support.captions import open_page as open_page
from support.captions import proxy as proxy
from support.captions import running_daemon as running_daemon


def test_an_earlier_run_s_turns_are_shown_and_a_missing_start_is_reported(open_page):
    page = open_page("?stream=clinic")
    expect(locate_finals(page)).to_have_text([text for _, text in TURNS])
    expect(page.locator("#finals b")).to_have_text(["Speaker 1", "Speaker 2"])
    expect(page.locator("#scroller .note:visible")).to_contain_text("Earlier words of clinic")
    lines = [f"Speaker {speaker + 1}: {text}" for speaker, text in TURNS]
    assert download_text(page).splitlines() == lines
    expect(page.get_by_role("alert")).to_contain_text("incomplete")

    page.get_by_role("button", name="Open its session").click()
    expect(page.locator("#reader .words")).to_have_text(["Come in.", *(text for _, text in TURNS)])
    assert download_text(page).splitlines() == ["Come in.", *lines]
    assert "<v Speaker 2>Here." in download_text(page, "Download VTT")
    expect(page.locator("#notice")).to_be_empty()


def test_yesterday_s_meeting_is_found_read_and_downloaded(daemon, open_page):
    page = open_page("?history=1")
    expect(page.locator("#results bdi").last).to_have_text("night")
    page.locator("#results button").last.click()
    expect(page.locator("#reader .words")).to_have_text(["Night 2.", "Night 3."])
    expect(page.locator("#session-incomplete")).to_be_visible()

    page.get_by_role("button", name="History").click()
    for text, result in (('"NOT (', "was not found"), ("Giraffe", f"A giraffe {MARKUP}")):
        page.get_by_role("searchbox").fill(text)
        page.keyboard.press("Enter")
        expect(page.locator("#archive")).to_contain_text(result)
    expect(page.locator("#results small")).to_have_text(re.compile("Speaker 2 · meeting .* 30:00"))
    page.locator("#results button").click()
    expect(page.locator(".hit")).to_be_in_viewport(ratio=0.99)
    expect(page.locator("#session-incomplete")).to_be_hidden()
    expected_texts = [f"Item {n}." for n in range(250)]
    expected_texts[180] = f"A giraffe {MARKUP}"
    page.get_by_role("button", name="Earlier").click()
    expect(page.locator("#reader .words").first).to_have_text(expected_texts[127])
    page.get_by_role("button", name="Later").click()
    expect(page.locator("#reader .words")).to_have_text(expected_texts[127:])
    assert page.locator("img").count() == 0
    assert download_text(page).replace("Speaker 2: ", "").splitlines() == expected_texts

    page.goto(f"{daemon.url}?session={'0' * 32}")
    expect(page.locator("#reader-status")).to_contain_text("not in the history")


def test_an_open_session_is_updated_and_can_be_downloaded(daemon, open_page, speech, sentences):
    listing = open_page("?history=1")
    expect(listing.locator("#results li").first).to_be_visible()
    with daemon.client.open_stream("ongoing") as sender:
        page = open_page(f"?session={sender.stream_id}")
        expect(page.locator("#session-facts")).to_contain_text("0 words · still open")
        sender.write(speech.both[:-48000])
        expect(page.locator("#reader .words")).to_have_text(sentences[:1])
        expect(listing.locator("#results li").first).to_contain_text("9 words · still open")
        assert download_text(page).splitlines() == sentences[:1]
        sender.write(speech.both[-48000:])
    expect(page.locator("#reader .words")).to_have_text(sentences)
    expect(page.locator("#session-facts")).not_to_contain_text("still open")
    expect(listing.locator("#results li").first).not_to_contain_text("still open")


def test_a_pane_that_failed_is_loaded_after_reconnection(open_page, proxy):
    page = open_page("?stream=none", proxy=proxy)
    for control, pane, expected in (
        (page.get_by_role("button", name="History"), "archive", "lecture"),
        (page.locator("#results button", has_text="lecture"), "reader", "Point 0,"),
    ):
        with proxy.refuse_connections():
            control.click()
            expect(page.locator(f"#{pane}-status")).to_contain_text("not connected. Retrying")
        expect(page.locator(f"#{pane}")).to_contain_text(expected)
        expect(page.locator(f"#{pane}-status")).to_be_empty()


def test_a_hit_at_a_page_boundary_opens_with_its_line(daemon, open_page):
    page = open_page("?history=1")
    for index in (98, 99, 101, 102):
        page.get_by_role("searchbox").fill(f"Item {index}")
        page.keyboard.press("Enter")
        page.locator("#results button", has_text=f"Item {index}.").click()
        expect(page.locator(".hit .words")).to_have_text(f"Item {index}.")
        expect(page.locator(".hit")).to_be_in_viewport(ratio=0.99)
        expected = [f"Item {each}." for each in range(index - 3, index + 4)]
        assert page.locator("#reader .words").all_text_contents()[:7] == expected
        page.go_back()


def test_back_restores_the_focus_and_a_hidden_control_moves_it_to_the_pane(open_page):
    page = open_page("?stream=none")
    (history := page.get_by_role("button", name="History")).press("Enter")
    (row := page.locator("#results button", has_text="lecture")).press("Enter")
    expect(page.locator("#reader")).to_be_focused()
    page.go_back()
    expect(row).to_be_focused()
    page.go_back()
    expect(history).to_be_focused()
    page.get_by_label("Download SRT").press("Enter")
    page.get_by_label("Dismiss").press("Enter")
    expect(page.locator("#scroller")).to_be_focused()


def test_a_hit_shows_only_the_words_of_its_speaker(open_page):
    page = open_page("?history=1")
    for query, (speaker, text) in zip(("hurt", "here"), TURNS, strict=True):
        page.get_by_role("searchbox").fill(query)
        page.keyboard.press("Enter")
        hit = page.locator("#results button", has_text="clinic")
        expect(hit.locator("> bdi")).to_have_text(text)
        expect(hit.locator("b")).to_have_text(f"Speaker {speaker + 1}")


def test_speaker_name_is_limited_in_bytes_as_in_the_daemon(daemon, open_page):
    [session] = daemon.client.list_sessions(stream="clinic")
    page = open_page(f"?session={session.stream_id}")
    try:
        page.get_by_text("Name the speakers").click()
        field = page.get_by_label("Speaker 2")
        field.fill("語" * 86)
        assert "258 bytes" in field.evaluate("input => input.validationMessage")
        field.fill("語" * 85)
        page.keyboard.press("Enter")
        expect(page.locator("#session-finals b")).to_have_text(["Speaker 1", "語" * 85])
    finally:
        daemon.client.rename_speakers(session.stream_id, [])


def test_speaker_names_are_stored_shown_as_text_and_downloaded(daemon, open_page):
    [session] = daemon.client.list_sessions(stream="clinic")
    page = open_page(f"?session={session.stream_id}")
    try:
        page.get_by_text("Name the speakers").click()
        page.get_by_label("Speaker 2").fill(MARKUP)
        page.keyboard.press("Enter")
        expect(page.locator("#session-finals b")).to_have_text(["Speaker 1", MARKUP])
        page.reload()
        expect(page.get_by_label("Speaker 2")).to_have_value(MARKUP)
        assert page.locator("img").count() == 0
        assert download_text(page).endswith(f"{MARKUP}: Here.\n")
        markdown = download_text(page, "Download Markdown")
        assert "**Speaker 1:** Where" in markdown and "onerror" in markdown
        assert not re.search(r"(?<!\\)<img", markdown)
        live_page = open_page("?stream=clinic")
        expect(locate_finals(live_page)).to_have_count(2)
        assert download_text(live_page).endswith(f"{MARKUP}: Here.\n")
    finally:
        daemon.client.rename_speakers(session.stream_id, [])
