"""Turns the settings of `simulate` into a circuit for each cell of the sweep."""

import dataclasses
import inspect
import math
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from spiketorch.checks import (
    Count,
    Index,
    InputError,
    NonNegative,
    Positive,
    Settings,
    build,
    require,
    validate,
    whole_steps,
)
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.experiments.balance import Balance
from spiketorch.circuits.experiments.experiment import Experiment
from spiketorch.circuits.experiments.pattern import PatternFinding
from spiketorch.circuits.experiments.reward import DistalReward
from spiketorch.circuits.experiments.stdp import Competition
from spiketorch.circuits.parts import Population
from spiketorch.jobs.neuron_settings import build_neuron
from spiketorch.jobs.plan import section
from spiketorch.jobs.sweeps import sweep_of
from spiketorch.kernels.selection import DtypeName
from spiketorch.per_run import map_runs
from spiketorch.tracing.handlers import Plasticity
from spiketorch.tracing.neuron import PerNeuron

EXPERIMENTS: dict[str, type[Experiment]] = {
    "stdp": Competition,
    "balance": Balance,
    "pattern": PatternFinding,
    "reward": DistalReward,
}
GROUPS = ("circuit", "rule", "neuron")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """The settings of `simulate` that belong to no group."""

    runs: Count = Experiment.runs  # the number of networks
    duration: Positive = Experiment.duration  # ms: the simulated time
    interval: Positive = 1000.0  # ms, from one point of the curves to the next
    max_rate: Positive | None = None  # Hz. A run stops if a population stays above it
    seed: Index = 0  # the number from which all random numbers are derived
    backend: Literal["auto", "torch", "numba"] = "auto"  # auto takes the fastest one for the device
    device: str = "auto"  # auto, cpu, cuda or cuda:N
    dtype: DtypeName = "float32"  # the precision of the weights and of the neurons' states
    threads: Count | None = None  # the CPU threads. None: those of torch, divided between the ranks
    out: str = ""  # the run folder. Empty: outputs/DATE/TIME
    resume: bool = False  # whether to go on with the run in that folder
    checkpoint_seconds: NonNegative = 60.0  # the time from one checkpoint to the next

    def __post_init__(self) -> None:
        validate(self)


class CircuitCell(NamedTuple):
    values: tuple[float, ...]  # of the swept settings
    experiment: Experiment
    circuit: Circuit


@dataclass(frozen=True, kw_only=True)
class SimulationPlan:
    """Simulation k is run `k % run.runs` of cell `k // run.runs`."""

    settings: Settings
    run: SimulationSettings
    intervals: int
    swept: tuple[str, ...]
    cells: tuple[CircuitCell, ...]

    @property
    def simulations(self) -> int:
        return self.run.runs * len(self.cells)


def make_plan(settings: Settings) -> SimulationPlan:
    groups = {name: section(settings, name) for name in GROUPS}
    run = build(
        SimulationSettings, "", {name: each for name, each in settings.items() if name not in (*GROUPS, "presets")}
    )
    swept, combinations = sweep_of(groups)
    cells = tuple(_cell(*each) for each in combinations)
    intervals = round(run.duration / run.interval)
    require(
        intervals and math.isclose(intervals * run.interval, run.duration),
        f"duration={run.duration:g} must be a multiple of interval={run.interval:g}. Both are in ms",
    )
    whole_steps("interval", run.interval, cells[0].circuit.dt)
    stored = settings | {"circuit": dataclasses.asdict(cells[0].experiment) | groups["circuit"]}
    return SimulationPlan(settings=stored, run=run, intervals=intervals, swept=swept, cells=cells)


def _cell(values: tuple[float, ...], groups: dict[str, Settings]) -> CircuitCell:
    own = groups["circuit"]
    name = own.pop("name", None)
    if (target := own.pop("_target_", None)) is not None:
        require(name is None, f"circuit._target_ names a circuit of your own, so leave out +experiment={name}")
        experiment = Experiment()
        circuit = _of_the_user("circuit", target, lambda found: found(**own) if callable(found) or own else found)
        require(
            isinstance(circuit, Circuit), f"circuit._target_={target} must be a Circuit, or a function that returns one"
        )
    else:
        require(
            isinstance(name, str) and name in EXPERIMENTS,
            f"choose a circuit with +experiment= and one of {', '.join(EXPERIMENTS)}, "
            "or with circuit._target_=your_module.your_function",
        )
        experiment = build(EXPERIMENTS[name], "circuit", own)
        circuit = experiment.circuit()
    return CircuitCell(values, experiment, _with_neurons(_with_rules(circuit, groups["rule"]), groups["neuron"]))


def _of_the_user(group: str, target: Any, make: Callable[[Any], Any]) -> Any:
    """Import what `_target_` names, and make something of it."""
    try:
        return make(pkgutil.resolve_name(str(target)))
    except InputError:
        raise
    except Exception as error:  # a user's own code
        raise InputError(f"{group}._target_={target} cannot be built: {type(error).__name__}: {error}") from error


def _changed(group: str, values: Settings, old: Any) -> Any:
    """Return a neuron or a rule with other values of some fields."""
    require(dataclasses.is_dataclass(old), f"the {group} {type(old).__name__} is no dataclass, so it has no settings")
    fields = {each.name: getattr(old, each.name) for each in dataclasses.fields(old) if each.init}
    return _built(group, type(old), fields | values)


def _built(group: str, cls: type, values: Settings) -> Any:
    if not dataclasses.is_dataclass(cls):
        return cls(**values)
    for field in dataclasses.fields(cls):
        given = values.get(field.name, field.default)
        fits = type(field.default) is not float or not isinstance(given, str | bool | dict | None)
        require(fits, f"{group}.{field.name}={given} must be a number")
    return build(cls, group, values)


def _with_rules(circuit: Circuit, values: Settings) -> Circuit:
    """The settings under `rule` change the rule of each connection that has one. With `_target_`, they replace it."""
    if not values:
        return circuit

    def make(found: Any) -> Plasticity:
        require(
            inspect.isclass(found) and issubclass(found, Plasticity),
            f"rule._target_={target} must be a subclass of Plasticity",
        )
        return _built("rule", found, values)

    target = values.pop("_target_", None)
    new = None if target is None else _of_the_user("rule", target, make)
    plastic = {
        name: dataclasses.replace(each, rule=new or map_runs(each.rule, lambda old: _changed("rule", values, old)))
        for name, each in circuit.connections.items()
        if each.rule is not None
    }
    require(plastic, "the settings under rule have no effect, since no connection of this circuit has a rule")
    return dataclasses.replace(circuit, connections={**circuit.connections, **plastic})


def _with_neurons(circuit: Circuit, values: Settings) -> Circuit:
    """The settings under `neuron` do the same for each `Population`."""
    if not values:
        return circuit
    new = build_neuron(values) if "_target_" in values else None
    fields = {
        name: build(PerNeuron, f"neuron.{name}", each) if isinstance(each, dict) else each
        for name, each in values.items()
    }
    changed = {
        name: dataclasses.replace(
            each, neuron=new or map_runs(each.neuron, lambda old: _changed("neuron", fields, old))
        )
        for name, each in circuit.populations.items()
        if isinstance(each, Population)
    }
    require(changed, "the settings under neuron have no effect, since this circuit has no Population")
    return dataclasses.replace(circuit, populations={**circuit.populations, **changed})
