"""A progress bar on stderr, shown only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from kiku.cli.support.terminal import escape_unprintable, is_terminal


@contextlib.contextmanager
def show_progress(
    label: str, total: float | None, *, is_enabled: bool = True
) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Lines printed meanwhile appear above it."""
    if not (is_enabled and is_terminal(sys.stderr)):
        yield lambda _: None
        return
    from rich import progress as rich_progress  # slow to import
    from rich.console import Console

    with rich_progress.Progress(
        rich_progress.TextColumn("{task.description}", markup=False),
        rich_progress.BarColumn(),
        rich_progress.TaskProgressColumn(),
        rich_progress.TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True, markup=False, highlight=False),
        transient=True,
        refresh_per_second=4,
        # A redirected stdout must not be diverted to the bar's terminal.
        redirect_stdout=sys.stdout.isatty(),
    ) as progress:
        task = progress.add_task(escape_unprintable(label), total=total)
        yield lambda amount: progress.advance(task, amount)
