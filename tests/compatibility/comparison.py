"""Finds the differences between two surfaces that can make a program fail."""

from .surface import split_parameters


def find_breaks(old_surface, new_surface):
    """Return a line for each way in which a call valid for `old_surface` fails on `new_surface`."""
    return [
        f"{name}: {problem}"
        for name, parameters in old_surface.items()
        for problem in (
            _compare_parameters(parameters, new_surface[name])
            if name in new_surface
            else ["is gone"]
        )
    ]


def _compare_parameters(old_parameters, new_parameters):
    old_positional, old_keywords = split_parameters(old_parameters)
    new_positional, new_keywords = split_parameters(new_parameters)
    accepted = {parameter.rstrip("=") for parameter in (*new_positional, *new_keywords)}
    newly_required = accepted.intersection(new_parameters).difference(old_keywords)
    for index, old in enumerate(old_positional):
        new = new_positional[index] if index < len(new_positional) else "nothing"
        may_be_renamed = old.startswith("/") and index < len(new_positional)
        if not may_be_renamed and new.rstrip("=") != old.rstrip("="):
            yield f"position {index + 1} took {old.rstrip('=')}, and now takes {new.rstrip('=')}"
        elif not old.endswith("="):
            newly_required.discard(new)
    for old in old_keywords:
        if old.rstrip("=") not in accepted:
            yield f"{old.rstrip('=')} is gone"
    for name in sorted(newly_required):
        yield f"{name} is now required"
