"""The `kiku` entry point: dispatches to a subcommand, and prints expected errors as one line."""

import os
import sys

# OpenBLAS reads this when numpy is imported. Its threads, one for each CPU, then busy-wait for 2^20
# cycles instead of 2^28 before they sleep.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")

if sys.argv[1:2] == ["serve"]:  # Before the imports, which dominate the start-up time.
    from kiku.cli.support.signals import install_exit_handlers

    install_exit_handlers()

import gc
import io
import pkgutil
import signal
from typing import Annotated, Any

import typer
from typer.core import TyperOption

from kiku.cli.support.options import DEFAULT_MICROPHONE
from kiku.cli.support.terminal import format_error, install_notice_handler, print_notice
from kiku.decoder.custom.atomic_files import add_path_to_errors

# Command name to "module:attribute" in `subcommands`. The attribute is a function or a Typer group.
COMMANDS = {
    "transcribe": "transcribe:transcribe",
    "serve": "serve:run_daemon",
    "send": "send:send_audio",
    "listen": "listen:listen",
    "history": "history:history",
    "dictate": "dictate:dictate",
    "status": "status:print_status",
    "pause": "control:pause_microphone",
    "resume": "control:resume_microphone",
    "flush": "control:flush_stream",
    "reload": "reload:reload_daemon",
    "demo": "demo:run_demo",
    "evaluate": "evaluate:evaluate_wer",
    "lm": "lm:lm",
    "words": "words:words",
    "commands": "commands:commands",
    "train": "train:train_hmm",
    "align": "align:align_transcript",
    "models": "models:models",
    "doctor": "doctor:run_diagnostics",
    "service": "service:service",
    "keygen": "keygen:generate_key_pair",
}
_HELP_FLAGS = ["-h", "--help"]


def _print_version(is_requested: bool) -> None:
    if is_requested:
        import importlib.metadata  # slow to import

        try:
            print("kiku", importlib.metadata.version("kiku"))
        except importlib.metadata.PackageNotFoundError:
            print("kiku (not installed, version unknown)")
        raise typer.Exit


def _declare_global_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Streaming speech recognition as a system service."""


def build_app(command_name: str | None = None) -> typer.Typer:
    """Return the Typer app. If `command_name` is a known command, only that one is imported."""
    app = typer.Typer(
        callback=_declare_global_options,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": _HELP_FLAGS},
    )
    for name in [command_name] if command_name in COMMANDS else COMMANDS:
        command = pkgutil.resolve_name(f"kiku.cli.subcommands.{COMMANDS[name]}")
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _hide_python_types(command: Any) -> None:
    """Remove Typer's type hints, such as `<bool>` and `<list[str]>`, from the help of `command`."""
    for parameter in command.get_params(typer.Context(command, help_option_names=_HELP_FLAGS)):
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""
        elif not isinstance(parameter, TyperOption):
            parameter.display_type_rich = lambda ctx: None
    for subcommand in getattr(command, "commands", {}).values():
        _hide_python_types(subcommand)


def add_default_mic_value(arguments: list[str]) -> list[str]:
    """Add the default device to a `--mic` with no value. Typer has no optional flag values."""
    return [
        f"--mic={DEFAULT_MICROPHONE}"
        if argument == "--mic" and next_argument.startswith("-")
        else argument
        for argument, next_argument in zip(arguments, [*arguments[1:], "--"], strict=True)
    ]


def _import_expected_errors() -> tuple[type[Exception], ...]:
    from kiku.clients import ClientError
    from kiku.daemon.config.loading import ConfigError
    from kiku.decoder.errors import ModelError
    from kiku.dsp.errors import AudioError
    from kiku.systemd.installation import InstallError
    from kiku.training.data_directory import DataError

    return (AudioError, ClientError, ConfigError, DataError, InstallError, ModelError, OSError)


def run_command_line(arguments: list[str]) -> int:
    """Run one command line, and return its exit status."""
    arguments = add_default_mic_value(arguments or ["--help"])
    try:
        command = typer.main.get_command(build_app(arguments[0]))
        _hide_python_types(command)
        # Not `command.main`, which handles errors and broken pipes itself.
        with command.make_context("kiku", list(arguments)) as context:
            command.invoke(context)
        sys.stdout.flush()
    except typer.Exit as exit_request:
        return exit_request.exit_code
    except KeyboardInterrupt, typer.Abort:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except typer.TyperException as error:
        message = " ".join(error.format_message().split()).rstrip(".")
        if error_context := getattr(error, "ctx", None):
            message += f" (see '{error_context.command_path} --help')"
        print_notice(message)
        return error.exit_code
    except MemoryError:
        print_notice("out of memory; check the size of the inputs")
        return 1
    except _import_expected_errors() as error:
        print_notice(format_error(error))
        return 1
    return 0


def _reopen_closed_streams() -> None:
    """Open /dev/null for each closed standard stream.

    Otherwise a file such as the journal could get descriptor 2, and receive stderr's output.
    """
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_RDWR), mode, closefd=False))


class _Stdout(io.FileIO):
    def write(self, data: Any) -> int:
        with add_path_to_errors("stdout"):
            return super().write(data)


def main() -> None:
    _reopen_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # JSON and subtitles are UTF-8 regardless of the locale.
        sys.stdout = io.TextIOWrapper(
            io.BufferedWriter(_Stdout(sys.stdout.fileno(), "w", closefd=False)),
            encoding="utf-8",
            errors="backslashreplace",
            line_buffering=sys.stdout.line_buffering or sys.stdout.write_through,
        )
    if "_KIKU_COMPLETE" in os.environ:  # A shell completion request, which exits the process.
        command_line = os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")
        build_app(*command_line.split()[1:2])(prog_name="kiku")
    install_notice_handler()
    status = run_command_line(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:
        # Otherwise Python retries the flush at exit, and prints the error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # Otherwise the interpreter's shutdown traverses every library's objects.
    sys.exit(status)


if __name__ == "__main__":
    main()
