"""Describes the surface of the kiku that this interpreter imports.

A surface maps each name to its parameters, written as in a signature:
`["audio", "partials=", "*", "alternatives="]`. `=` marks an optional parameter, and a leading `/`
a positional-only one. A command's flags and a table's keys are keyword parameters, and each value
that Tab completes for a flag is an entry of its own. Annotations and defaults are not recorded.
"""

import dis
import importlib
import inspect
import pkgutil
import re
import typing
from inspect import Parameter
from pathlib import Path

import typer

_PUBLIC_PACKAGES = ("kiku.clients", "kiku.decoder")
CONTEXT_MANAGER_METHODS = {"__enter__", "__exit__", "__aenter__", "__aexit__"}


def describe_surface(import_paths):
    """`import_paths` is one of the mappings in `internals.py`."""
    internals = {name: pkgutil.resolve_name(path) for name, path in import_paths.items()}
    surface = {}
    for package in _PUBLIC_PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            surface.update(describe_object(f"{package}.{name}", getattr(module, name)))
    surface.update(_describe_command("kiku", typer.main.get_command(internals["build_app"]())))
    surface.update(_describe_input("settings", internals["settings"]))
    for name, request in internals["requests"].items():
        surface.update(_describe_input(f"request {name}", request))
    for kind in ("answer", "event"):
        for name, message in internals[f"{kind}s"].items():
            surface.update(_describe_output(f"{kind} {name}", message))
    surface.update(_describe_codes())
    return dict(sorted(surface.items()))


def describe_object(name, value):
    """Yield the entries of a function, or of a class and its public members."""
    if not inspect.isclass(value):
        prefix = "await " if inspect.iscoroutinefunction(value) else ""
        yield f"{prefix}{name}()", _list_parameters(value)
        return
    yield name, []
    if not issubclass(value, Exception):
        yield f"{name}()", _list_parameters(value)
    for base in filter(_is_exported, value.__mro__[1:]):
        yield f"{name} is a {base.__name__}", []
    for member_name in sorted(_list_members(value)):
        member = getattr(value, member_name, None)
        if member_name in CONTEXT_MANAGER_METHODS or not inspect.isroutine(member):
            yield f"{name}.{member_name}", []
        else:
            bound_method = inspect.getattr_static(value, member_name).__get__(object(), value)
            yield from describe_object(f"{name}.{member_name}", bound_method)


def _is_exported(cls):
    modules = map(importlib.import_module, _PUBLIC_PACKAGES)
    return any(cls.__name__ in module.__all__ for module in modules)


def _list_members(cls):
    names = set(dir(cls))
    for base in cls.__mro__:
        names |= set(inspect.get_annotations(base))
        # An attribute that only `__init__` assigns is not visible on the class.
        if code := getattr(vars(base).get("__init__"), "__code__", None):
            instructions = dis.get_instructions(code)
            names |= {each.argval for each in instructions if each.opname == "STORE_ATTR"}
    names -= {*dir(tuple), *dir(Exception)}
    return {name for name in names if name[0] != "_" or name in CONTEXT_MANAGER_METHODS}


def _list_parameters(function):
    positional, keywords = [], []
    for parameter in inspect.signature(function).parameters.values():
        text = parameter.name + ("" if parameter.default is Parameter.empty else "=")
        match parameter.kind:
            case Parameter.POSITIONAL_ONLY:
                positional.append(f"/{text}")
            case Parameter.POSITIONAL_OR_KEYWORD:
                positional.append(text)
            case Parameter.VAR_POSITIONAL:
                positional.append("...=")
            case Parameter.KEYWORD_ONLY:
                keywords.append(text)
            case Parameter.VAR_KEYWORD:
                keywords.append("**=")
    return join_parameters(positional, keywords)


def join_parameters(positional, keywords):
    return [*positional, "*", *keywords] if keywords else positional


def split_parameters(parameters):
    """Return the positional parameters and the keyword parameters."""
    index = parameters.index("*") if "*" in parameters else len(parameters)
    return parameters[:index], parameters[index + 1 :]


def _describe_command(name, command):
    positional, flags = [], []
    for parameter in command.params:
        suffix = "" if parameter.required else "="
        if parameter.param_type_name == "argument":
            positional.append(f"/{parameter.name}{suffix}")
            if parameter.nargs == -1:
                positional.append("...=")
        else:
            suffix = suffix if parameter.is_flag else f" VALUE{suffix}"
            flags += [flag + suffix for flag in (*parameter.opts, *parameter.secondary_opts)]
            for choice in parameter.shell_complete(typer.Context(command), ""):
                yield f"{name} {parameter.opts[0]} {choice.value}", []
    yield name, join_parameters(positional, flags)
    for subcommand_name, subcommand in getattr(command, "commands", {}).items():
        yield from _describe_command(f"{name} {subcommand_name}", subcommand)


def _describe_input(name, record):
    """Describe a settings table or a request, in which a new required key is a break."""
    yield name, join_parameters([], [key for key in _list_parameters(record) if key != "*"])
    for field, nested_record in _list_nested_records(record):
        yield from _describe_input(f"{name}.{field}", nested_record)


def _describe_output(name, record):
    """Describe a message from the daemon, which may gain any field."""
    yield name, []
    for field in inspect.signature(record).parameters:
        yield f"{name}.{field}", []
    for field, nested_record in _list_nested_records(record):
        yield from _describe_output(f"{name}.{field}", nested_record)


def _list_nested_records(record):
    for field, field_hint in typing.get_type_hints(record).items():
        hints = [field_hint]
        for hint in hints:
            hints += typing.get_args(hint)
            if inspect.isclass(hint) and hint.__module__.startswith("kiku."):
                yield field, hint


def _describe_codes():
    """Yield every identifier in a string literal, since no registry lists the error codes."""
    for package in ("kiku.clients", "kiku.daemon"):
        for path in Path(importlib.import_module(package).__file__).parent.rglob("*.py"):
            for literal in re.findall(r'"([a-z_]+)"', path.read_text()):
                yield f"code {literal}", []
