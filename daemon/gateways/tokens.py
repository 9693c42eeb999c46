"""The token with which a gateway's clients authenticate."""

import os
import re
import secrets
import tempfile
from pathlib import Path

from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import read_text

_TOKEN = re.compile("[!-~]{16,512}")


def load_token(path: Path, gateway: str) -> str:
    """Return the token in `path`, creating the file if it is missing. Raises StartError."""
    try:
        if not path.exists():
            _create_token_file(path)
            log.info("created a token", gateway=gateway, path=str(path))
        token = read_text(path).strip()
    except OSError as error:
        raise StartError(f"{gateway}.token_file: cannot create {path}: {error.strerror}") from None
    except ModelError as error:
        raise StartError(f"{gateway}.token_file: {error}") from None
    if not _TOKEN.fullmatch(token):
        raise StartError(
            f"{gateway}.token_file: {path} must hold one word of 16 to 512 ASCII characters; "
            "delete it, and kiku will create one"
        )
    return token


def _create_token_file(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as file:  # Its mode is 0600.
        print(secrets.token_urlsafe(24), file=file, flush=True)
        os.fsync(file.fileno())
        os.link(file.name, path)
