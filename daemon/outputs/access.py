"""The runtime directory, and the permissions of the sockets and FIFOs in it."""

import contextlib
import errno
import fcntl
import grp
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from kiku.clients import runtime_dir
from kiku.daemon.config.settings import SocketSettings
from kiku.daemon.errors import StartError


class FilePermissions:
    """Restricts the files that the daemon creates to its user, and to `group` if that is set."""

    def __init__(self, group: str | None) -> None:
        self._group = group
        try:
            self._gid = None if group is None else grp.getgrnam(group).gr_gid
        except KeyError, ValueError:
            raise StartError(f"sockets.group: there is no group {group!r}; create it") from None

    def create_directory(self, path: Path) -> None:
        if not path.is_dir():
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._grant_group_access(path, 0o750)

    @contextlib.contextmanager
    def restrict_new_file(self, path: Path) -> Iterator[None]:
        """Wrap the creation of a socket or FIFO at `path`, so others never have access to it."""
        self.create_directory(path.parent)
        umask = os.umask(0o177)
        try:
            yield
        finally:
            os.umask(umask)
        self._grant_group_access(path, 0o660)

    def _grant_group_access(self, path: Path, mode: int) -> None:
        if self._gid is None:
            return
        try:
            os.chown(path, -1, self._gid)
        except PermissionError:
            raise StartError(
                f"sockets.group: cannot give {path} to the group {self._group}; "
                "add the daemon's user to that group"
            ) from None
        path.chmod(mode)


def clear_socket_path(path: Path) -> None:
    """Unlink a stale socket, or raise StartError if it is in use although its lock file is gone."""
    _check_path_length(path)
    if path.exists() and not path.is_socket():
        raise StartError(f"{path} exists and is not a socket; move it")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(str(path)) in (0, errno.EAGAIN):
            raise StartError(f"another program is listening on {path}; stop it")
    path.unlink(missing_ok=True)


def _check_path_length(path: Path) -> None:
    try:
        runtime_dir.check_socket_path(path)
    except ValueError as error:
        raise StartError(str(error)) from None


@contextlib.contextmanager
def lock_runtime_dir(settings: SocketSettings, access: FilePermissions) -> Iterator[Path]:
    """Lock and yield the directory, since binding would take over a running daemon's sockets."""
    systemd_directory = os.environ.get("RUNTIME_DIRECTORY", "")
    directory = (
        runtime_dir.get_configured_directory()
        or settings.runtime_dir
        # The variable may be inherited from another service.
        or (
            Path(systemd_directory)
            if systemd_directory.endswith("/kiku")
            else runtime_dir.get_user_directory()
        )
    )
    _check_path_length(directory / runtime_dir.CONTROL_SOCKET)
    try:
        access.create_directory(directory)
        if runtime_dir.is_foreign_owned(directory):
            raise PermissionError(0, "it belongs to another user")
        lock_descriptor = os.open(
            directory / "daemon.lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600
        )
    except StartError:
        raise
    except OSError as error:
        raise StartError(
            f"cannot use the runtime directory {directory}: {error.strerror}; "
            "name another in KIKU_RUNTIME_DIR"
        ) from None
    try:
        fcntl.flock(lock_descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StartError(
            f"a daemon is already running at {directory}; stop it, "
            "or name another directory in KIKU_RUNTIME_DIR"
        ) from None
    else:
        yield directory
    finally:
        os.close(lock_descriptor)
