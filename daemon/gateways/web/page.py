"""Inlines the page's scripts and styles into one self-contained document."""

import base64
import hashlib
from importlib import resources
from typing import NamedTuple

_SCRIPTS = (
    *("connection.js", "transcript.js", "lines.js", "view.js", "overlay.js", "focus.js"),
    *("pane_loader.js", "archive.js", "speaker_form.js", "reader.js", "downloads.js", "words.js"),
    *("microphone.js", "recording_buffer.js", "uplink.js", "main.js"),
)


class Page(NamedTuple):
    html: bytes
    policy: str
    """The Content-Security-Policy, which blocks other scripts and framing."""


def load_page() -> Page:
    style = _read_resource("page.css")
    script = "\n".join(map(_read_resource, _SCRIPTS))
    html = _read_resource("page.html").replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f'<script type="module">{script}</script>')
    policy = (
        f"default-src 'none'; script-src {_compute_csp_hash(script)} blob:; style-src "
        f"{_compute_csp_hash(style)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    return Page(html.encode(), policy)


def _read_resource(name: str) -> str:
    return resources.files("kiku.daemon.gateways.web").joinpath(name).read_text("utf-8")


def _compute_csp_hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
