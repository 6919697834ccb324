"""Write docs/settings.md from the dataclasses and the comments on their fields:  python -m benchmarks.settings_page"""

import ast
import dataclasses
import functools
import inspect
import json
import re
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import spiketorch
from spiketorch.decoding.task import ARRAY_SETTINGS
from spiketorch.jobs.plan import LAYER_SIZES, TASKS, NoiseSettings, RunSettings
from spiketorch.jobs.simulating.plan import EXPERIMENTS, SimulationSettings
from spiketorch.learning.optimizers import OPTIMIZERS
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.rules import RULES
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.constraint import Constraint
from spiketorch.neurons.names import BUILT_IN
from spiketorch.tasks.noise import Noise
from spiketorch.training.architecture import Architecture

PAGE = Path(__file__).parents[1] / "docs/settings.md"
_INTRODUCTION = """# All settings

This page is generated from the source by `python -m benchmarks.settings_page`. A setting is written `NAME=VALUE` in
[a command](commands.md). In Python, it is a field of the class that is named above its table, and `null` is `None`.
Times are in ms. Settings that several choices share stand at the end of their section. An experiment may replace
these defaults, and a run's `config.yaml` shows the values that it used.
"""


@functools.cache
def _comments(cls: type) -> dict[str, str]:
    """Return the comment or the docstring of each field that the class itself declares. It is "" if there is none."""
    source = inspect.getsource(cls)
    lines = source.splitlines()
    (definition,) = ast.parse(source).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for statement, following in zip(definition.body, [*definition.body[1:], None], strict=True):
        if isinstance(statement, ast.AnnAssign) and isinstance(statement.target, ast.Name):
            text = lines[(statement.end_lineno or 0) - 1].partition("  # ")[2]
            if isinstance(following, ast.Expr):
                text = " ".join(ast.literal_eval(following.value).split())
            found[statement.target.id] = text
    return found


def _choices(kind: Any) -> list[str]:
    if typing.get_origin(kind) is Literal:
        return list(typing.get_args(kind))
    return [each for inner in typing.get_args(kind) for each in _choices(inner)]


def _settings(cls: type) -> list[dataclasses.Field[Any]]:
    fields = (each for each in dataclasses.fields(cls) if each.default is not dataclasses.MISSING)
    return [each for each in fields if each.name not in ARRAY_SETTINGS and not each.name.startswith("_")]


def _row(prefix: str, cls: type, field: dataclasses.Field[Any]) -> str:
    bases = (each for each in cls.__mro__ if field.name in vars(each).get("__annotations__", ()))
    meaning = next(filter(None, (_comments(each)[field.name] for each in bases)), None)
    if meaning is None:
        raise ValueError(f"{cls.__name__}.{field.name} needs a comment that says what it means")
    if choices := _choices(typing.get_type_hints(cls)[field.name]):
        meaning = f"{meaning.removesuffix('.')}. One of {', '.join(f'`{each}`' for each in choices)}"
    if not re.match(r"ms|mV|[np][AFS]\b|\w+_|\w+[,:]", meaning):  # which would be a unit, a symbol or a value
        meaning = meaning[0].upper() + meaning[1:]
    name = ("network." if prefix == "task." and field.name in LAYER_SIZES else prefix) + field.name
    default = field.default if isinstance(field.default, str) and field.default else json.dumps(field.default)
    return f"| `{name}` | `{default}` | {meaning.removesuffix('.').replace('|', '&#124;')}. |"


def _tables(prefix: str, kinds: Mapping[str, type]) -> Iterator[str]:
    """Yield a table for each kind. The settings that several kinds share get one table, after their own ones."""
    users: dict[str, list[str]] = {}  # of each row
    for choice, cls in kinds.items():
        in_python = f"`{cls.__name__}`" * (cls.__name__ in spiketorch.__all__)
        title = f"`{choice}` ({in_python})" if choice and in_python else in_python or f"`{choice}`"
        for field in _settings(cls):
            users.setdefault(_row(prefix, cls, field), []).append(title)
    tables: dict[tuple[str, ...], list[str]] = {}
    for row, titles in users.items():
        tables.setdefault(tuple(titles), []).append(row)
    for titles, rows in sorted(tables.items(), key=lambda each: len(each[0]) > 1):
        yield "\n".join([f"For {', '.join(titles)}:\n", "| Setting | Default | Meaning |", "|---|---|---|", *rows, ""])


def page() -> str:
    sections: dict[str, list[tuple[str, Mapping[str, type]]]] = {
        "Training": [("", {"train": RunSettings})],
        "Tasks": [("task.", {f"task={name}": each for name, each in TASKS.items()})],
        "Networks": [("network.", {"": Architecture}), ("network.constraint.", {"": Constraint})],
        "Neurons": [("neuron.", {f"neuron={name}": each}) for name, each in BUILT_IN.items()],
        "Learning": [
            *(("rule.", {f"rule={name}": each}) for name, each in RULES.items()),
            ("scaling.", {"": Scaling}),
            ("surrogate.", {"": Surrogate}),
            ("optimizer.", {f"optimizer={name}": each for name, each in OPTIMIZERS.items()}),
            ("regularizer.", {"": Regularizer}),
        ],
        "Noise": [("noise.train.", {"noise.train, noise.test": Noise}), ("noise.", {"train": NoiseSettings})],
        "Circuits": [
            ("", {"simulate": SimulationSettings}),
            *(("circuit.", {f"+experiment={name}": each}) for name, each in EXPERIMENTS.items()),
        ],
    }
    parts = [_INTRODUCTION]
    for title, groups in sections.items():
        parts += [f"## {title}\n", *(table for prefix, kinds in groups for table in _tables(prefix, kinds))]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
