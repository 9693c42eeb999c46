"""Fixtures that open the captions page in Chromium, whose microphone plays the sample."""

import contextlib
import shutil
import ssl

import pytest
from playwright.sync_api import expect, sync_playwright

from support.daemons import TIMEOUT_S
from support.dated_sessions import write_session
from support.gateways import create_gateway_daemon
from support.histories import DaemonRun
from support.programs import require_programs, run_program
from support.recordings import make_wav
from support.tcp_proxy import TcpProxy

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-background-networking",
    "--use-fake-device-for-media-stream",
    "--use-fake-ui-for-media-stream",
]
MARKUP = "<img src=x onerror=alert(1)>"
LONG_NAME = "the-conference-room-on-the-second-floor-east"
TURNS = [(0, "Where does it hurt, and for how long has it been like that?"), (1, "Here.")]
# Exposes the page's sockets and tracks. `dropSocket` simulates a network failure: the page gets a
# close event, and the daemon gets nothing.
INIT_SCRIPT = """
window.sockets = [];
window.tracks = [];
window.lastMessages = {};
window.WebSocket = class extends WebSocket {
  constructor(url) {
    super(url);
    sockets.push(this);
    this.addEventListener("message", ({ data }) => {
      const message = JSON.parse(data);
      lastMessages[message.type] = message;
    });
  }
};
window.dropSocket = (path) => {
  const socket = sockets.findLast((each) => each.url.endsWith(path));
  socket.close = () => {};
  socket.onclose({ code: 1006 });
};
const getUserMedia = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
navigator.mediaDevices.getUserMedia = async (constraints) => {
  const media = await getUserMedia(constraints);
  tracks.push(...media.getTracks());
  await window.permission;
  return media;
};
"""
expect.set_options(timeout=1000 * TIMEOUT_S)


@pytest.fixture(scope="module")
def running_daemon():
    """Overrides conftest.py's daemon with one that has HTTPS, a token and a prepared journal.

    Its scope is the module, since the sessions' ages determine what the page shows.
    """
    daemon = create_gateway_daemon("""
    web = {token_file = "token", certificate_file = "certificate.pem", key_file = "key.pem"}
    journal.path = "journal.db"
    """)
    certificate, key = daemon.directory / "certificate.pem", daemon.directory / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=k -addext subjectAltName=DNS:localhost"
    run_program("openssl", *request.split(), "-out", certificate, "-keyout", key)
    with DaemonRun(daemon.directory / "journal.db") as past:
        write_session(
            past, "night", 90000, {10 * n: f"Night {n}." for n in range(4)}, expired_count=2
        )
        minutes = {10 * n: f"Item {n}." for n in range(250)} | {1800: [(1, f"A giraffe {MARKUP}")]}
        write_session(past, "meeting", 86400, minutes)
        write_session(past, "clinic", 7200, {1: "Come in.", 6000: TURNS})
        write_session(past, "radio", 1800, {n: f"News {n}." for n in range(501)})
        points = {15 * n: f"{'um ' * 30}Point {n}, perhaps." for n in range(40)}
        write_session(past, "lecture", 1200, points)
        write_session(past, "talk", 550, {1: "It is um perhaps true."})
        write_session(past, LONG_NAME, 500, {1: TURNS[0][1], 20: "I"})
    daemon.start()
    daemon.tls = ssl.create_default_context(cafile=certificate)
    daemon.token = (daemon.directory / "token").read_text().strip()
    daemon.url = f"https://localhost:{daemon.ports['web']}/"
    yield daemon
    daemon.close()


# Not session-scoped: while Playwright runs, its event loop keeps asyncio tests from starting.
@pytest.fixture(scope="module")
def browser(speech, tmp_path_factory):
    require_programs("chromium")
    (audio_path := tmp_path_factory.mktemp("microphone") / "fox.wav").write_bytes(
        make_wav(speech.fox)
    )
    flags = [*CHROMIUM_FLAGS, f"--use-file-for-fake-audio-capture={audio_path}"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def proxy(daemon):
    with TcpProxy(daemon.ports["web"]) as proxy:
        yield proxy


@pytest.fixture
def open_page(browser, daemon):
    errors = []

    def open_page(query="", with_token=True, proxy=None, frozen_clock=False, **device):
        """With `frozen_clock`, the page's timers fire only in `page.clock.run_for`."""
        context = stack.enter_context(browser.new_context(ignore_https_errors=True, **device))
        context.set_default_timeout(1000 * TIMEOUT_S)
        page = context.new_page()
        page.add_init_script(INIT_SCRIPT)
        if frozen_clock:
            page.clock.install()
            page.clock.pause_at(2**32)
        page.on("pageerror", lambda error: errors.append(error))
        url = f"https://localhost:{proxy.port}/" if proxy else daemon.url
        page.goto(url + query + (f"#token={daemon.token}" if with_token else ""))
        expect(page.locator("#status")).to_have_text("Connected" if with_token else "Locked")
        return page

    with contextlib.ExitStack() as stack:
        yield open_page
    assert not errors, errors


def locate_finals(page):
    return page.locator("#finals .words")


def download_text(page, label="Download text"):
    with page.expect_download() as started:
        page.get_by_label(label).click()
    return started.value.path().read_text()
