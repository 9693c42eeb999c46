"""The TLS context of an HTTP gateway."""

import ssl
from pathlib import Path

from kiku.daemon.errors import StartError


def load_tls_context(certificate_file: Path, key_file: Path | None, gateway: str) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # A session ticket arrives just as a client writes its request. A threaded client, such as the
    # `websockets` in OpenAI's and Deepgram's libraries, then intermittently loses that request.
    context.num_tickets = 0
    try:
        # With a password given, OpenSSL does not prompt for one on the terminal.
        context.load_cert_chain(certificate_file, key_file, password="")
    except OSError as error:
        expected = "they must be a PEM certificate and its key, without a passphrase"
        reason = expected if isinstance(error, ssl.SSLError) else error.strerror
        files = " and ".join(map(str, filter(None, [certificate_file, key_file])))
        raise StartError(f"{gateway}.certificate_file: cannot use {files}: {reason}") from None
    return context
