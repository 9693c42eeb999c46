"""Writes an alignment as a Praat TextGrid, in the long text format."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kiku.decoder.models.interface import AlignedWord

Interval = tuple[str, float, float]


def format_textgrid(words: Sequence[AlignedWord], duration_s: float) -> str:
    phones = [phone for word in words for phone in word.phones]
    tiers = [("IntervalTier", "words", _build_intervals((word[:3] for word in words), duration_s))]
    if phones:
        tiers.append(
            ("IntervalTier", "phones", _build_intervals((p[:3] for p in phones), duration_s))
        )
        points = [{"number": phone.centre, "mark": _quote_string(phone.phone)} for phone in phones]
        tiers.append(("TextTier", "centres", points))
    span = {"xmin": 0, "xmax": duration_s}
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *_format_fields(span, 0)]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for tier_number, (tier_class, name, items) in enumerate(tiers, 1):
        item_name = "points" if tier_class == "TextTier" else "intervals"
        header = {
            "class": _quote_string(tier_class),
            "name": _quote_string(name),
            **span,
            f"{item_name}: size": len(items),
        }
        lines += [f"    item [{tier_number}]:", *_format_fields(header, 2)]
        for index, item in enumerate(items, 1):
            lines += [f"        {item_name} [{index}]:", *_format_fields(item, 3)]
    return "\n".join([*lines, ""])


def _build_intervals(
    labelled_intervals: Iterable[Interval], duration_s: float
) -> list[dict[str, object]]:
    """Return a tier's intervals, with an empty one for each gap, as Praat requires."""
    intervals: list[dict[str, object]] = []
    previous_end = 0.0
    for text, start, end in (*labelled_intervals, ("", duration_s, duration_s)):
        for label, xmin, xmax in (("", previous_end, start), (text, start, end)):
            if xmax > xmin:
                intervals.append({"xmin": xmin, "xmax": xmax, "text": _quote_string(label)})
        previous_end = end
    return intervals


def _format_fields(fields: Mapping[str, object], depth: int) -> Iterator[str]:
    return (f"{'    ' * depth}{name} = {value}" for name, value in fields.items())


def _quote_string(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
