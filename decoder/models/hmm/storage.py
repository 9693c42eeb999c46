"""Reads and writes a trained model's directory. `docs/training.md` describes its files."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from kiku.decoder.errors import ModelError
from kiku.decoder.models.hmm.centres import OFFSET_COUNT
from kiku.decoder.models.hmm.confidence import PRIOR_WEIGHTS
from kiku.decoder.models.hmm.file_names import DICTIONARY, MANIFEST, WEIGHTS
from kiku.decoder.models.hmm.model import Candidate, Model, Tuning
from kiku.decoder.models.hmm.pronunciation import Pronouncer, format_dictionary, read_dictionary
from kiku.decoder.models.hmm.tying import (
    LEAF,
    LEFT,
    NO,
    QUESTION,
    RIGHT,
    SIDE,
    STATES_PER_PHONE,
    Tying,
)
from kiku.decoder.models.linear_model import LinearModel
from kiku.decoder.search.viterbi.mixtures import FEATURE_DIM, Mixtures
from kiku.decoder.text.files import read_text
from kiku.dsp.cepstra import FILTER_COUNT, Bands

FORMAT = "kiku-hmm"
VERSION = 1
_LIMITS = {
    "lm_weight": (0, 100),
    "word_bonus": (-100, 100),
    "filler_penalty": (0, 1000),
    "centre_weight": (0, 100),
    "width": (16, 100_000),
    "margin": (1, 1000),
    "least_confidence": (0, 1),
}
Arrays = Mapping[str, NDArray[Any]]


def serialize_candidate(candidate: Candidate) -> dict[str, NDArray[Any]]:
    return {
        "splits": np.array(candidate.bands.splits, np.int32),
        "n_streams": np.array([candidate.stream_count], np.int32),
        "centre_bias": candidate.centre_bias,
        "clean_information": np.array([candidate.clean_information]),
        **{f"units.{name}": array for name, array in candidate.units._asdict().items()},
        **{f"centres.{name}": array for name, array in candidate.centres._asdict().items()},
    }


def deserialize_candidate(arrays: Arrays, prefix: str = "") -> Candidate:
    units, centres = (
        Mixtures(*(arrays[f"{prefix}{part}.{name}"] for name in Mixtures._fields))
        for part in ("units", "centres")
    )
    bands = Bands(tuple(arrays[f"{prefix}splits"].tolist()))
    stream_count = int(arrays[f"{prefix}n_streams"][0])
    information = float(arrays[f"{prefix}clean_information"][0])
    return Candidate(
        bands, stream_count, units, centres, arrays[f"{prefix}centre_bias"], information
    )


def serialize_model(model: Model) -> dict[str, bytes]:
    """Return each file's content by name. The manifest is last, as it marks the model complete."""
    arrays = {
        "stay": model.self_loop_probs,
        "speech_mean": model.speech_mean,
        **model.tying._asdict(),
    }
    for index, candidate in enumerate(model.candidates):
        arrays |= {f"{index}.{name}": each for name, each in serialize_candidate(candidate).items()}
    weights = safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()})
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "tuning": dataclasses.asdict(model.tuning),
        "confidence": dict(model.confidence.weights),
        "between_centres": model.between_centres,
        "by_letters": model.pronouncer.by_letters,
        "candidates": [candidate.name for candidate in model.candidates],
        "phones": model.pronouncer.phones,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    return {
        WEIGHTS: weights,
        DICTIONARY: "".join(format_dictionary(model.pronouncer.dictionary)).encode(),
        MANIFEST: (json.dumps(manifest, indent=2, ensure_ascii=False) + "\n").encode(),
    }


def load_model(directory: Path) -> Model:
    manifest = _read_manifest(directory / MANIFEST)
    try:
        weights = (directory / WEIGHTS).read_bytes()
    except OSError as error:
        raise ModelError(f"{directory / WEIGHTS}: {error.strerror}") from error
    try:
        _require_consistent(hashlib.sha256(weights).hexdigest() == manifest["weights_sha256"])
        arrays = {name: np.array(each) for name, each in safetensors.numpy.load(weights).items()}
        phones = [str(phone) for phone in manifest["phones"]]
        _require_consistent(len(phones) == arrays["questions"].shape[1] - 1)
        dictionary = read_dictionary(directory / DICTIONARY, phones)
        indices = range(len(manifest["candidates"]))
        model = Model(
            pronouncer=Pronouncer(phones, dictionary, by_letters=manifest["by_letters"]),
            tying=Tying(arrays["nodes"], arrays["questions"]),
            self_loop_probs=arrays["stay"],
            speech_mean=arrays["speech_mean"],
            candidates=tuple(deserialize_candidate(arrays, f"{index}.") for index in indices),
            between_centres=bool(manifest["between_centres"]),
            tuning=_parse_tuning(manifest["tuning"], directory / MANIFEST),
            confidence=LinearModel({k: float(manifest["confidence"][k]) for k in PRIOR_WEIGHTS}),
        )
        _require_consistent(all(np.isfinite(each).all() for each in arrays.values()))
        _validate_model(model)
    except (LookupError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise ModelError(f"the model in {directory} is damaged; copy or train it again") from error
    if model.tuning.centre_weight and not model.between_centres:
        raise ModelError(
            f"{directory / MANIFEST}: centre_weight needs a model trained with --centres"
        )
    return model


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise ModelError(f"{path} line {error.lineno}: not JSON: {error.msg}") from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ModelError(f"{path} was not written by kiku train")
    if (version := manifest.get("version")) != VERSION:
        raise ModelError(
            f"{path} has format version {version!r:.20}, but kiku reads {VERSION}; upgrade kiku"
        )
    return manifest


def _parse_tuning(values: Mapping[str, Any], path: Path) -> Tuning:
    defaults = dataclasses.asdict(Tuning())
    for name, value in dict(values).items():
        if name not in defaults:
            raise ModelError(f"{path}: no setting {name!r}; there are {', '.join(defaults)}")
        if name not in _LIMITS:
            if not isinstance(value, bool):
                raise ModelError(f"{path}: {name} must be true or false")
            continue
        minimum, maximum = _LIMITS[name]
        if type(value) not in (int, type(defaults[name])) or not minimum <= value <= maximum:
            kind = "whole number" if type(defaults[name]) is int else "number"
            raise ModelError(f"{path}: {name} must be a {kind} from {minimum} to {maximum}")
    return Tuning(**values)


def _require_consistent(condition: object) -> None:
    if not condition:
        raise ValueError("inconsistent arrays")


def _validate_model(model: Model) -> None:
    """Raise `ValueError` for any index out of range, because the kernels have no bounds checks."""
    phone_count, unit_count = len(model.pronouncer.phones), len(model.self_loop_probs)
    nodes, questions = model.tying
    _require_consistent(model.candidates and model.speech_mean.shape == (FILTER_COUNT,))
    _require_consistent(all(map(math.isfinite, model.confidence.weights.values())))
    _require_consistent(
        ((model.self_loop_probs > 0) & (model.self_loop_probs < 1)).all()
        and model.tying.unit_count == unit_count
    )
    _require_consistent(
        model.tying.phone_count == phone_count and len(nodes) >= STATES_PER_PHONE * phone_count
    )
    inner = np.flatnonzero(nodes[:, SIDE] != LEAF)
    _require_consistent(
        np.isin(nodes[inner, SIDE], (LEFT, RIGHT)).all() and nodes[:, QUESTION].min() >= 0
    )
    _require_consistent((nodes[inner, QUESTION] < len(questions)).all())
    _require_consistent(
        ((inner[:, None] < nodes[inner, NO:]) & (nodes[inner, NO:] < len(nodes))).all()
    )
    for each in model.candidates:
        _require_consistent(each.centre_bias.shape == (phone_count,) and each.stream_count > 0)
        counts = unit_count * each.stream_count, phone_count * OFFSET_COUNT + 1
        for mixtures, count in zip((each.units, each.centres), counts, strict=True):
            means, precisions, constants, bounds = mixtures
            _require_consistent([a.dtype for a in mixtures] == [np.float32] * 3 + [np.int32])
            _require_consistent(
                bounds.shape == (count + 1,) and bounds[0] == 0 and np.diff(bounds).min() > 0
            )
            _require_consistent(means.shape == precisions.shape == (bounds[-1], FEATURE_DIM))
            _require_consistent(constants.shape == (bounds[-1],))
