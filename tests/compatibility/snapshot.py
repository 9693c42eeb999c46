"""The part of the release's surface that its user docs show, stored as `surface.json`.

A name counts as shown if it occurs in a code span or block of those docs, or in an example. To
write the file after changing `RELEASE_COMMIT`, run `python -m compatibility.snapshot` in `tests/`.
"""

import json
import re
from pathlib import Path

from .installation import RELEASE_COMMIT, ROOT, install_commit, run_command
from .surface import CONTEXT_MANAGER_METHODS, join_parameters, split_parameters

_SNAPSHOT_PATH = Path(__file__).with_name("surface.json")
_DEVELOPER_PAGES = ("architecture.md", "measurements.md")
_DESCRIBE_RELEASE = """
import json
from compatibility import internals, surface
print(json.dumps(surface.describe_surface(internals.RELEASE)))
"""


def read_snapshot():
    return json.loads(_SNAPSHOT_PATH.read_text())


def build_snapshot(release):
    surface = json.loads(run_command(release.python, "-c", _DESCRIBE_RELEASE, cwd=ROOT / "tests"))
    code = _read_documented_code(release)
    identifiers = {*re.findall(r"--\w[\w-]*|\w+", code), *CONTEXT_MANAGER_METHODS}
    codes = _read_documented_codes(release)

    def is_documented(name):
        if name.startswith("code "):
            return name.removeprefix("code ") in codes
        if flag := re.search(r" (--\S+) ", name):  # The docs describe some values in prose.
            return flag[1] in identifiers
        if constructor := re.search(r"\.([A-Z]\w+\()\)$", name):
            return constructor[1] in code
        # python.md promises every name in `__all__`.
        is_exported = re.fullmatch(r"kiku\.\w+\.\w+", name)
        return is_exported or re.findall(r"\w+", name)[-1] in identifiers

    return {
        name: _select_documented_parameters(parameters, identifiers)
        for name, parameters in surface.items()
        if is_documented(name)
    }


def _read_documented_code(release):
    pages = [release.source / "README.md", *(release.source / "docs").glob("*.md")]
    text = "\n".join(page.read_text() for page in pages if page.name not in _DEVELOPER_PAGES)
    spans = [match[2] for match in re.finditer(r"(`+)(.+?)\1", text, re.DOTALL)]
    examples = [path for path in (release.source / "examples").rglob("*") if path.is_file()]
    return "\n".join([*spans, *(path.read_text() for path in examples)])


def _read_documented_codes(release):
    """Return the names in the first column of protocol.md's tables of warnings and errors."""
    page = release.read_page("protocol.md")
    tables = "".join(re.findall(r"(?m)^\| (?:Warning|Code) \|.*\n((?:\|.*\n)+)", page))
    return set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]+", tables))))


def _select_documented_parameters(parameters, identifiers):
    """Drop undocumented keywords, and mark undocumented positional names as positional-only."""

    def is_documented(parameter):
        name = re.match(r"[\w-]*", parameter)[0]  # Empty for `/name`, `...=` and `**=`.
        return not name or name in identifiers

    positional, keywords = split_parameters(parameters)
    return join_parameters(
        [parameter if is_documented(parameter) else f"/{parameter}" for parameter in positional],
        list(filter(is_documented, keywords)),
    )


if __name__ == "__main__":
    entries = build_snapshot(install_commit(RELEASE_COMMIT)).items()
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in entries]
    _SNAPSHOT_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
