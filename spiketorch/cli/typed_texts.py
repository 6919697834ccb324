"""Keeps the paths, names and ids of a command as they were typed.

Hydra would read 0110 or 1_2 as a number and true as a boolean, and stumble over spaces, brackets and accents.
"""

import os
import re

from spiketorch.cli.arguments import listed_files
from spiketorch.io.options import COLUMN_VALUE_SETTINGS, LIST_SETTINGS

TEXT_COLLECTIONS = *COLUMN_VALUE_SETTINGS, *LIST_SETTINGS
_OF_A_TASK = (
    "operation|(?:test_|validation_)?path|trials|signal|(?:label|time|onset|group|signal_time)_column|\\w+_name"
)
_TEXT = re.compile(rf"(\+*(?:out|start|experiment|task\.(?:{_OF_A_TASK})))=(?!['\"]|null$)(.*)", re.DOTALL)
_COLLECTION = re.compile(rf"(\+*task\.(?:{'|'.join(TEXT_COLLECTIONS)})(?:\.[^=]+)?)=(.*)", re.DOTALL)
_ENTRY = re.compile(r"""\$\{[^}]*\}|"[^"]*"|'[^']*'|[^\s\[\]{},:][^\[\]{},:]*:?""")
_SWEEP = re.compile(r"(choice|glob|sort|shuffle|range)\(.*\)")


def is_changed_as_value(text: str) -> bool:
    """Whether Hydra or YAML could turn an entry into a value that is written otherwise. Booleans compare as such."""
    if re.fullmatch(r"-?(0|[1-9]\d*)|null|~|\$\{.*\}|", text):
        return False
    if re.fullmatch(r"-?\d+\.\d+", text):
        return text != repr(float(text))
    return text.lower() not in ("true", "false")


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def _quoted_path(text: str) -> str:
    return _quoted(os.path.expanduser(text))


def _quoted_entry(found: re.Match[str]) -> str:
    """A key, which ends in a colon, cannot have quotes. Its special characters are escaped instead."""
    text = found[0].strip()
    if text.endswith(":"):
        return re.sub(r"(?<!\\)[ ()=]", r"\\\g<0>", text[:-1].strip()) + ":"
    is_plain = text[0] in "'\"" or "\\" in text or not is_changed_as_value(text)
    return text if is_plain else _quoted(text)


def with_quoted_texts(arguments: list[str]) -> list[str]:
    several = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    result = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        option, equals, value = argument.partition("=")
        if previous in ("--config-path", "-cp"):  # Hydra would look for it beside this module
            argument = _config_path(argument)
        elif option in ("--config-path", "-cp") and equals:
            argument = f"{option}={_config_path(value)}"
        elif not (several and _SWEEP.fullmatch(value)):
            argument = _quoted_setting(argument, several)
        result.append(argument)
    return result


def _config_path(text: str) -> str:
    return text if "://" in text else os.path.abspath(os.path.expanduser(text))


def _quoted_setting(argument: str, several: bool) -> str:
    """With `several`, commas separate the values of a multirun."""
    if found := _COLLECTION.fullmatch(argument):
        return f"{found[1]}={_ENTRY.sub(_quoted_entry, found[2])}"
    found = _TEXT.fullmatch(argument)
    if not found:
        return argument
    name, value = found.groups()
    if name.endswith("path") and (files := listed_files(value)):
        return f"{name}=[{','.join(map(_quoted_path, files))}]"
    parts = value.split(",") if several and name != "out" else [value]
    return f"{name}=" + ",".join(map(_quoted_path, parts))
