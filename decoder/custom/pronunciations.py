"""Learned pronunciation variants, and their JSON format."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from kiku.decoder.errors import ModelError

if TYPE_CHECKING:
    from kiku.decoder.search.viterbi.topology import Topology

FORMAT_VERSION = 1
MAX_VARIANTS = 50_000
MAX_TEXT_LENGTH = 400
MAX_COST = 100.0
TEXT_UNITS = "text"
"""The unit set of a model that outputs ordinary text, such as Parakeet."""
ENGLISH_LETTERS = "26efd21b"
"""The result of `compute_unit_set_id` for the default wav2vec2."""


class Variant(NamedTuple):
    units: str
    """The unit set that it applies to: see `compute_unit_set_id`."""
    word: str
    """A word or phrase, normalized by `normalize_word_key`."""
    pronunciation: str
    """In the notation of the model's topology."""
    cost: float = 0.0
    """The search penalty relative to the dictionary pronunciation, as a natural log."""

    @property
    def is_enrolled(self) -> bool:
        """Whether it was learned from takes of this word, rather than as part of an accent."""
        return not self.cost


@dataclass(frozen=True)
class Pronunciations:
    variants: tuple[Variant, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.variants)


def normalize_word_key(word: str) -> str:
    return " ".join(word.replace("’", "'").lower().split())


def compute_unit_set_id(topology: Topology) -> str:
    """Return a hash of the model's unit names, so that letters are never read as phones."""
    names = sorted({name.strip() for name in topology.unit_names})
    return hashlib.sha256("\n".join(names).encode()).hexdigest()[:8]


def get_enrolled_spellings(
    pronunciations: Pronunciations | None, *units: str
) -> dict[str, tuple[str, ...]]:
    """Return each enrolled word's variants in the first of `units` in which it has any."""
    spellings: dict[str, tuple[str, ...]] = {}
    for name in reversed(units):
        unit_spellings: dict[str, tuple[str, ...]] = {}
        for variant in pronunciations.variants if pronunciations else ():
            if variant.units == name and variant.is_enrolled:
                unit_spellings[variant.word] = (
                    *unit_spellings.get(variant.word, ()),
                    variant.pronunciation,
                )
        spellings |= unit_spellings
    return spellings


def merge_pronunciations(
    older: Pronunciations | None, newer: Pronunciations | None
) -> Pronunciations:
    """Merge `newer` into `older`, for each unit set.

    A word that is enrolled again loses its older variants, and a new accent replaces the older one.
    An accent never changes an enrolled word.
    """
    old, new = (entry.variants if entry else () for entry in (older, newer))
    reenrolled, accents = (
        _get_enrolled_keys(new),
        {entry.units for entry in new if not entry.is_enrolled},
    )
    kept = [
        entry
        for entry in old
        if (entry.units, entry.word) not in reenrolled
        and (entry.is_enrolled or entry.units not in accents)
    ]
    enrolled = _get_enrolled_keys(kept)
    new = tuple(entry for entry in new if (entry.units, entry.word) not in enrolled)
    if len(kept) + len(new) > MAX_VARIANTS:
        raise ModelError(f"at most {MAX_VARIANTS:,} pronunciations can be kept; remove some first")
    return Pronunciations((*kept, *new))


def _get_enrolled_keys(variants: Iterable[Variant]) -> set[tuple[str, str]]:
    return {(variant.units, variant.word) for variant in variants if variant.is_enrolled}


def remove_pronunciations(pronunciations: Pronunciations, *words: str) -> Pronunciations:
    keys = set(map(normalize_word_key, words))
    return Pronunciations(
        tuple(variant for variant in pronunciations.variants if variant.word not in keys)
    )


def describe_pronunciations(pronunciations: Pronunciations) -> list[str]:
    """Return a display line for each enrolled word, and one summary line for an accent."""
    pronunciations_by_word: dict[str, list[str]] = {}
    for variant in pronunciations.variants:
        if variant.is_enrolled:
            pronunciations_by_word.setdefault(variant.word, []).append(variant.pronunciation)
    lines = [
        f"learned for {word}: {', '.join(forms)}" for word, forms in pronunciations_by_word.items()
    ]
    if words := [
        accent_variant.word
        for accent_variant in pronunciations.variants
        if not accent_variant.is_enrolled
    ]:
        lines.append(f"an accent: {len(words):,} variant(s) of {len(set(words)):,} word(s)")
    return lines


def serialize_pronunciations(pronunciations: Pronunciations) -> str:
    tree: dict[str, dict[str, dict[str, float]]] = {}
    for units, word, pronunciation, cost in pronunciations.variants:
        tree.setdefault(units, {}).setdefault(word, {})[pronunciation] = cost
    document = {"v": FORMAT_VERSION, "units": tree}
    return json.dumps(document, ensure_ascii=False, separators=(",", ":"))


def parse_pronunciations(text: str, origin: str) -> Pronunciations:
    """Parse the JSON format. `origin` names `text` in errors. Raises `ModelError`."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{origin}: the pronunciations are not valid JSON") from error
    version = document.get("v") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise ModelError(f'{origin}: not kiku\'s pronunciations (there is no version "v")')
    if version > FORMAT_VERSION:
        raise ModelError(f"{origin}: the pronunciations are from a newer kiku; upgrade this one")
    try:
        variants = [
            Variant(units, normalize_word_key(word), pronunciation, _parse_cost(cost))
            for units, words in _parse_entries(document.get("units"))
            for word, forms in _parse_entries(words)
            for pronunciation, cost in _parse_entries(forms)
        ]
    except ValueError as error:
        raise ModelError(f"{origin}: the pronunciations are damaged: {error}") from None
    if len(variants) > MAX_VARIANTS:
        raise ModelError(f"{origin}: more than {MAX_VARIANTS:,} pronunciations")
    return Pronunciations(tuple(variants))


def _parse_entries(table: object) -> list[tuple[str, Any]]:
    if not isinstance(table, dict):
        raise ValueError("expected a JSON object")
    for name in table:
        visible = name.replace("\u200c", "").replace("\u200d", "")  # some scripts need them
        if not (visible.strip() and visible.isprintable() and len(name) <= MAX_TEXT_LENGTH):
            raise ValueError(f"{name[:40]!r} is not 1 to {MAX_TEXT_LENGTH} printable characters")
    return list(table.items())


def _parse_cost(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= MAX_COST:
        raise ValueError(f"a cost must be a number from 0 to {MAX_COST:g}")
    return float(value)
