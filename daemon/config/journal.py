"""The `[journal]` table of the configuration file. An error starts with the key's name."""

from dataclasses import dataclass
from pathlib import Path

from kiku.daemon.config.checks import check_range


@dataclass(frozen=True, kw_only=True)
class JournalSettings:
    """The on-disk event store, with which replay survives a restart."""

    path: Path | None = None
    """The SQLite file; unset, there is no journal."""
    max_events: int | None = None
    """The oldest events beyond this number are deleted; unset, there is no limit."""
    max_age_days: float | None = None
    """Older events are deleted; unset, there is no limit."""

    def __post_init__(self) -> None:
        if self.max_events is not None:
            check_range(self, "max_events", 1, 1_000_000_000)
        if self.max_age_days is not None:
            check_range(self, "max_age_days", 0.00001, 36_500)
