"""The load-shedding levels, in the order in which they are applied."""

import enum

from kiku.daemon.config.settings import OverloadSettings


class OverloadLevel(enum.IntEnum):
    NONE = 0
    THIN_PARTIALS = 1
    REFUSE_STREAMS = 3
    """The metric `kiku_overload_level` shows these numbers, so they stay fixed."""

    def get_next_level(self, lag_s: float, settings: OverloadSettings) -> OverloadLevel:
        """Return the level for `lag_s`. For hysteresis, a level ends below half its threshold."""
        thresholds_s = {
            OverloadLevel.REFUSE_STREAMS: settings.refuse_streams_lag_s,
            OverloadLevel.THIN_PARTIALS: settings.thin_partials_lag_s,
        }
        for level, threshold_s in thresholds_s.items():
            if lag_s >= (threshold_s / 2 if self >= level else threshold_s):
                return level
        return OverloadLevel.NONE
