"""`kiku transcribe`: files to text, with no daemon."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from kiku.cli.support import options
from kiku.cli.support.batch import Batch
from kiku.cli.support.file_transcriber import FileTranscriber
from kiku.cli.support.model_loading import LazyModelLoader
from kiku.cli.support.output import EventPrinter, TranscriptStyle
from kiku.cli.support.progress import show_progress
from kiku.cli.support.recording_search import STDIN, RecordingSearch, make_stream_names
from kiku.cli.support.terminal import print_notice
from kiku.clients.messages import Event
from kiku.daemon.outputs.events import EventSequence
from kiku.decoder.options import StreamOptions
from kiku.dsp.errors import AudioError

MIN_PROGRESS_BAR_S = 30.0
"""A shorter file is done before a progress bar could be read."""


def transcribe(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE", help="Audio or video files, or directories; - for stdin."),
    ],
    formats: options.Formats = None,
    output_directory: options.OutputDirectory = None,
    overwrite: options.Overwrite = False,
    verbatim: options.Verbatim = False,
    speaker_names: options.SpeakerNames = None,
    mark_low_confidence: options.MarkLowConfidence = False,
    alternatives: options.Alternatives = 0,
    save: Annotated[
        bool, typer.Option("--save", help="Also store each transcript in the history.")
    ] = False,
    tags: options.Tags = None,
    config: Annotated[
        Path | None,
        typer.Option(
            "--config",
            metavar="FILE",
            help="For --save: the daemon's configuration. Default: the service's.",
        ),
    ] = None,
    split_channels: options.SplitChannels = False,
    track: options.Track = None,
    profile: options.Profile = None,
    model: options.Model = None,
    language: options.Language = None,
    lm: options.LanguageModel = None,
    fillers: options.Fillers = None,
    words: options.Words = None,
    grammar: options.Grammar = None,
    commands: options.Commands = None,
    commands_only: options.CommandsOnly = False,
    endpoint_silence: options.EndpointSilence = None,
    speakers: options.Speakers = None,
    expect: options.Expect = None,
    redact: options.Redact = None,
    raw: options.Raw = False,
    rate: options.Rate = None,
    channels: options.Channels = None,
    encoding: options.Encoding = None,
) -> None:
    """Transcribe files and directories. Needs no daemon."""
    formats = formats or ["text"]
    if files.count(STDIN) > 1:
        raise typer.BadParameter("stdin can be read only once; give - once")
    if output_directory is not None and STDIN in files:
        raise typer.BadParameter("--output-dir names files after their input, and - has no name")
    if output_directory is None and overwrite:
        raise typer.BadParameter("--overwrite needs --output-dir")
    if not save and (tags or config):
        raise typer.BadParameter(f"{'--tag' if tags else '--config'} needs --save")
    names = options.parse_speaker_names(speaker_names)
    stream_options = StreamOptions(
        alternatives=alternatives,
        endpoint_silence_s=endpoint_silence,
        speakers=_resolve_speakers(speakers, names, split_channels),
        redact=tuple(redact or ()),
    )
    transcriber = FileTranscriber(
        LazyModelLoader(
            profile, model, lm, fillers, words, grammar, commands, commands_only, language, expect
        ),
        stream_options,
        options.parse_raw_format(raw, rate, channels, encoding),
        track,
        split_channels,
        channels_are_speakers=split_channels and bool(names),
    )
    save_events = None
    if save:
        from kiku.cli.support.history_stores import RecordingSaver  # slow to import

        saver = RecordingSaver(config, tags=tags or (), speaker_names=names, redacted=redact or ())
        save_events = saver.save_events
    search = RecordingSearch(is_raw=raw)
    search.add_arguments(files)
    has_stream_labels = (split_channels and not names) or (
        output_directory is None and len(search.recordings) > 1
    )
    style = TranscriptStyle(verbatim, has_stream_labels, names, mark_low_confidence)
    if output_directory is None:
        has_succeeded = _print_transcripts(transcriber, search, formats, style, save_events)
    else:
        batch = Batch(
            transcriber,
            output_directory,
            formats,
            style,
            overwrite=overwrite,
            save_events=save_events,
        )
        has_succeeded = batch.transcribe_recordings(search)
    if not has_succeeded:
        raise typer.Exit(1)


def _resolve_speakers(speakers: Any, names: Sequence[str], split_channels: bool) -> Any:
    """Return the `speakers` stream option. Several names imply their count, and one `auto`."""
    if not names:
        return speakers
    if split_channels:
        if speakers not in (None, "off"):
            raise typer.BadParameter(
                "with --split-channels, --speaker-names names the channels; omit --speakers"
            )
        return speakers
    if speakers == "off" or (isinstance(speakers, int) and speakers < len(names)):
        raise typer.BadParameter(
            f"--speaker-names has more names than --speakers {speakers} gives labels"
        )
    try:
        return StreamOptions(speakers=speakers or (len(names) if names[1:] else "auto")).speakers
    except ValueError as error:
        raise typer.BadParameter(f"--speaker-names has {len(names)} names, but {error}") from None


def _print_transcripts(
    transcriber: FileTranscriber,
    search: RecordingSearch,
    formats: Sequence[str],
    style: TranscriptStyle,
    save_events: Callable[[Sequence[Event]], None] | None,
) -> bool:
    """Print the events of one file after another, and return whether all could be read."""
    files, format = [recording.path for recording in search.recordings], formats[-1]
    if len(files) > 1 and format in ("srt", "vtt"):
        raise typer.BadParameter(
            "subtitles belong to one recording; add --output-dir, or give one file at a time"
        )
    if len(set(formats)) > 1:
        print_notice(f"printing only {format}, the last --format; --output-dir writes each")
    for message in search.errors:
        print_notice(message)
    has_succeeded, sequence = not search.errors, EventSequence()
    with EventPrinter(format, **style._asdict(), live=False) as printer:
        for file, name in zip(files, make_stream_names(files), strict=True):
            events = []
            try:
                with transcriber.open_file(file, name) as opened:
                    duration_s = opened.audio.duration_s
                    is_long = (duration_s or 0) > MIN_PROGRESS_BAR_S
                    with show_progress(name, duration_s, is_enabled=is_long) as advance:
                        for event in transcriber.generate_events(opened, sequence, advance):
                            printer.print_event(event)
                            if save_events:  # A pipe may never end, so keep them only if needed.
                                events.append(event)
                if save_events:
                    save_events(events)
            except AudioError as error:
                print_notice(str(error))
                has_succeeded = False
    return has_succeeded
