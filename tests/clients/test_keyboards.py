"""wtype, typing into Chromium on a private Wayland compositor."""

import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from kiku.clients.dictated_text import Edit
from kiku.clients.keyboards import find_keyboard
from support.daemons import TIMEOUT_S, wait_until
from support.programs import require_programs


@pytest.fixture
def wayland(monkeypatch):
    require_programs("sway", "wtype", "chromium")
    # Sway does not run as root.
    nobody = pwd.getpwnam("nobody")
    user, group = (None, None) if os.geteuid() else (nobody.pw_uid, nobody.pw_gid)
    with tempfile.TemporaryDirectory() as directory:
        os.chown(directory, user or -1, -1)
        env = {"PATH": os.environ["PATH"], "XDG_RUNTIME_DIR": directory}
        env |= {"WLR_BACKENDS": "headless", "WLR_RENDERER": "pixman"}
        (config := Path(directory, "config")).write_text("xwayland disable\nswaybg_command -\n")
        with subprocess.Popen(
            ["sway", "--config", config], env=env, user=user, group=group
        ) as sway:
            try:
                wait_until(lambda: [*Path(directory).glob("wayland-?")] or sway.poll())
                monkeypatch.setenv("WAYLAND_DISPLAY", str(*Path(directory).glob("wayland-?")))
                # A seat without a keyboard gives no window the focus.
                with subprocess.Popen(["wtype", "-"], stdin=subprocess.PIPE):
                    yield
            finally:
                sway.terminate()


def test_no_character_is_interpreted_as_escape_backspace_or_tab(wayland):
    flags = ["--ozone-platform=wayland", "--disable-gpu", "--disable-background-networking"]
    # A mark is the first, the 14th and the 15th distinct character.
    phrases = ("abcdefghijklm, n", " abcdefghijklm. n", " Größe: 5 €, «да»?")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), headless=False, args=flags
        )
        page = browser.new_page()
        page.set_content("<textarea></textarea><input>")
        (field := page.locator("textarea")).click()
        keyboard = find_keyboard()
        for phrase in phrases:
            keyboard.apply_edit(Edit(0, phrase))
        keyboard.apply_edit(Edit(1, "!"))
        expect(field).to_have_value("".join(phrases)[:-1] + "!", timeout=1000 * TIMEOUT_S)
