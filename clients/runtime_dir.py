"""Resolves the runtime directory, which contains a daemon's Unix sockets."""

import os
from pathlib import Path

CONTROL_SOCKET = "control.sock"
EVENTS_SOCKET = "events.sock"
SYSTEM_DIR = Path("/run/kiku")
MAX_SOCKET_PATH_BYTES = 107


def get_configured_directory() -> Path | None:
    name = os.environ.get("KIKU_RUNTIME_DIR")
    return Path(name).absolute() if name else None


def get_user_directory() -> Path:
    session = Path(os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}")
    return session / "kiku" if os.access(session, os.W_OK) else _get_fallback_directory()


def is_foreign_owned(directory: Path) -> bool:
    """Return whether another user owns our /tmp directory, and so could impersonate the daemon."""
    try:
        return directory == _get_fallback_directory() and directory.lstat().st_uid != os.getuid()
    except FileNotFoundError:
        return False


def get_search_path() -> list[Path]:
    """Return the directories in which a client looks for a daemon, in order."""
    if configured := get_configured_directory():
        return [configured]
    directories = dict.fromkeys([get_user_directory(), _get_fallback_directory(), SYSTEM_DIR])
    return [directory for directory in directories if not is_foreign_owned(directory)]


def check_socket_path(path: Path) -> None:
    if len(os.fsencode(path)) > MAX_SOCKET_PATH_BYTES:
        raise ValueError(
            f"{path} is too long for a socket ({MAX_SOCKET_PATH_BYTES} bytes at most); "
            "choose a shorter directory"
        )


def _get_fallback_directory() -> Path:
    # Not TMPDIR, which may differ between a daemon and its clients.
    return Path(f"/tmp/kiku-{os.getuid()}")
