"""From nested settings to validated objects."""

import dataclasses
import inspect
import itertools
import math
import pkgutil
from dataclasses import dataclass
from typing import NamedTuple

from spiketorch.checks import (
    Count,
    Index,
    InputError,
    NonNegative,
    Settings,
    build,
    checked,
    require,
    validate,
    whole_steps,
)
from spiketorch.kernels.selection import BackendName, DtypeName
from spiketorch.learning import rules
from spiketorch.learning.scaling import Scaling
from spiketorch.model.neuron import LIF, discretize
from spiketorch.store.versions import FORMAT_VERSION, require_version
from spiketorch.tasks.classification import Classification
from spiketorch.tasks.logic import Logic
from spiketorch.tasks.mapping import Mapping
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import TaskSpec
from spiketorch.training.architecture import Architecture

TASKS: dict[str, type[TaskSpec]] = {"logic": Logic, "mapping": Mapping, "classification": Classification}
LAYER_SIZES = ("bank_size", "outputs")  # fields of a task that are set under `network`; null is the task's default
_SWEPT = ("rule", "neuron", "scaling")
_MOST_CELLS = 100_000


@dataclass(frozen=True, kw_only=True)
class Batch:
    """What training and reproducing share."""

    runs: Count = 100
    epochs: Index = 2000
    seed: Index = 0
    backend: BackendName = "auto"
    device: str = "auto"
    dtype: DtypeName = "float32"
    threads: Count | None = None  # None: the cores that torch would use, divided between the ranks

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True, kw_only=True)
class RunSettings(Batch):
    out: str = ""
    resume: bool = False
    checkpoint_seconds: NonNegative = 60.0
    record: tuple[Index, ...] = ()  # runs whose output spikes are kept for each epoch


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    train: Noise = dataclasses.field(default_factory=Noise)
    test: Noise = dataclasses.field(default_factory=Noise)
    probe_jitter: tuple[NonNegative, ...] = ()  # ms: the trained networks are tested at each of these
    probe_repeats: Count = 25  # tests at each

    def __post_init__(self) -> None:
        validate(self, "noise")


class Cell(NamedTuple):
    values: tuple[float, ...]  # of the swept settings
    rule: rules.Rule
    neuron: LIF
    scaling: Scaling


@dataclass(frozen=True, kw_only=True)
class Plan:
    """One batch: `run.runs` seeds for each cell. Network k is seed `k % run.runs` of cell `k // run.runs`."""

    settings: Settings
    run: RunSettings
    task: TaskSpec
    architecture: Architecture
    noise: NoiseSettings
    swept: tuple[str, ...]
    cells: tuple[Cell, ...]

    @property
    def networks(self) -> int:
        return self.run.runs * len(self.cells)

    def cells_of(self, networks: range) -> list[Cell]:
        return [self.cells[network // self.run.runs] for network in networks]


def section(settings: Settings, name: str) -> Settings:
    values = settings.get(name.rpartition(".")[2], {})
    require(isinstance(values, dict), f"{name}={values} must be a group of settings")
    return dict(values)


def make_plan(given: Settings) -> Plan:
    settings = dict(given)
    require_version(settings.pop("format_version", FORMAT_VERSION), "the settings file")
    groups = {name: section(settings, name) for name in ("task", "network", "noise", *_SWEPT)}
    run = build(RunSettings, "", {name: value for name, value in settings.items() if name not in groups})
    network, noise = groups["network"], groups["noise"]
    sizes = {name: value for name in LAYER_SIZES if (value := network.pop(name, None)) is not None}
    task = _task(groups["task"], sizes)
    settings["network"] = network | {name: getattr(task, name, None) for name in LAYER_SIZES}
    for name in ("train", "test"):
        noise[name] = _noise(f"noise.{name}", section(noise, f"noise.{name}"))
    swept, cells = _grid(groups)
    plan = Plan(
        settings=settings,
        run=dataclasses.replace(run, record=tuple(sorted(set(run.record)))),
        task=task,
        architecture=build(Architecture, "network", network),
        noise=build(NoiseSettings, "noise", noise),
        swept=swept,
        cells=cells,
    )
    whole_steps("network.delay_step", plan.architecture.delay_step, task.dt)
    for cell in cells:
        discretize(cell.neuron, task.dt)
    require(max(run.record, default=0) < plan.networks, f"record={list(run.record)} must be below runs={plan.networks}")
    return plan


def _task(values: Settings, sizes: Settings) -> TaskSpec:
    name = values.pop("name", "logic")
    require(isinstance(name, str) and name in TASKS, f"task.name={name} must be one of {', '.join(TASKS)}")
    for size in LAYER_SIZES:
        require(size not in values, f"task.{size} is set as network.{size}")
        checked(f"network.{size}", sizes.get(size), Count | None)
    require(name == "logic" or "bank_size" not in sizes, f"network.bank_size applies to task=logic, not to task={name}")
    return build(TASKS[name], "task", values | sizes)


def _noise(name: str, values: Settings) -> Noise:
    try:
        return build(Noise, "noise", values)
    except InputError as error:
        raise InputError(str(error).replace("noise", name, 1)) from error


def _grid(groups: dict[str, Settings]) -> tuple[tuple[str, ...], tuple[Cell, ...]]:
    axes = {(g, name): values for g in _SWEPT for name, values in groups[g].items() if isinstance(values, list)}
    for (group, name), axis in axes.items():
        checked(f"{group}.{name}", axis, tuple[float, ...])
        require(0 < len(set(axis)) == len(axis), f"{group}.{name}={axis} must list one or more different values")
    size = math.prod(map(len, axes.values()))
    require(size <= _MOST_CELLS, f"the sweep has {size:,} cells; the limit is {_MOST_CELLS:,}")
    cells = []
    for values in itertools.product(*axes.values()):
        own = {group: dict(groups[group]) for group in _SWEPT}
        for (group, name), value in zip(axes, values, strict=True):
            own[group][name] = value
        cells.append(
            Cell(
                values,
                _rule(own["rule"]),
                build(LIF, "neuron", own["neuron"]),
                build(Scaling, "scaling", own["scaling"]),
            )
        )
    return tuple(".".join(axis) for axis in axes), tuple(cells)


def _rule(values: Settings) -> rules.Rule:
    """Only a class with a window is ever called, whatever `_target_` names."""
    target = values.pop("_target_", "spiketorch.ReSuMe")
    require(isinstance(target, str), "rule=custom needs rule._target_=your_module.YourRule")
    try:
        cls = pkgutil.resolve_name(target)
        require(
            inspect.isclass(cls) and hasattr(cls, "window"), f"rule._target_={target} must be a class with window(lag)"
        )
        return cls(**values)
    except InputError:
        raise
    except Exception as error:  # a user's own code
        raise InputError(
            f"rule._target_={target} cannot be built: {type(error).__name__}: {error}. "
            "A rule of your own starts from rule=custom, and takes its arguments as +rule.name=value"
        ) from error
