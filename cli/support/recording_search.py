"""Finds the recordings among files and directories, and names their streams and output files."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kiku.cli.support.terminal import format_error
from kiku.clients.limits import sanitize_stream_name
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import PROBE_BYTES, detect_container

STDIN = "-"
OUTPUT_SUFFIXES = {"text": ".txt", "md": ".md", "jsonl": ".jsonl", "srt": ".srt", "vtt": ".vtt"}

_MEDIA_SUFFIX = re.compile(
    r"\.(wav|w64|flac|mp[234]|m4[abv]|aac|e?ac3|og[ag]|opus|aif[cf]?|caf|au|sph|amr|wv|wm[av]"
    r"|mov|3gp|webm|mk[av]|avi|flv|mpe?g|m2?ts)"
)
"""Such a file is a recording even if it is damaged, so that it is reported."""
_RAW_SUFFIX = re.compile(r"|\.(raw|pcm|sln\d*|[ua]l(aw)?|mulaw|[usf](8|16|24|32|64)([lb]e)?)")
_EXTENSION = re.compile(r"\.(?!\d+$)[a-z0-9]{1,5}")
_MAX_STEM_BYTES = 240
"""File names have at most 255 bytes, and the suffix and the temporary file's name add 15."""


@dataclass(eq=False)
class Recording:
    path: str
    """As given, or joined to the directory that was given."""
    argument: str
    output_parts: tuple[str, ...]
    """The end of its absolute path, which the output directory mirrors."""
    keeps_extension: bool = False

    @property
    def output_stem(self) -> Path:
        """The path of its output files in the output directory, without their suffix."""
        path = Path(*self.output_parts)
        suffix = path.suffix.lower()
        is_removable = _EXTENSION.fullmatch(suffix) and suffix not in OUTPUT_SUFFIXES.values()
        stem = path.stem if is_removable and not self.keeps_extension else path.name
        if len(encoded := os.fsencode(stem)) > _MAX_STEM_BYTES:
            digest = hashlib.blake2b(encoded, digest_size=4).hexdigest()
            stem = f"{encoded[: _MAX_STEM_BYTES - 9].decode(errors='ignore')}-{digest}"
        return path.parent / stem


@dataclass
class RecordingSearch:
    """Collects recordings in a fixed order. `is_raw` selects files of headerless audio."""

    is_raw: bool = False
    recordings: list[Recording] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    ignored_count: int = 0
    """The number of files in directories that are neither recordings, hidden nor transcripts."""

    def add_arguments(self, arguments: Sequence[str]) -> None:
        for argument in arguments:
            root, last_parts = Path(argument), _split_absolute_path(argument)[-1:]
            if argument in (STDIN, "") or not root.is_dir():
                self.recordings.append(Recording(argument, argument, last_parts))
                continue
            prefix = last_parts if len(arguments) > 1 else ()
            self.recordings += [
                Recording(str(path), argument, prefix + path.relative_to(root).parts)
                for path in self._walk_directory(root)
            ]
        if not self.recordings and not self.errors:
            self.errors.append(f"no recordings in {', '.join(arguments)}")

    def _walk_directory(self, root: Path) -> Iterator[Path]:
        real_root = root.resolve()
        visited: set[Path] = set()

        def should_enter(path: Path) -> bool:
            target = path.resolve()
            # A link into the root repeats its files, and a link above the root is a loop.
            is_redundant = target.is_relative_to(real_root) or real_root.is_relative_to(target)
            if target in visited or (path.is_symlink() and is_redundant):
                return False
            visited.add(target)
            return True

        for directory, subdirectories, names in root.walk(
            on_error=lambda error: self.errors.append(format_error(error)), follow_symlinks=True
        ):
            subdirectories[:] = [
                name for name in _sort_visible(subdirectories) if should_enter(directory / name)
            ]
            for path in (directory / name for name in _sort_visible(names)):
                if self._is_recording(path):
                    yield path
                elif path.suffix not in OUTPUT_SUFFIXES.values():
                    self.ignored_count += 1

    def _is_recording(self, path: Path) -> bool:
        if path.exists() and not path.is_file():  # Opening a FIFO would block.
            return False
        if self.is_raw:
            return bool(_RAW_SUFFIX.fullmatch(path.suffix.lower()))
        return bool(_MEDIA_SUFFIX.fullmatch(path.suffix.lower())) or _has_audio_track(path)


def _sort_visible(names: Iterable[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("."))


def _has_audio_track(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            if not detect_container(file.read(PROBE_BYTES)):
                return False
        with open_audio(path, on_warning=lambda _: None):  # A HEIC photo has MP4's signature.
            return True
    except OSError, AudioError:
        return False


def assign_output_names(recordings: Iterable[Recording]) -> list[Recording]:
    """Return each file once, with a distinct `output_stem`.

    Where stems collide, files of one directory keep their extensions, and the arguments of other
    files get more of their parent directories.
    """
    by_path: dict[tuple[str, ...], Recording] = {}
    for recording in recordings:
        by_path.setdefault(_split_absolute_path(recording.path), recording)
    has_changed = True
    while has_changed:
        has_changed, colliding_arguments = False, set()
        groups = defaultdict(list)
        for parts, recording in by_path.items():
            # The output directory's file system may ignore case.
            groups[str(recording.output_stem).casefold()].append((parts[:-1], recording))
        for group in (group for group in groups.values() if len(group) > 1):
            directory_counts = Counter(directory for directory, _ in group)
            for directory, recording in group:
                if directory_counts[directory] > 1 and not recording.keeps_extension:
                    recording.keeps_extension = has_changed = True
            arguments = {recording.argument for _, recording in group}
            if len(directory_counts) > 1 and len(arguments) > 1:
                colliding_arguments |= arguments
        for parts, recording in by_path.items():
            if recording.argument in colliding_arguments and recording.output_parts != parts:
                recording.output_parts = parts[-len(recording.output_parts) - 1 :]
                has_changed = True
    return list(by_path.values())


def _split_absolute_path(path: str) -> tuple[str, ...]:
    # Not `resolve`, since a symbolic link's output is named after the link.
    return Path(os.path.abspath(path)).parts[1:]  # noqa: PTH100


def make_stream_names(files: Iterable[str]) -> list[str]:
    """Return each file's stem, with a number appended to a duplicate."""
    stems = ["stdin" if file == STDIN else sanitize_stream_name(Path(file).stem) for file in files]
    reserved = set(stems)
    names: dict[str, None] = {}
    for stem in stems:
        name, suffix = stem, 1
        while name in names or (name != stem and name in reserved):
            suffix += 1
            name = f"{stem}-{suffix}"
        names[name] = None
    return list(names)
