"""The user's settings for a directory of commands."""

from dataclasses import dataclass

ORDERS = (0, 1)
ASSIGNMENTS = ("dp", "linear")
BAND_COUNTS = (1, 2, 3)
MAX_STRICTNESS = 5


@dataclass(frozen=True, kw_only=True)
class Settings:
    order: int = 0
    """1 conditions each frame on the one before it."""
    assignment: str = "dp"
    """How the frames of a take are aligned with those of its template."""
    bands: int = 1
    strictness: int = 0
    """Each increment lowers the false accept rate and raises the false reject rate."""

    def __post_init__(self) -> None:
        allowed: dict[str, tuple[object, ...]] = {
            "order": ORDERS,
            "assignment": ASSIGNMENTS,
            "bands": BAND_COUNTS,
            "strictness": tuple(range(-MAX_STRICTNESS, MAX_STRICTNESS + 1)),
        }
        for name, choices in allowed.items():
            value = getattr(self, name)
            if value not in choices or type(value) is not type(choices[0]):
                choices_text = ", ".join(map(str, choices))
                raise ValueError(f"{name} must be one of {choices_text}, not {value!r:.20}")
