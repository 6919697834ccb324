"""A task is data: input spikes, a target for each class, a label for each pattern."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Bound, Count, NonNegative, Positive, checked, require
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.learning.losses import CrossEntropy, ErrorSums, Loss, TargetTrains
from spiketorch.memory import require_memory
from spiketorch.model.coding import Coding
from spiketorch.model.network import Network
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.model.simulation import as_spikes
from spiketorch.rng import Rng, Runs, run_numbers
from spiketorch.statistics import AVERAGED, LAST_EPOCHS, Arrays, Estimate, curve_shape, final_scores
from spiketorch.tasks.analysis import Analysis

Presentations = Annotated[int, Bound(lambda x: 1 <= x < 2**15, "from 1 to 32767")]
TAU_C = 10.0
CONTROL_SHIFT = 40  # the bits of a run's number from here on tell which control it belongs to, or are 0
TRIAL_SETTINGS = "runs, the layer sizes, the trial's length or the number of patterns"


class TaskShape(NamedTuple):
    """The size of a task, known before it is drawn."""

    patterns: int
    steps: int
    inputs: int
    classes: int
    outputs: int
    shared_inputs: bool = False
    presentations: int | None = None
    spikes: int | None = None  # in one run's inputs, if they are kept as a list
    window: int | None = None  # the steps that hold the data, if a tail follows
    tabular: bool = False  # whether the inputs encode a table of features
    step_targets: Literal["labels", "values"] | None = None  # if each step has a target
    sequences: bool = False  # whether the inputs are arrays over time, which may hold real numbers
    validates: bool = False  # whether it has a validation set
    counted: bool = False  # whether an input can be more than one spike in a step, or a real number
    has_sizes: bool = False  # whether each listed spike may have a real size

    def memory_estimate(self, runs: int) -> int:
        """Return the bytes that drawing the task for so many runs takes."""
        sets = 1 if self.shared_inputs else runs
        inputs = self.steps * self.patterns * self.inputs * 3 // 2 if self.spikes is None else 9 * self.spikes
        return sets * (inputs + 2 * self.steps * self.classes * self.outputs) + runs * (2000 + 24 * self.patterns)


class Evaluation(NamedTuple):
    """The last test of the trained networks, from which a task computes the arrays that it stores."""

    runs: range  # their places in the job
    distances: np.ndarray  # [runs, patterns, classes]
    network: Network
    engine: Engine


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """The trials that a batch of networks learns from.

    `inputs` and `targets` may have a first dimension of 1, if all runs share them. A kind of task adds to the results
    by extending `measures`, `arrays` and `analysis`. The fields are supported for users, and the methods are internal.
    """

    inputs: Tensor = field(repr=False)  # [runs, patterns, time, neurons], bool
    targets: Tensor = field(repr=False)  # [runs, classes, time, neurons], bool
    labels: Tensor = field(repr=False)  # [patterns]: each one's class
    runs: Runs = 1
    seed: int = 0
    dt: float = 1.0  # ms
    presentations: int | Tensor | None = None
    """An epoch: so many patterns drawn with replacement; counts `[epochs, runs, patterns]`; or each once."""
    held_out: Tensor | None = field(default=None, repr=False)  # [runs, patterns], bool: tested, never trained on
    validation: Tensor | None = field(default=None, repr=False)
    """Like `held_out`: further patterns that are never trained on. Each run keeps the epoch that is best on them."""
    tau_c: float = TAU_C  # of the van Rossum distance, ms
    tolerance: float | None = None  # ms; if given, the curve `matched` is recorded
    rate_scale: float | Tensor = field(default=1.0, repr=False)  # multiplies the learning rate; one, or [runs]
    _events: Events | None = field(default=None, repr=False)  # in place of `inputs`, which then appear on demand

    @classmethod
    def of_events(cls, events: Events, **fields: Any) -> Self:
        """Make a task that keeps its inputs as a list of spikes."""
        fields |= {"inputs": None, "_events": events}
        return cls(**fields)

    def __post_init__(self) -> None:
        given = vars(self).pop("inputs")
        if not self._events or (given is not None and given is not vars(self._events).get("grid")):
            vars(self).update(inputs=as_spikes("inputs", given, "runs, patterns, time, neurons").cpu(), _events=None)
        sets, patterns, steps, _ = (self._events or self.inputs).shape
        targets = as_spikes("targets", self.targets, "runs, classes, time, neurons").cpu()
        labels = torch.as_tensor(self.labels).cpu()
        runs = len(rng_of(self))
        for name, count in (("inputs", sets), ("targets", len(targets))):
            require(count in (1, runs), f"{name} are for {count} runs, but runs={self.runs}")
        require(steps == targets.shape[2], f"inputs have {steps} time steps, but targets have {targets.shape[2]}")
        rate_scale = torch.as_tensor(self.rate_scale, dtype=torch.float64)
        require(
            rate_scale.shape in ((), (runs,)) and rate_scale.isfinite().all(),
            "rate_scale must be one finite number, or one for each run",
        )
        vars(self).update(
            targets=targets,
            labels=_checked_labels(labels, patterns, targets.shape[1]),
            dt=checked("dt", self.dt, Positive),
            tau_c=checked("tau_c", self.tau_c, Positive),
            tolerance=checked("tolerance", self.tolerance, NonNegative | None),
            held_out=_checked_split("held_out", self.held_out, runs, patterns),
            validation=_checked_split("validation", self.validation, runs, patterns),
            presentations=_checked_presentations(self.presentations, runs, patterns),
        )
        self._require_separate_sets()

    def require_valid(self) -> None:
        """Check the values again, since a user may have changed a tensor in place. The kernels rely on them."""
        shape = self.shape()
        runs = len(self.run_numbers)
        _checked_labels(self.labels, shape.patterns, shape.classes)
        for name in ("held_out", "validation"):
            _checked_split(name, getattr(self, name), runs, shape.patterns)
        _checked_presentations(self.presentations, runs, shape.patterns)
        self._require_separate_sets()

    def _require_separate_sets(self) -> None:
        if self.validation is not None:
            is_apart = self.held_out is not None and not (self.validation & self.held_out).any()
            require(
                is_apart and self.trained_patterns().any(1).all(),
                "validation needs held_out, must share no pattern with it, and must leave some to train on",
            )
        if isinstance(self.presentations, Tensor):
            untrained = self.presentations.numpy() * ~self.trained_patterns()
            require(not untrained.any(), "presentations show held-out patterns")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor:
            if name != "inputs":
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return self._events.grid

    @property
    def events(self) -> Events | None:
        """The inputs as a list of spikes, if the task keeps them so."""
        return self._events

    @property
    def steps(self) -> int:
        return self.targets.shape[2]

    @property
    def classes(self) -> int:
        return self.targets.shape[1]

    def shape(self) -> TaskShape:
        events = self._events
        sets, patterns, steps, inputs = (events or self.inputs).shape
        return TaskShape(
            patterns=patterns,
            steps=steps,
            inputs=inputs,
            classes=self.classes,
            outputs=self.targets.shape[3],
            shared_inputs=sets == 1,
            presentations=self.presentations if isinstance(self.presentations, int) else None,
            spikes=len(events.codes) // sets if events else None,
            validates=self.validation is not None,
            counted=bool(events and events.counted),
            has_sizes=bool(events and events.sizes is not None),
        )

    def trained_patterns(self) -> np.ndarray:
        """Return the mask `[runs, patterns]` of the patterns that are trained on."""
        trained = np.ones((len(self.run_numbers), len(self.labels)), bool)
        for mask in (self.held_out, self.validation):
            trained &= True if mask is None else ~mask.numpy()
        return trained

    def tested_patterns(self) -> np.ndarray:
        """Return the mask of the patterns that are tested: the held-out ones, or all if none are."""
        return self.trained_patterns() if self.held_out is None else self.held_out.numpy()

    def trial_lengths(self) -> np.ndarray | None:
        """Return the steps of each pattern, if the task states them."""
        return None

    def tested_steps(self) -> np.ndarray:
        """Return the mean number of steps in each run's test trials, `[runs]`."""
        tested = self.tested_patterns()
        lengths = self.trial_lengths()
        return np.full(len(tested), self.steps) if lengths is None else (tested * lengths).sum(1) / tested.sum(1)

    def coding(self) -> Coding | None:
        """Return the meaning of the inputs and the outputs, if they stand for a user's data."""
        return None

    def loss(self, readout: ReadoutPopulation | None) -> Loss:
        """Return the loss for a readout, or for None that of output neurons which fire."""
        if readout is None:
            return TargetTrains(
                trains=self.targets,
                dt=self.dt,
                tau_c=self.tau_c,
                has_tolerance=self.tolerance is not None,
                has_split=self.held_out is not None,
            )
        require(
            readout.mode != "steps",
            "network.readout_mode=steps needs a target for each step, but this task has a label for each trial. "
            "Set it to mean or max",
        )
        require(self.classes > 1, "a class readout needs a task with two classes or more")
        return CrossEntropy(self.classes)

    def example_patterns(self) -> list[int]:
        """Choose up to four patterns for a figure, of different classes if possible."""
        labels = self.labels.tolist()
        firsts = [labels.index(label) for label in dict.fromkeys(labels)]
        return sorted(list(dict.fromkeys([*firsts, *range(len(labels))]))[:4])

    def example_names(self, patterns: list[int]) -> list[str]:
        return [f"Pattern {each}" for each in patterns]

    def example_targets(self, run: int, patterns: list[int]) -> Tensor:
        """Return the targets `[patterns, time, outputs]` of some patterns, for a figure."""
        return self.targets[run % len(self.targets)][self.labels[patterns]]

    def has_trains(self) -> bool:
        """Whether `targets` holds spike trains that output neurons can learn."""
        return True

    @property
    def run_numbers(self) -> np.ndarray:
        """The number of each run, on which its random numbers depend."""
        return run_numbers(self.runs)

    def labels_by_run(self) -> Tensor:
        """Return the labels `[runs, patterns]`. A control run may have others than `labels`."""
        return self.labels.expand(len(rng_of(self)), -1)

    def class_weights(self) -> np.ndarray:
        """Return the weight of each class's trials in the learning, `[runs, classes]`."""
        return np.ones((len(self.run_numbers), self.classes))

    def weights_validation(self) -> bool:
        """Whether the `class_weights` also count in the choice of the best epoch."""
        return False

    def input_scales(self) -> np.ndarray:
        """Return the scale of each input's weights, `[runs|1, inputs]`, for normal initial values and the optimiser."""
        return np.ones((1, self.shape().inputs))

    def measures(self, trained: ErrorSums, tested: ErrorSums) -> dict[str, np.ndarray]:
        """Return curves that follow those of the loss. `tested` covers the held-out patterns, or all if none are."""
        return {}

    def file_only_measures(self, loss: Loss) -> tuple[str, ...]:
        """Name the measures that `results.npz` and `summary.json` keep, but no table, figure or TensorBoard shows.

        With held-out patterns there is a test accuracy, which says the same as a count of wrong patterns.
        """
        return () if self.held_out is None else loss.error_counts

    def arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the arrays to store: those that all runs share, and those with a part for each run."""
        shared = {"labels": self.labels.numpy(), "dt": self.dt, "tau_c": self.tau_c}
        return shared, {"targets": self.targets.expand(len(evaluation.runs), -1, -1, -1).numpy()}

    def figure_arrays(self, evaluation: Evaluation) -> dict[str, Any]:
        """Return further shared arrays, which only the figures of a run folder need."""
        return {}

    def analysis(self, arrays: Arrays) -> Analysis:
        """Analyse the results, given the curves and the stored arrays of all the job's runs."""
        epochs, runs = curve_shape(arrays)
        if not epochs:
            return Analysis()
        scores = {name: Estimate.of(each) for name, each in final_scores(arrays).items()}
        averaged = [f"{AVERAGED[name]} {score}" for name, score in scores.items() if name in AVERAGED]
        final = [f"{name} {score}" for name, score in scores.items() if name not in AVERAGED]
        lines = [f"Last {min(epochs, LAST_EPOCHS)} epochs: {', '.join(averaged)}"]
        if final:
            lines.append(f"Final networks: {', '.join(final)}")
        lines.append(f"At the end, {(arrays['le'][-1] == 0).sum()} of {runs} networks have LE 0.")
        return Analysis(lines=tuple(lines))


class TaskSpec:
    """The settings of a kind of task. Each subclass is a frozen dataclass, and draws a `Task`."""

    def draw(self, runs: Runs = 100, seed: int = 0) -> Task:
        raise NotImplementedError

    def shape(self) -> TaskShape:
        """Return the size of the task without drawing it."""
        raise NotImplementedError

    def time_step(self) -> float:
        """Return the time step in ms."""
        return vars(self)["dt"]

    def _rng(self, runs: Runs, seed: int) -> Rng:
        """Return the runs' random number generator, after checking that their trials fit in memory."""
        count = np.size(runs) if np.ndim(runs) else checked("runs", runs, Count)
        require_memory(f"the trials of runs={count}", {TRIAL_SETTINGS: self.shape().memory_estimate(count)})
        return Rng.of(seed, runs)

    def control_runs(self, runs: int) -> np.ndarray:
        """Return the numbers of the control runs, which are trained beside `runs` real ones for the analysis only."""
        return np.empty(0, np.int64)

    def files(self) -> list[str]:
        """Return the paths of the files that the task reads. A resume checks that they have not changed."""
        return []

    def description(self) -> list[str]:
        """Return lines that describe the data that the task has read. The command prints them."""
        return []

    def compare_series(self, setting: str, parts: Iterable[Arrays]) -> Analysis:
        """Return what the task adds to the analysis of a series over `setting`, given the results of each part."""
        return Analysis()


def _within(values: Tensor, end: int) -> bool:
    return not values.is_floating_point() and bool(((values.long() >= 0) & (values.long() < end)).all())


def _checked_labels(labels: Tensor, patterns: int, classes: int) -> Tensor:
    require(
        labels.shape == (patterns,) and _within(labels, classes),
        f"labels must be {patterns} whole numbers from 0 to {classes - 1}, one for each pattern",
    )
    return labels.long()


def _checked_split(name: str, held_out: Tensor | None, runs: int, patterns: int) -> Tensor | None:
    if held_out is None:
        return None
    mask = torch.as_tensor(held_out).bool().cpu().contiguous()
    require(
        mask.shape == (runs, patterns) and (mask.any(1) & ~mask.all(1)).all(),
        f"{name} must be [{runs} runs, {patterns} patterns], with some but not all true in each run",
    )
    return mask


def _checked_presentations(value: int | Tensor | None, runs: int, patterns: int) -> int | Tensor | None:
    if value is None or np.ndim(value) == 0:
        return checked("presentations", value, Presentations | None)
    counts = torch.as_tensor(value).cpu()
    require(
        counts.shape[1:] == (runs, patterns) and _within(counts, 2**15),
        f"presentations must be counts [epochs, {runs} runs, {patterns} patterns]",
    )
    return counts


def example_trials(task: Task, run: int) -> tuple[list[int], Tensor, Tensor]:
    """Return a few patterns for a figure, with one run's inputs and targets."""
    patterns = task.example_patterns()
    targets = task.example_targets(run, patterns)
    if task.events:
        return patterns, task.events.select(np.array([patterns]), np.array([run])).counts()[0], targets
    return patterns, task.inputs[run % len(task.inputs), patterns].float(), targets


def rng_of(task: Task) -> Rng:
    return Rng.of(task.seed, task.runs)


def count_real_runs(numbers: np.ndarray) -> int:
    """Count the runs that are not controls. They come before the controls."""
    return int((numbers >> CONTROL_SHIFT == 0).sum())


def starting_runs(numbers: np.ndarray) -> list[int]:
    """Return the network of a trained model that each run starts from. A control starts from that of its real run."""
    return (numbers % 2**CONTROL_SHIFT).tolist()
