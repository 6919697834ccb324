"""Turns nested settings into validated objects."""

import dataclasses
import inspect
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from spiketorch.checks import (
    Count,
    Index,
    InputError,
    NonNegative,
    Settings,
    T,
    build,
    checked,
    note,
    require,
    validate,
    whole_steps,
)
from spiketorch.decoding.auto_settings import fill_auto_settings
from spiketorch.decoding.kinds import SPECS
from spiketorch.decoding.trials.time_scales import FITTED, fitted_neurons
from spiketorch.jobs import constraint_settings
from spiketorch.jobs.neuron_settings import build_neuron, without_unused_reference
from spiketorch.jobs.start import OF_THE_NETWORKS, Start
from spiketorch.jobs.sweeps import sweep_of
from spiketorch.kernels.selection import BackendName, DtypeName
from spiketorch.learning import rules
from spiketorch.learning.losses import LOSSES
from spiketorch.learning.method import Method
from spiketorch.learning.optimizers import OPTIMIZERS, Adam, Optimizer
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.chain import Chain
from spiketorch.model.network import Network, chain_of
from spiketorch.model.neuron import LIF, is_lif, is_plain_lif
from spiketorch.tasks.logic import Logic
from spiketorch.tasks.mapping import Mapping
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task, TaskSpec
from spiketorch.tracing.neuron import Neuron
from spiketorch.training.architecture import Architecture, outline

TASKS: dict[str, type[TaskSpec]] = {"logic": Logic, "mapping": Mapping, **SPECS}
LAYER_SIZES = ("bank_size", "outputs")  # fields of a task that are set under `network`; null is the task's default
_SWEEP_GROUPS = ("rule", "neuron", "scaling", "surrogate", "regularizer", "optimizer")


@dataclass(frozen=True, kw_only=True)
class BatchSettings:
    """The settings that the commands `train` and `reproduce` share."""

    runs: Count = 100  # the number of networks
    epochs: Index = 2000  # the number of epochs. With 0, the initial state is written
    seed: Index = 0  # the number from which all random numbers are derived
    backend: BackendName = "auto"  # auto takes the fastest one for the device
    device: str = "auto"  # auto, cpu, cuda or cuda:N
    dtype: DtypeName = "float32"  # the precision of the weights and of the neurons' states
    threads: Count | None = None  # the CPU threads. None: those of torch, divided between the ranks

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True, kw_only=True)
class RunSettings(BatchSettings):
    """The settings of `train` that belong to no group."""

    out: str = ""  # the run folder. Empty: outputs/DATE/TIME
    resume: bool = False  # whether to go on with the run in that folder
    checkpoint_seconds: NonNegative = 60.0  # the time from one checkpoint to the next
    record: tuple[Index, ...] = ()  # runs whose output spikes are kept for each epoch
    hidden_rule: Literal["scaling", "surrogate", "frozen"] = "scaling"  # how hidden layers change
    patience: Count | None = None  # a run stops after so many epochs without a better validation score
    start: str | None = None  # a run folder or a saved model, whose networks learn on
    new_classes: bool = False  # whether the outputs of those networks become the classes of the new data


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    train: Noise = dataclasses.field(default_factory=Noise)
    test: Noise = dataclasses.field(default_factory=Noise)
    probe_jitter: tuple[NonNegative, ...] = ()  # ms: the trained networks are tested with each of these jitters
    probe_repeats: Count = 25  # the number of tests at each jitter

    def __post_init__(self) -> None:
        validate(self, "noise")


class Cell(NamedTuple):
    """One combination of the values of a sweep. A job without a sweep has one cell."""

    values: tuple[float, ...]  # of the swept settings
    rule: rules.Rule | None
    neuron: Neuron
    scaling: Scaling
    surrogate: Surrogate
    regularizer: Regularizer
    optimizer: Optimizer
    bits: int | None  # of the constraints, if they are swept


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Everything that one batch needs. It has `run.runs` networks for each cell, and then the task's control runs.

    Network k is run `k % run.runs` of cell `k // run.runs`.
    """

    settings: Settings
    run: RunSettings
    task: TaskSpec
    networks_from: Architecture | Start  # they are drawn, or taken from a model
    noise: NoiseSettings
    swept: tuple[str, ...]
    cells: tuple[Cell, ...]
    fitted_tau: bool  # whether each run fits its neuron's time constant to its training trials

    @property
    def real_runs(self) -> int:
        """The number of networks that are reported, which leaves out the control runs."""
        return self.run.runs * len(self.cells)

    @property
    def networks(self) -> int:
        return self.real_runs + len(self.task.control_runs(self.run.runs))

    @property
    def files(self) -> list[Any]:
        """The files that the job reads. A resume checks that they have not changed."""
        start = self.networks_from
        return [*self.task.files(), *([start.file] if isinstance(start, Start) else [])]

    def outline(self) -> Chain:
        """Return the layers of one network, without drawing it."""
        if isinstance(self.networks_from, Start):
            return chain_of(self.networks_from.model.network.select([0]))
        neurons = [cell.neuron for cell in self.cells]
        architecture = constraint_settings.with_bits(self.networks_from, [self.cells[0].bits])
        return outline(architecture, self.task.shape(), neurons, self.task.time_step())

    def draw_networks(self, task: Task, cells: Sequence[Cell]) -> Network:
        """Return the networks with which the task's runs begin. Each run has one of the `cells`."""
        if isinstance(self.networks_from, Start):
            return self.networks_from.networks(task)
        neurons: list[Any] = [cell.neuron for cell in cells]
        architecture = constraint_settings.with_bits(self.networks_from, [cell.bits for cell in cells])
        return architecture.draw(task, fitted_neurons(task, neurons) if self.fitted_tau else neurons)

    def run_numbers(self, networks: range) -> np.ndarray:
        real = np.arange(self.real_runs) % self.run.runs
        return np.concatenate([real, self.task.control_runs(self.run.runs)])[networks.start : networks.stop]

    def cells_of(self, networks: range) -> list[Cell]:
        return [self.cells[network // self.run.runs % len(self.cells)] for network in networks]

    def method(self, cells: Sequence[Cell]) -> Method:
        kind = self.run.hidden_rule
        return Method(
            rule=None if cells[0].rule is None else [cell.rule for cell in cells if cell.rule is not None],
            hidden=kind if kind == "frozen" else [getattr(cell, kind) for cell in cells],
            optimizer=[cell.optimizer for cell in cells],
            regularizer=[cell.regularizer for cell in cells],
            patience=self.run.patience,
        )


def section(settings: Settings, name: str) -> Settings:
    """Return a copy of one group of settings."""
    values = settings.get(name.rpartition(".")[2], {})
    require(isinstance(values, dict), f"{name}={values} must be a group of settings")
    return dict(values)


def make_plan(given: Settings) -> Plan:
    """Validate the settings, and fill in those that are `auto`."""
    sizes = {name: value for name in LAYER_SIZES if (value := section(given, "network").get(name)) is not None}
    task = _task(section(given, "task"), sizes)
    start = _start(given)
    if start:
        task = start.spec(task, checked("new_classes", given.get("new_classes", False), bool))
    settings = fill_auto_settings(without_unused_reference(given), task.shape, task.time_step)
    if start:
        settings = {name: value for name, value in settings.items() if name not in OF_THE_NETWORKS}
    groups = {name: section(settings, name) for name in ("task", "network", "noise", *_SWEEP_GROUPS)}
    run = build(RunSettings, "", {name: value for name, value in settings.items() if name not in (*groups, "presets")})
    network = {name: value for name, value in groups["network"].items() if name not in LAYER_SIZES}
    noise = groups["noise"]
    if not start:
        settings["network"] = network | {name: getattr(task, name, None) for name in LAYER_SIZES}
    if fitted := groups["neuron"].get("tau") == FITTED:
        groups["neuron"]["tau"] = task.shape().steps * task.time_step()
    for name in ("train", "test"):
        noise[name] = _noise(f"noise.{name}", section(noise, f"noise.{name}"))
    swept, cells = _sweep_cells(groups)
    require(not fitted or is_lif(cells[0].neuron), f"neuron.tau={FITTED} needs neuron=lif")
    plan = Plan(
        settings=settings,
        run=dataclasses.replace(run, record=tuple(sorted(set(run.record)))),
        task=task,
        networks_from=start or _architecture(network, cells, task.time_step()),
        noise=build(NoiseSettings, "noise", noise),
        swept=swept,
        cells=cells,
        fitted_tau=fitted,
    )
    if start:
        runs = start.model.network.runs
        require(run.runs <= runs, f"runs={run.runs} is more than the {runs} networks of start={run.start}")
    require(
        max(run.record, default=0) < plan.real_runs, f"record={list(run.record)} must be below runs={plan.real_runs}"
    )
    _require_effect(plan)
    return plan


def _start(settings: Settings) -> Start | None:
    path = checked("start", settings.get("start"), str | None)
    require(path or not settings.get("new_classes"), "new_classes needs a model to start from. Set start")
    return Start.load(path) if path else None


def _architecture(values: Settings, cells: Sequence[Cell], dt: float) -> Architecture:
    require(
        values.get("hidden", True) or not values.get("readout_gain") or is_plain_lif(cells[0].neuron),
        "this neuron would have no effect: there is no hidden layer, and a class readout is a plain LIF that never "
        "fires. Use +experiment=classify_deep, or set network.hidden",
    )
    given = values.get("neurons") or []
    reference = values.get("reference_lif")
    neurons = [
        each and build_neuron(each, "network.neurons") for each in (given if isinstance(given, list) else [given])
    ]
    lif = None if reference is None else build(LIF, "network.reference_lif", section(values, "network.reference_lif"))
    objects = {"neurons": neurons, "reference_lif": lif} | constraint_settings.built_constraints(values)
    architecture = build(Architecture, "network", values | objects)
    whole_steps("network.delay_step", architecture.delay_step, dt)
    for cell in cells:
        cell.neuron._require_dt(dt)
    return architecture


def _require_effect(plan: Plan) -> None:
    """Refuse, or point out, a setting that would change nothing."""
    kind = plan.run.hidden_rule
    cells = plan.cells
    for name, default in (("scaling", Scaling()), ("surrogate", Surrogate())):
        require(
            name == kind or not any(each.startswith(f"{name}.") for each in plan.swept),
            f"a sweep of {name} has no effect with hidden_rule={kind}. Set hidden_rule={name}",
        )
        if name != kind and getattr(cells[0], name) != default:
            note(f"the settings under {name} have no effect with hidden_rule={kind}")
    require(
        "rule.learning_rate" not in plan.swept or not isinstance(cells[0].optimizer, Adam),
        "Adam undoes the scale that rule.learning_rate gives the window. Sweep optimizer.learning_rate instead",
    )
    require(
        not plan.swept or plan.networks == plan.real_runs,
        f"task.shuffles cannot be combined with a sweep of {', '.join(plan.swept)}",
    )
    loss = plan.settings["rule"].get("_target_") if cells[0].rule is None else None
    shape = plan.task.shape()
    require(
        loss in (None, needed := LOSSES[shape.step_targets == "values"]),
        f"rule={loss} does not fit the task's targets. Set rule={needed}",
    )
    require(
        not (shape.step_targets and plan.noise.probe_jitter),
        "noise.probe_jitter needs a task with a label for each trial",
    )
    require(
        "optimizer.delay_rate" not in plan.swept or any(layer.transforms for layer in plan.outline().layers),
        "a sweep of optimizer.delay_rate has no effect without network.learn_delays=true",
    )
    plan.method(cells)


def _class_named(kinds: dict[str, type[T]], group: str, name: Any) -> type[T]:
    require(isinstance(name, str) and name in kinds, f"{group}.name={name} must be one of {', '.join(kinds)}")
    return kinds[name]


def _task(values: Settings, sizes: Settings) -> TaskSpec:
    name = values.pop("name", "logic")
    kind = _class_named(TASKS, "task", name)
    for size in LAYER_SIZES:
        require(size not in values, f"task.{size} is set as network.{size}")
        checked(f"network.{size}", sizes.get(size), Count | None)
        require(size not in sizes or hasattr(kind, size), f"network.{size} does not apply to task={name}")
    return build(kind, "task", values | sizes)


def _noise(name: str, values: Settings) -> Noise:
    try:
        return build(Noise, "noise", values)
    except InputError as error:
        raise InputError(str(error).replace("noise", name, 1)) from error


def _sweep_cells(groups: dict[str, Settings]) -> tuple[tuple[str, ...], tuple[Cell, ...]]:
    of_network = {constraint_settings.GROUP: constraint_settings.swept_bits(groups["network"])}
    swept, combinations = sweep_of({name: groups[name] for name in _SWEEP_GROUPS} | of_network)
    cells = []
    for values, own in combinations:
        kinds: dict[str, type] = {"scaling": Scaling, "surrogate": Surrogate, "regularizer": Regularizer}
        kinds["optimizer"] = _class_named(OPTIMIZERS, "optimizer", own["optimizer"].pop("name", "sum"))
        groups_built: Settings = {name: build(kind, name, own[name]) for name, kind in kinds.items()}
        bits = own[constraint_settings.GROUP].get("bits")
        cells.append(Cell(values, _rule(own["rule"]), build_neuron(own["neuron"]), bits=bits, **groups_built))
    return swept, tuple(cells)


def _rule(values: Settings) -> rules.Rule | None:
    """Build the learning rule. Whatever `_target_` names, it is called only if it is a class with a `window`."""
    target = values.pop("_target_", "spiketorch.ReSuMe")
    if target in LOSSES:
        require(not values, f"rule={target} has no setting {', '.join(values)}")
        return None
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
