"""`name=value` arguments, for the commands that have too few settings to need Hydra."""

import dataclasses
import os
import re
import sys
from typing import Any, TypeVar, get_args, get_origin

import yaml

from spiketorch.checks import InputError, annotations, build, require
from spiketorch.io.options import COLUMN_VALUE_SETTINGS

T = TypeVar("T")


def parse_arguments(settings: type[T], usage: str | None, first: str | None = None) -> T:
    """Make a dataclass of settings from the command line.

    Text needs no quotes. A bare argument sets the field `first`, or joins it if that is a tuple. Arguments
    `x.name=value` fill the dict `x_fields`.
    """
    fields = {field.name: field for field in dataclasses.fields(settings)}  # type: ignore[arg-type]
    if {"-h", "--help"} & set(sys.argv):
        defaults = (
            f"{name}={'' if f.default in (None, dataclasses.MISSING) else f.default}"
            for name, f in fields.items()
            if not name.endswith("_fields")
        )
        print(f"{usage}\nSettings and their defaults:", *defaults, sep="\n  ")
        raise SystemExit(0)
    values: dict[str, Any] = {}
    for argument in sys.argv[1:]:
        name, equals, text = argument.partition("=")
        if first and (not equals or (name not in fields and os.path.exists(argument))):
            if get_origin(annotations(settings)[first]) is tuple:
                values.setdefault(first, []).append(argument)
                continue
            name = first
            text = argument
        require(equals or first, f"{argument} must have the form name=value. See --help")
        if (group := f"{name.partition('.')[0]}_fields") in fields and "." in name:
            values.setdefault(group, {})[name.partition(".")[2]] = _value(name, text, None)
        else:
            values[name] = _value(name, text, annotations(settings).get(name))
    return build(settings, "", values)


def listed_files(text: str) -> list[str]:
    """Return the files of a list such as `[a.mat,b.mat]`, or none if the text is one path."""
    is_list = text.startswith("[") and text.endswith("]") and not os.path.exists(text)
    return [each.strip().strip("'\"") for each in text[1:-1].split(",")] if is_list else []


def _value(name: str, text: str, kind: Any) -> Any:
    if name == "data" and (files := listed_files(text)):
        return files
    if name == "data" or kind is str or get_args(kind) == (str, type(None)):
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] in "'\"" else text
    if (
        get_origin(kind) is tuple and get_args(kind)[0] is str
    ):  # YAML would read a header such as `on` or `010` as a value
        text = text if text.startswith("[") else f"[{text}]"
        loader: Any = yaml.BaseLoader
    else:
        loader = yaml.BaseLoader if name in COLUMN_VALUE_SETTINGS else yaml.SafeLoader
    try:
        value = yaml.load(text, loader)
        # YAML takes 1e-3 and inf for text.
        return float(value) if kind is None and re.fullmatch(r"-?(inf|[\d.]+e[-+]?\d+)", text) else value
    except yaml.YAMLError as error:
        raise InputError(f"{name}={text} cannot be read") from error
