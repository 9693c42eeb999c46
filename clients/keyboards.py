"""Types into the focused window, through xdotool, wtype or ydotool."""

import itertools
import os
import shutil
import subprocess
import unicodedata

from kiku.clients.dictated_text import Edit
from kiku.clients.errors import ClientError


class Keyboard:
    """Passes text to `program` on stdin, so it is never an option or in the process list."""

    program: str

    def __init__(self) -> None:
        """Raises ClientError if the program cannot type here."""
        if not shutil.which(self.program):
            raise ClientError(f"{self.program} is not installed")
        self._check_program()

    def apply_edit(self, edit: Edit) -> None:
        if edit.backspace_count:
            self._press_backspace(edit.backspace_count)
        if edit.text:
            self._type_text(edit.text)

    def to_typable(self, text: str) -> str:
        """Return the closest text that `program` can type, so that Backspace counts are exact."""
        return text

    def get_focused_window(self) -> str | None:
        """Return the focused window's ID, or None if the desktop does not expose it."""
        return None

    def _check_program(self) -> None:
        self._type_text("")

    def _type_text(self, text: str) -> None:
        raise NotImplementedError

    def _press_backspace(self, character_count: int) -> None:
        raise NotImplementedError

    def _run_program(
        self, *arguments: str, text: str = "", check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        process = subprocess.run(
            [self.program, *arguments],
            input=text,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env={**os.environ, "LC_ALL": "C.UTF-8"},  # The programs decode stdin by locale.
            start_new_session=True,  # Ctrl-C during a keystroke would leave the key pressed.
        )
        if check and process.returncode:
            cause = " ".join(process.stdout.split())[:200] or f"exit status {process.returncode}"
            raise ClientError(f"{self.program} failed: {cause}")
        return process


class Xdotool(Keyboard):
    program = "xdotool"
    _REMAPPED_KEY_MS = 250

    def get_focused_window(self) -> str | None:
        return self._run_program("getwindowfocus", "-f", check=False).stdout

    def _check_program(self) -> None:
        self._run_program("getmouselocation")

    def _type_text(self, text: str) -> None:
        # xdotool types "\n" as the key Linefeed, which most programs ignore.
        for is_ascii, run in itertools.groupby(text.replace("\n", "\r"), str.isascii):
            # xdotool remaps a spare key to a character outside the layout, until the delay ends.
            delay = () if is_ascii else ("--delay", str(self._REMAPPED_KEY_MS))
            self._run_program("type", "--clearmodifiers", *delay, "--file", "-", text="".join(run))

    def _press_backspace(self, character_count: int) -> None:
        self._run_program("key", "--clearmodifiers", *["BackSpace"] * character_count)


class Wtype(Keyboard):
    """wtype assigns each distinct character of a call the next key code, from 1.

    Chromium interprets a space or punctuation as Escape on code 1, Backspace on 14 and Tab on 15.
    Codes 2 to 13 are the digit row, which is safe.
    """

    program = "wtype"
    _SAFE_KEY_CODE_COUNT = 12
    _SKIP_ESCAPE = ("-p", "VoidSymbol")  # releasing a key that is not down only consumes a code

    def _type_text(self, text: str) -> None:
        chunk = ""
        for character in text:
            if len({*chunk, character}) > self._SAFE_KEY_CODE_COUNT:
                self._run_program(*self._SKIP_ESCAPE, "-", text=chunk)
                chunk = ""
            chunk += character
        self._run_program(*self._SKIP_ESCAPE, "-", text=chunk)

    def _press_backspace(self, character_count: int) -> None:
        self._run_program(*["-k", "BackSpace"] * character_count)


class Ydotool(Keyboard):
    """ydotool emulates a US keyboard, so it types only ASCII."""

    program = "ydotool"
    _ASCII_PUNCTUATION = str.maketrans("‘’“”–—", "''\"\"--")

    def to_typable(self, text: str) -> str:
        decomposed = unicodedata.normalize("NFKD", text.translate(self._ASCII_PUNCTUATION))
        return decomposed.encode("ascii", "ignore").decode()

    def _check_program(self) -> None:
        try:
            super()._check_program()
        except ClientError as error:
            raise ClientError(f"{error} (it needs a ydotoold that you may connect to)") from None

    def _type_text(self, text: str) -> None:
        self._run_program(
            "type", "--file", "/dev/stdin", text=text
        )  # Early in 1.0, "-" is a file name.

    def _press_backspace(self, character_count: int) -> None:
        # ydotool takes kernel key codes since 1.0, and key names before that.
        accepts_key_codes = (
            "keycode" in self._run_program("key", "--help", check=False).stdout.lower()
        )
        self._run_program(
            "key", *(["14:1", "14:0"] if accepts_key_codes else ["Backspace"]) * character_count
        )


KEYBOARDS: dict[str, type[Keyboard]] = {kind.program: kind for kind in (Xdotool, Wtype, Ydotool)}


def find_keyboard(program: str | None = None) -> Keyboard:
    """Return the keyboard for `program`, or else the first that works on this desktop."""
    if program:
        programs = [program]
    elif os.environ.get("WAYLAND_DISPLAY"):
        programs = ["wtype", "ydotool"]  # xdotool would reach only some of the windows.
    elif os.environ.get("DISPLAY"):
        programs = ["xdotool", "ydotool"]
    else:
        raise ClientError(
            "cannot type: neither DISPLAY nor WAYLAND_DISPLAY is set; "
            "run this on a desktop, or give --tool ydotool"
        )
    causes = []
    for candidate in programs:
        try:
            return KEYBOARDS[candidate]()
        except ClientError as error:
            causes.append(str(error))
    raise ClientError(f"cannot type: {'; '.join(causes)}")
