"""A daemon with `--api`, and the official SDKs, configured only with its address."""

import contextlib
import http.client
import json
import re

from deepgram import DeepgramClient, DeepgramClientEnvironment
from deepgram.core import ApiError
from openai import OpenAI
from websockets.exceptions import InvalidStatus

from support.daemons import NEVER_OVERLOADED, TIMEOUT_S, Daemon, find_free_port

UPGRADE_ERRORS = (ApiError, InvalidStatus)
"""Which of them Deepgram's SDK raises depends on the version of websockets."""


def create_api_daemon(config="", **options):
    port = find_free_port()
    daemon = Daemon("--api", f"127.0.0.1:{port}", config=NEVER_OVERLOADED + config, **options)
    daemon.port = port
    return daemon


def create_openai_client(daemon, key="unused", scheme="http"):
    return OpenAI(
        base_url=f"{scheme}://127.0.0.1:{daemon.port}/v1",
        api_key=key,
        max_retries=0,
        timeout=TIMEOUT_S,
    )


def create_deepgram_client(daemon, key="unused", secure=""):
    web, socket = (f"{scheme}{secure}://127.0.0.1:{daemon.port}" for scheme in ("http", "ws"))
    environment = DeepgramClientEnvironment(
        base=web, production=socket, agent=socket, agent_rest=web
    )
    return DeepgramClient(api_key=key, environment=environment, timeout=TIMEOUT_S)


def fetch_json(daemon, method, path, body=None, **headers):
    """Return the response's status and JSON body."""
    client = http.client.HTTPConnection("127.0.0.1", daemon.port, timeout=TIMEOUT_S)
    with contextlib.closing(client):
        client.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
        response = client.getresponse()
        return response.status, json.load(response)


def normalize_text(text):
    """Remove case and punctuation, which depend on the codec and on segment boundaries."""
    return re.sub(r"[,.?!]", "", text).lower()


def validate_model(parsed):
    """Validate and return `parsed`. The SDKs do not check for missing or mistyped fields."""
    type(parsed).model_validate(parsed.model_dump(exclude_unset=True, warnings=False))
    return parsed
