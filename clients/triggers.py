"""Matches finals against a pattern, and runs a command for each match."""

import json
import os
import re
import subprocess
from collections.abc import Sequence

from kiku.clients.discovery import log
from kiku.clients.messages import FinalEvent

MATCH_ALL = re.compile(".+", re.DOTALL)
_PER_FINAL_PREFIXES = ("KIKU_MATCH", "KIKU_SLOT_", "KIKU_COMMAND")
"""Prefixes of variables that only some finals set, and that must not be inherited."""


def match_final(
    pattern: re.Pattern[str], final: FinalEvent, *, verbatim: bool
) -> re.Match[str] | None:
    """Search the text of `final`, or the name of its enrolled command if it has no text."""
    text = (final.verbatim if verbatim else final.text) or final.command
    return pattern.search(text) if text else None


def run_command(command: Sequence[str], final: FinalEvent, match: re.Match[str]) -> None:
    """Run `command` to completion. The transcript is passed only on stdin and in variables."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_PER_FINAL_PREFIXES)
    }
    try:
        status = subprocess.run(
            command,
            input=f"{match.string}\n".encode(),
            env=inherited | _build_environment(final, match),
        ).returncode
    except OSError as error:
        log.warning(f"cannot run {command[0]}: {error.strerror}")
        return
    if status:
        description = (
            f"exited with status {status}" if status > 0 else f"was ended by signal {-status}"
        )
        log.warning(f"{command[0]} {description}")


def _build_environment(final: FinalEvent, match: re.Match[str]) -> dict[str, str]:
    groups = [*enumerate(match.groups(""), 1), *match.groupdict("").items()]
    variables = {
        "TEXT": match.string,
        "STREAM": final.stream,
        "EVENT": json.dumps(final.to_map(), ensure_ascii=False),
        "MATCH": match[0],
        **{f"MATCH_{name}": value for name, value in groups},
        **{f"SLOT_{name}": value for name, value in final.slots.items()},
        **({"COMMAND": final.command} if final.command else {}),
    }
    return {
        "KIKU_" + re.sub(r"\W", "_", name).upper(): value.replace("\0", "")
        for name, value in variables.items()
    }
