"""Operations on a connection whose descriptor belongs to a library, which alone may close it."""

import contextlib
import socket
from collections.abc import Iterator


@contextlib.contextmanager
def borrow_socket(descriptor: int) -> Iterator[socket.socket]:
    borrowed = socket.socket(fileno=descriptor)
    try:
        yield borrowed
    finally:
        borrowed.detach()


def shut_down_socket(descriptor: int) -> None:
    """Shut down both directions, so that the descriptor's owner reads EOF and closes it."""
    with contextlib.suppress(OSError), borrow_socket(descriptor) as connection:
        connection.shutdown(socket.SHUT_RDWR)  # Fails if the peer has reset the connection.
