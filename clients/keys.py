"""Reads CURVE keys from ZeroMQ certificate files."""

import re
from pathlib import Path

_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def is_key(text: str) -> bool:
    """Return whether `text` is a Z85 key, as `kiku keygen` prints it."""
    return _Z85_KEY.fullmatch(text) is not None


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    """Return the public and secret keys of a .key_secret file. Raises ValueError if invalid."""
    public, secret = _read_certificate(path)
    if secret is None:
        raise ValueError(f"{path} contains only a public key; give the .key_secret file beside it")
    return public, secret


def read_public_key(key_or_path: str | Path) -> bytes:
    """Return the public key, from its 40 Z85 characters or the path of a .key file."""
    if isinstance(key_or_path, str) and is_key(key_or_path) and not Path(key_or_path).is_file():
        return key_or_path.encode()
    return _read_certificate(Path(key_or_path))[0]


def _read_certificate(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
        if all(is_key(key.decode()) for key in (public, secret) if key is not None):
            return public, secret
    except OSError as error:
        raise ValueError(
            f"cannot read the key file {path}: {error.strerror or 'no such file'}"
        ) from None
    except ValueError, IndexError:
        pass
    raise ValueError(f"{path} is not a key file; make one with `kiku keygen`")
