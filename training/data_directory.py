"""Reads a Common Voice TSV, or a Kaldi data directory: `wav.scp`, `text`, and optionally
`utt2spk` and `segments`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kiku.decoder.text.files import read_text


class DataError(Exception):
    """A data directory cannot be used. The message names the file and the line."""


@dataclass(frozen=True, slots=True)
class Utterance:
    id: str
    path: Path
    text: str
    speaker: str
    start_s: float = 0.0
    """The offset in the recording. Only a `segments` file sets this and `end_s`."""
    end_s: float | None = None
    """None for the recording's end."""


ErrorHandler = Callable[[str, str], None]
"""Receives an utterance's ID and an error message."""
_COMMON_VOICE_LISTS = ("train.tsv", "validated.tsv")


class _Row(NamedTuple):
    value: str
    location: str


class _Span(NamedTuple):
    path: Path
    start_s: float
    end_s: float | None


def _raise_error(name: str, message: str) -> None:
    raise DataError(message) from None


def read_data_directory(path: str | Path, on_error: ErrorHandler = _raise_error) -> list[Utterance]:
    """Return the utterances in their listed order. An utterance with no speaker uses its ID as one.

    With `on_error`, an error that affects only one utterance skips that utterance.
    """
    directory = Path(path)
    if directory.is_file() and directory.suffix.lower() == ".tsv":
        return _read_common_voice(directory, on_error)
    if not directory.is_dir():
        raise DataError(
            f"{directory} is not a directory; "
            "give one that holds wav.scp and text, or a Common Voice .tsv file"
        )
    if not (directory / "wav.scp").exists():
        for name in _COMMON_VOICE_LISTS:
            if (directory / name).is_file():
                return _read_common_voice(directory / name, on_error)
    return _read_kaldi(directory, on_error)


def _read_kaldi(directory: Path, on_error: ErrorHandler) -> list[Utterance]:
    rows = recordings = _read_table(directory / "wav.scp", "ID PATH")
    listing = "wav.scp"
    if (directory / "segments").exists():
        listing = "segments"
        rows = _read_table(directory / "segments", "ID RECORDING START END")
    texts = _read_table(directory / "text", "ID WORDS")
    speakers = {}
    if (directory / "utt2spk").exists():
        speakers = _read_table(directory / "utt2spk", "ID SPEAKER")

    spans = {}
    for name, row in rows.items():
        try:
            if rows is recordings:
                spans[name] = _Span(_resolve_audio_path(name, row, directory), 0.0, None)
            else:
                spans[name] = _parse_segment(row, recordings, directory)
        except DataError as error:
            on_error(name, str(error))
    for name, row in (speakers | texts).items():
        if name not in rows:
            on_error(
                name, f"{row.location}: {name!r} is not in {listing}; add it or drop this line"
            )
    for name, row in rows.items():
        if name not in texts:
            on_error(name, f"{row.location}: {name!r} is not in text; add it or drop this line")
    return [
        Utterance(
            id=name,
            path=spans[name].path,
            text=" ".join(row.value.split()),
            speaker=(speakers[name].value if name in speakers else "") or name,
            start_s=spans[name].start_s,
            end_s=spans[name].end_s,
        )
        for name, row in texts.items()
        if name in spans
    ]


def _read_common_voice(path: Path, on_error: ErrorHandler) -> list[Utterance]:
    lines = enumerate(_read_lines(path), start=1)
    for _, line in lines:
        header = [cell.lower().replace(" ", "_") for cell in _split_cells(line)]
        if "path" in header and "sentence" in header:
            break
    else:
        raise DataError(f"{path} has no header with 'path' and 'sentence', separated by tabs")
    utterances: dict[str, Utterance] = {}
    has_rows = False
    for line_number, line in lines:
        cells, location = _split_cells(line), f"{path} line {line_number}"
        row = dict(zip(header, cells, strict=False))
        if not any(cells) or line.startswith("#"):
            continue
        has_rows = True
        name = row.get("path", "")
        paths = [
            each for each in (path.parent / "clips" / name, path.parent / name) if each.is_file()
        ]
        if not name or "sentence" not in row or any(cells[len(header) :]):
            on_error(
                name or f"line {line_number}",
                f"{location}: its columns are not those of the header",
            )
        elif name in utterances:
            raise DataError(f"{location}: {name!r} is listed twice; keep only one")
        elif not paths:
            on_error(name, f"{location}: no file {name!r} (looked in {path.parent / 'clips'})")
        else:
            text = " ".join(row["sentence"].split())
            utterances[name] = Utterance(name, paths[0], text, row.get("client_id") or name)
    if not has_rows:
        raise DataError(f"{path} has only its header; add a line for each clip")
    return list(utterances.values())


def _read_lines(path: Path) -> list[str]:
    """Return the file's lines, without the NULs that fixed-width exports use as padding."""
    return read_text(path, is_corpus=True).replace("\0", " ").split("\n")


def _split_cells(line: str) -> list[str]:
    """Split a TSV line. Common Voice quotes nothing, and its stray quotes would break `csv`."""
    cells = (cell.strip() for cell in line.split("\t"))
    return [c[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', c) else c for c in cells]


def _read_table(path: Path, layout: str) -> dict[str, _Row]:
    if not path.is_file():
        raise DataError(f"{path} is missing; write it with a line '{layout}' for each entry")
    rows: dict[str, _Row] = {}
    for line_number, line in enumerate(_read_lines(path), start=1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        name, *rest = line.split(maxsplit=1)
        location = f"{path} line {line_number}"
        if name in rows:
            raise DataError(
                f"{location}: {name!r} is already in {rows[name].location}; keep only one"
            )
        rows[name] = _Row("".join(rest).strip(), location)
    if not rows:
        raise DataError(f"{path} is empty; write a line '{layout}' for each entry")
    return rows


def _resolve_audio_path(name: str, row: _Row, directory: Path) -> Path:
    if not row.value:
        raise DataError(f"{row.location}: no path after {name!r}; write 'ID PATH'")
    if row.value.endswith("|"):
        raise DataError(
            f"{row.location}: kiku does not run commands; give the audio file's path, in any format"
        )
    # Kaldi's own recipes write paths relative to the working directory.
    for candidate in (directory / row.value, Path(row.value)):
        if candidate.is_file():
            return candidate
    raise DataError(f"{row.location}: no file {row.value!r} (looked relative to {directory})")


def _parse_segment(row: _Row, recordings: dict[str, _Row], directory: Path) -> _Span:
    try:
        recording, start, end = row.value.split()
        start_s, end_s = float(start), float(end)
    except ValueError:
        raise DataError(f"{row.location}: write 'ID RECORDING START END', in seconds") from None
    if recording not in recordings:
        raise DataError(f"{row.location}: the recording {recording!r} is not in wav.scp")
    is_open_ended = end_s == -1
    if not 0 <= start_s < (math.inf if is_open_ended else end_s) or math.isinf(end_s):
        raise DataError(
            f"{row.location}: {start} to {end} is no span of time; END must follow START"
        )
    path = _resolve_audio_path(recording, recordings[recording], directory)
    return _Span(path, start_s, None if is_open_ended else end_s)
