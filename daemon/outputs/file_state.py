"""The identity, modification state and permissions of an SQLite database's files."""

import contextlib
import stat
from pathlib import Path
from typing import NamedTuple

_GROUP_AND_OTHER_BITS = 0o077


class FileState(NamedTuple):
    inode: tuple[int, int]
    """(st_dev, st_ino)."""
    size: int
    modified_ns: int


def read_file_state(path: Path) -> FileState | None:
    """Return None if `path` does not exist or cannot be reached."""
    try:
        status = path.stat()
    except OSError:
        return None
    return FileState((status.st_dev, status.st_ino), status.st_size, status.st_mtime_ns)


def read_inode(path: Path) -> tuple[int, int] | None:
    state = read_file_state(path)
    return state.inode if state else None


def get_sidecar_path(database_path: Path, suffix: str) -> Path:
    """SQLite follows symbolic links before it appends `-wal`, `-shm` or `-journal`."""
    return Path(f"{database_path.resolve()}-{suffix}")


def restrict_to_owner(database_path: Path) -> None:
    """Clear the group and other permission bits of a database and of its sidecar files."""
    sidecars = (get_sidecar_path(database_path, suffix) for suffix in ("wal", "shm", "journal"))
    for path in (database_path, *sidecars):
        with contextlib.suppress(FileNotFoundError):
            mode = path.stat().st_mode
            if stat.S_ISREG(mode) and mode & _GROUP_AND_OTHER_BITS:
                try:
                    path.chmod(stat.S_IMODE(mode) & ~_GROUP_AND_OTHER_BITS)
                except PermissionError:
                    raise PermissionError(
                        f"other users have access to {path}, and only its owner can change its "
                        "mode; chown it to the daemon's user"
                    ) from None
