"""Transcribes recordings concurrently, into files of an output directory."""

import contextlib
import dataclasses
import errno
import hashlib
import math
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

from kiku.cli.support.file_transcriber import FileTranscriber
from kiku.cli.support.output import TranscriptStyle, format_event_notice
from kiku.cli.support.progress import show_progress
from kiku.cli.support.recording_search import (
    OUTPUT_SUFFIXES,
    Recording,
    RecordingSearch,
    assign_output_names,
    make_stream_names,
)
from kiku.cli.support.source_fingerprints import (
    compute_fingerprint,
    has_other_fingerprint,
    write_fingerprint,
)
from kiku.cli.support.terminal import format_error, print_notice
from kiku.clients.messages import Event, FinalEvent
from kiku.daemon.outputs.events import EventSequence
from kiku.decoder.custom.atomic_files import lock_directory, replace_atomically
from kiku.decoder.options import UNKNOWN_LANGUAGE_MESSAGE
from kiku.decoder.text.languages import PARAKEET_LANGUAGES
from kiku.dsp.cpu_count import count_usable_cpus
from kiku.dsp.errors import AudioError

_SECONDS_PER_THREAD = 60.0
"""A file gets a thread for this much audio, which is enough windows to keep that thread busy."""
_FATAL_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
"""The remaining files would fail too, each after being decoded."""
_MAX_UNKNOWN_FRACTION = 0.1
"""Of a recording's finals. An accent or noise causes far fewer false alarms."""


class _Job(NamedTuple):
    recording: Recording
    output_paths: dict[str, Path]
    """The files to write, by format."""
    byte_count: int
    """Its weight in the progress bar. Its duration is unknown until it is opened."""
    fingerprint: bytes


class _CoreAllocator:
    """Grants cores in order of request, so that short files cannot starve a long one."""

    def __init__(self, core_count: int) -> None:
        self._cores = threading.Semaphore(core_count)
        self._request_lock = threading.Lock()

    @contextlib.contextmanager
    def reserve_cores(self, count: int) -> Iterator[None]:
        with self._request_lock:
            for _ in range(count):
                self._cores.acquire()
        try:
            yield
        finally:
            self._cores.release(count)


class Batch:
    """Worker threads decode, and the calling thread writes each recording's files once it ends."""

    def __init__(
        self,
        transcriber: FileTranscriber,
        output_directory: Path,
        formats: Sequence[str],
        style: TranscriptStyle,
        *,
        overwrite: bool,
        save_events: Callable[[Sequence[Event]], None] | None,
    ) -> None:
        self._transcriber, self._output_directory = transcriber, output_directory
        self._formats, self._style, self._overwrite = formats, style, overwrite
        self._save_events = save_events
        self._core_count = count_usable_cpus()
        self._allocator = _CoreAllocator(self._core_count)
        self._is_cancelled = False
        self._errors: list[str] = []
        self._written_count = self._skipped_count = 0

    def transcribe_recordings(self, search: RecordingSearch) -> bool:
        """Print the progress and a summary on stderr, and return whether nothing failed."""
        for message in search.errors:
            self._report_error(message)
        if jobs := list(self._plan_jobs(assign_output_names(search.recordings))):
            self._create_output_directory()
            # On this thread, so that Ctrl-C interrupts a download.
            self._transcriber.loader.load_for_stream()
            self._run_jobs(jobs)
        if search.recordings:
            self._print_summary(search.ignored_count)
        return not self._errors

    def _plan_jobs(self, recordings: Sequence[Recording]) -> Iterator[_Job]:
        for recording in recordings:
            try:
                fingerprint = compute_fingerprint(recording.path)
                byte_count = Path(recording.path).stat().st_size
            except OSError as error:
                self._report_error(format_error(error))
                continue
            stem = self._output_directory / recording.output_stem
            paths = {each: Path(f"{stem}{OUTPUT_SUFFIXES[each]}") for each in self._formats}
            if not self._overwrite:
                if stale := [p for p in paths.values() if has_other_fingerprint(p, fingerprint)]:
                    self._report_error(
                        f"{recording.path}: {stale[0]} is the transcript of different audio; "
                        "delete it, add --overwrite, or give another --output-dir"
                    )
                    continue
                paths = {format: path for format, path in paths.items() if not path.is_file()}
            if paths:
                yield _Job(recording, paths, max(byte_count, 1), fingerprint)
            else:
                self._skipped_count += 1

    def _create_output_directory(self) -> None:
        directory = self._output_directory
        if directory.exists() and not directory.is_dir():
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(directory))
        directory.mkdir(parents=True, exist_ok=True)
        if not os.access(directory, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, "--output-dir is not writable", str(directory))

    def _run_jobs(self, jobs: Sequence[_Job]) -> None:
        min_thread_count = max(self._core_count // len(jobs), 1)
        label = f"{len(jobs):,} recording{'s' * (len(jobs) > 1)}"
        with show_progress(label, sum(job.byte_count for job in jobs)) as advance:
            pool = ThreadPoolExecutor(self._core_count, "kiku-file")
            try:
                pending = {
                    pool.submit(self._decode_file, job, min_thread_count, advance): job
                    for job in jobs
                }
                for number, future in enumerate(as_completed(pending), 1):
                    job = pending.pop(future)
                    try:
                        self._write_files(job, future.result())
                    except AudioError as error:
                        self._report_error(str(error))
                    except OSError as error:
                        if error.errno in _FATAL_WRITE_ERRORS:
                            raise
                        self._report_error(f"{job.recording.path}: {format_error(error)}")
                    else:
                        print_notice(f"[{number}/{len(jobs)}] {job.recording.path}")
            finally:
                self._is_cancelled = True
                pool.shutdown(cancel_futures=True)

    def _decode_file(
        self, job: _Job, min_thread_count: int, advance: Callable[[float], None]
    ) -> list[Event]:
        path, remaining_bytes, bytes_per_second = job.recording.path, float(job.byte_count), 0.0

        def advance_seconds(seconds: float) -> None:
            nonlocal remaining_bytes
            if self._is_cancelled:
                raise CancelledError
            advance(byte_count := min(seconds * bytes_per_second, remaining_bytes))
            remaining_bytes -= byte_count

        try:
            with self._transcriber.open_file(path, *make_stream_names([path])) as file:
                thread_count = self._core_count
                if (duration_s := file.audio.duration_s) is not None:
                    bytes_per_second = job.byte_count / max(duration_s, 1)
                    useful_count = math.ceil(duration_s / _SECONDS_PER_THREAD)
                    thread_count = min(max(useful_count, min_thread_count), thread_count)
                if self._transcriber.split_channels:  # Each channel has one thread.
                    thread_count = min(file.audio.channels, self._core_count)
                with self._allocator.reserve_cores(thread_count):
                    events = list(
                        self._transcriber.generate_events(
                            file, EventSequence(), advance_seconds, thread_count
                        )
                    )
            if _is_untranscribed(file.language_counts):  # Its file would make a rerun skip it.
                raise AudioError(f"{path}: no file is written, since {UNKNOWN_LANGUAGE_MESSAGE}")
            return events
        finally:
            advance(remaining_bytes)

    def _write_files(self, job: _Job, events: Sequence[Event]) -> None:
        for notice in filter(None, map(format_event_notice, events)):
            print_notice(f"{job.recording.path}: {notice}")
        if self._save_events:  # First, since a rerun skips a recording whose files exist.
            self._save_events(events)
        events = _make_reproducible(events, job.recording.output_stem)
        for format, path in job.output_paths.items():
            text = self._style.format_events(events, format)
            path.parent.mkdir(parents=True, exist_ok=True)
            with lock_directory(path.parent), replace_atomically(path) as file:
                file.write(text.encode(errors="backslashreplace"))
                write_fingerprint(file.fileno(), job.fingerprint)
        self._written_count += 1

    def _report_error(self, message: str) -> None:
        print_notice(message)
        self._errors.append(message)

    def _print_summary(self, ignored_count: int) -> None:
        counts = [
            (self._skipped_count, "skipped as finished (--overwrite replaces their files)"),
            (ignored_count, "ignored as not audio"),
            (len(self._errors), "failed:"),
        ]
        parts = [f"{self._written_count:,} transcribed into {self._output_directory}"]
        print_notice(", ".join(parts + [f"{count:,} {text}" for count, text in counts if count]))
        for message in self._errors:
            print_notice(f"  {message}")


def _is_untranscribed(language_counts: Counter[str | None]) -> bool:
    """Return whether many finals are in an unknown language, and Whisper has transcribed none."""
    has_whisper_text = any(code and code not in PARAKEET_LANGUAGES for code in language_counts)
    unknown_fraction = language_counts[None] / max(language_counts.total(), 1)
    return unknown_fraction > _MAX_UNKNOWN_FRACTION and not has_whisper_text


def _make_reproducible(events: Sequence[Event], output_stem: Path) -> list[Event]:
    """Replace the clock times by 0 and the random stream IDs by hashes, so reruns are identical."""
    texts = [event.verbatim for event in events if isinstance(event, FinalEvent)]
    stream_ids = {
        name: hashlib.blake2b(ascii([str(output_stem), name, texts]).encode(), digest_size=16)
        for name in {event.stream for event in events}
    }
    return [
        dataclasses.replace(
            event, stream_id=stream_ids[event.stream].hexdigest(), epoch=0, time=0.0
        )
        for event in events
    ]
