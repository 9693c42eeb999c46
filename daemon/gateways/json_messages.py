"""Parses the JSON messages of clients."""

import json
from typing import Any


def parse_json_object(message: str | bytes) -> dict[str, Any] | None:
    """Return None unless `message` is a JSON object."""
    try:
        fields = json.loads(message)
    except ValueError, RecursionError:
        return None
    return fields if isinstance(fields, dict) else None
