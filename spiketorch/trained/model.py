"""A trained model, and the result of a training. Each leads to the other, by `Result.model` and `Model.tune`."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from spiketorch.cells import best_cell, sweep_summary
from spiketorch.checks import Index, InputError, Settings, checked, note, require
from spiketorch.decoding.activity import activity
from spiketorch.decoding.codec import Codec
from spiketorch.decoding.kinds import KINDS, spec_class
from spiketorch.decoding.outputs import Outputs, Responder
from spiketorch.decoding.stream import Stream
from spiketorch.decoding.task import DecodingTask
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.coding import Export
from spiketorch.model.constraint import ByLayer
from spiketorch.model.network import Network, engine_for
from spiketorch.statistics import Estimate, estimate_columns, final_scores, first_runs, measure_names, run_curves
from spiketorch.tasks.task import Evaluation, Task, count_real_runs
from spiketorch.trained import model_file
from spiketorch.trained.new_data import carried_settings, read_as_trained, reading_settings
from spiketorch.trained.recipe import Recipe
from spiketorch.trained.tuning import starting_networks, tuning_method, tuning_spec
from spiketorch.training import costs
from spiketorch.training.in_memory import Reached, train
from spiketorch.training.learner import Training
from spiketorch.training.trainer import Curves

Cell = int | Literal["all"] | None
_METHOD = "rule", "scaling", "hidden_rule", "optimizer", "regularizer", "patience"  # arguments of `fit`
_TRAINING = "train_noise", "test_noise", "record"  # likewise


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """Trained networks, with the codec of their data and the settings of their training.

    `Result.model`, `Run.model` and `Model.load` give one. It codes all new data as the training data was coded.

    In each method, `data` is a file or the objects that the task took, and `y` has the targets if they come apart. A
    file is read with the settings of the training, such as `label_column`. Further keywords replace those.
    """

    network: Network  # the bare networks, one for each run
    codec: Codec[Any, Any] = field(repr=False)  # this field and the next are internal
    recipe: Recipe = field(repr=False)
    curves: Curves = field(repr=False)  # the measures of the training, each [epochs, runs]

    def __post_init__(self) -> None:
        coding = self.codec.coding().select(range(self.network.runs))
        object.__setattr__(self, "network", replace(self.network, trained_with=coding))

    def __repr__(self) -> str:
        cells = f" in {len(self.cells)} cells" * (len(self.cells) > 1)
        sizes = "-".join(map(str, self.network.sizes))
        return f"Model({self.network.runs} runs{cells} of {sizes} neurons, for {self.codec.kind})"

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes, in the order of the outputs. A model of real values has none."""
        return self.codec.classes

    @property
    def cells(self) -> tuple[Settings, ...]:
        """The values of the swept settings in each cell. A model that is no sweep has one cell."""
        return self.recipe.cells

    def predict(
        self,
        data: Any,
        y: Any = None,
        *,
        cell: Cell = None,
        backend: str = "auto",
        device: str = "auto",
        **options: Any,
    ) -> Any:
        """Return the joint answer of the runs, with each run's own `scores`.

        That is a `Prediction` for trials or features, a `SequencePrediction`, or a `SignalPrediction`. In a sweep, the
        best cell answers, unless `cell` is the number of another, or "all".
        """
        model = self.answering(cell)
        responder = model.codec.responder(model.network, backend, device)
        found = model._read(data, y, options)
        return model.codec.decode(found, model._outputs(found, responder), responder.engine)

    def evaluate(
        self, data: Any, y: Any = None, *, backend: str = "auto", device: str = "auto", **options: Any
    ) -> dict[str, np.ndarray]:
        """Return each run's `accuracy` or `r2`, and its `loss`, over all of the data. Each is `[runs]`.

        Classes are matched by name. Some may be absent, but an unknown one is an error.
        """
        responder = self.codec.responder(self.network, backend, device)
        found = self._read(data, y, options)
        return self.codec.measure(found, self._outputs(found, responder))

    def tune(
        self,
        data: Any,
        y: Any = None,
        *,
        epochs: int | None = None,
        learning_rate: float | None = None,
        readout_only: bool = False,
        new_classes: bool = False,
        seed: int = 0,
        backend: str = "auto",
        device: str = "auto",
        dtype: str | torch.dtype | None = None,
        **options: Any,
    ) -> "Result":
        """Train a copy of these networks on new data, which is split into training, validation and test trials.

        The options are those of `fit` and of the task, such as `optimizer` or `test_fraction`. Each setting that is not
        given is that of the first training. `learning_rate` replaces only that of the optimiser.

        With `readout_only`, the hidden layers stay as they are. With `new_classes`, the outputs become the classes of
        the new data, and those that the model knows keep their weights.
        """
        of_method = {name: options.pop(name) for name in _METHOD if name in options}
        of_training = {name: options.pop(name) for name in _TRAINING if name in options}
        require(
            not readout_only or of_method.get("hidden_rule", of_method.get("scaling")) in (None, "frozen"),
            "readout_only freezes the hidden layers, so it takes no hidden_rule",
        )
        first = self.recipe.training(has_rule=of_method.get("rule") is not None)
        method = first.method.with_given(**of_method)
        if "patience" in of_method:  # here None is a choice too
            method = replace(method, patience=of_method["patience"])
        method = tuning_method(method, readout_only=readout_only, learning_rate=learning_rate)
        training = first._replace(epochs=first.epochs if epochs is None else epochs, method=method, **of_training)
        engine = select_engine(backend, device, dtype or self.network.weights[0].dtype)
        is_new = checked("new_classes", new_classes, bool)
        spec = tuning_spec(self.codec, self._task_settings, data, y, new_classes=is_new, options=options)
        task = spec.draw(self.network.runs, seed)
        assert isinstance(task, DecodingTask)
        return train_to_result(starting_networks(self.network, self.classes, task), task, training, engine)

    def stream(self, *, cell: Cell = None, backend: str = "auto") -> Stream:
        """Return an object whose `step(x)` takes one step of raw input, and returns each run's scores so far.

        At the end of a trial, they are the `scores` of `predict`. It runs on the CPU.
        """
        model = self.answering(cell)
        return KINDS[model.codec.kind].stream(model.network, model.codec, backend)

    def activity(
        self,
        data: Any,
        record: str | Sequence[str] = (),
        *,
        backend: str = "auto",
        device: str = "auto",
        **options: Any,
    ) -> dict[str, np.ndarray]:
        """Return what each layer does in each step, as arrays `[runs, trials, time, neurons]`.

        Their names are `input`, `layer_0/spikes` and so on. A layer that does not fire has `outputs`. Each state
        variable in `record` adds an array such as `layer_0/v`, for each layer whose neurons have it.
        """
        variables = checked("record", record, tuple[str, ...])
        engine = engine_for(self.network, backend, device)
        return activity(self.network, self.codec, self._read(data, None, options), variables, engine)

    def select(self, runs: int | Sequence[int]) -> "Model":
        """Return the model of some runs, given their places from 0."""
        given = np.asarray(runs)
        require(given.ndim <= 1 and (given.dtype.kind in "iu" or not given.size), f"runs={runs} must be whole numbers")
        chosen = given.ravel().tolist()
        return Model(
            network=self.network.select(chosen),
            codec=self.codec.select(chosen),
            recipe=self.recipe.select(chosen),
            curves={name: each[:, chosen] for name, each in self.curves.items()},
        )

    def best(self) -> "Model":
        """Return the runs of the sweep's cell that is best on validation data. Without a sweep, that is all runs."""
        cell = self.best_cell()
        require(
            cell is not None,
            "this sweep has no validation set, and test trials must not choose its best cell. Train it with "
            "task.validation_fraction=0.1, or choose its runs with select",
        )
        return self.answering(cell)

    def constrain(self, constraint: ByLayer = None, recurrent_constraint: ByLayer = None, *, seed: int = 0) -> "Model":
        """Return the model with the networks of `Network.constrain`. `tune` then trains within those constraints."""
        return replace(self, network=self.network.constrain(constraint, recurrent_constraint, seed=seed))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model to one file of data, which `Model.load` and the commands open."""
        place = Path(path).expanduser()
        require(overwrite or not place.exists(), f"{place} exists. Choose another file, or give overwrite=True")
        model_file.write(place, model_file.Content(self.network, self.codec, self.recipe, self.curves))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Open a file that `save` has written. It may come from anyone: no code that it names is imported."""
        return cls(**model_file.read(Path(path).expanduser())._asdict())

    # The methods from here on are internal.

    def answering_runs(self, cell: Cell) -> list[int]:
        """Return the runs that give the joint answer: those of `cell`, or by default those of the best cell."""
        if cell is None:
            cell = self.best_cell()
        if cell is None:
            note(
                f"no cell of this sweep was chosen, since it has no validation set. So all {len(self.cells)} cells "
                "answer together. Name one by cell=NUMBER, or say cell=all"
            )
        if cell is None or cell == "all":
            return list(range(self.network.runs))
        is_known = not isinstance(cell, str) and checked("cell", cell, Index) < len(self.cells)
        require(is_known, f"cell={cell} must be all, or a number from 0 to {len(self.cells) - 1}")
        return np.flatnonzero(self.recipe.cell_of_run == cell).tolist()

    def answering(self, cell: Cell) -> "Model":
        runs = self.answering_runs(cell)
        return self if len(runs) == self.network.runs else self.select(runs)

    def for_export(self, run: int) -> Export:
        """Return what the graph of one run needs beside its network."""
        return self.codec.for_export(run)

    def best_cell(self) -> int | None:
        """Return the number of the best cell, or None for a sweep without a validation set."""
        return 0 if len(self.cells) == 1 else best_cell(self.curves, self.recipe.cell_of_run)

    @property
    def _task_settings(self) -> Settings:
        return dict(self.recipe.settings.get("task", {}))

    def _read(self, data: Any, y: Any, options: Settings) -> Any:
        remembered = reading_settings(carried_settings(self._task_settings, spec_class(self.codec)))
        return read_as_trained(lambda own: self.codec.read(data, self.network, y, **own), data, remembered, options)

    def _outputs(self, data: Any, responder: Responder) -> Iterator[Outputs]:
        return map(responder.respond, self.codec.encode(data, self.network))


class _Resumable(NamedTuple):
    """The arguments of `train_to_result` that go on with a training."""

    network: Network  # as it was at the start
    task: Task
    training: Training
    engine: Engine
    reached: Reached


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """What `fit`, `decode` and `Model.tune` return: the trained networks, and their measures after each epoch."""

    network: Network  # trained, on the CPU. With a validation set, each run's best
    curves: Curves = field(repr=False)  # the measures of the loss and the task, each [epochs, runs, ...]
    backend: str
    device: str
    _summary_inputs: tuple[Task, Curves, Evaluation] | None = field(default=None, repr=False)  # with any controls
    _costs: Callable[[], Curves] | None = field(default=None, repr=False)
    _recipe: Recipe | None = field(default=None, repr=False)
    _resumable: _Resumable | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """The state of a training is left out, since it has no format that later releases could open."""
        return self.__dict__ | {"_resumable": None}

    def resume(self, epochs: int) -> "Result":
        """Go on training until `epochs` in all. The result has the same bits as one call with that many epochs.

        In contrast, another call of `fit` starts again with the first epoch's patterns and noise, and a new optimiser.
        """
        if self._resumable is None:
            raise InputError("a copied or pickled Result cannot resume. To go on later, use the command's run folders")
        network, task, training, engine, reached = self._resumable
        require(
            checked("epochs", epochs, Index) >= training.epochs,
            f"epochs={epochs} is fewer than the {training.epochs} of this result. It counts all epochs from the start",
        )
        require(
            training.method.shared_optimizer.schedule == "constant" or epochs == training.epochs or not reached.epoch,
            f"the schedule 'cosine' took the learning rate to 0 in {training.epochs} epochs, so this result cannot "
            "resume. Train anew with more epochs, or with Adam(schedule='constant')",
        )
        return train_to_result(network, task, training._replace(epochs=epochs), engine, reached)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The final measures and the task's analysis, as in the command's `summary.json`."""
        assert self._summary_inputs is not None
        task, curves, evaluation = self._summary_inputs
        shared, by_run = task.arrays(evaluation)
        found = task.analysis(curves | shared | by_run | {"measures": measure_names(curves)})
        if self._costs:
            found |= costs.analysis({name: each[: self.network.runs] for name, each in self._costs().items()})
        scores = final_scores(self.curves) | found.scores
        summary = estimate_columns({name: Estimate.of(each) for name, each in scores.items()}) | found.summary
        if self._recipe is None or len(self._recipe.cells) == 1:
            return summary
        return summary | sweep_summary(self.curves, scores, self._recipe.cells, self._recipe.cell_of_run)

    @cached_property
    def model(self) -> Model:
        """The trained networks with the codec of their data. Only a task of labelled data has one."""
        task = self._summary_inputs[0] if self._summary_inputs else None
        if not isinstance(task, DecodingTask):
            raise InputError(
                "a Model needs a task of labelled data, such as Decoding or Sequences. Here, use result.network"
            )
        runs = self.network.runs
        return Model(
            network=self.network,
            codec=task.codec.select(range(runs)),
            recipe=self._recipe or Recipe.of_task(task.settings, runs),
            curves=run_curves(self.curves),
        )


def train_to_result(
    network: Network, task: Task, training: Training, engine: Engine, reached: Reached | None = None
) -> Result:
    """Train a copy of the networks. The result leaves out any control runs, which only its summary needs."""
    trainer, curves = train(network, task, training, engine, reached)
    resumable = _Resumable(network, task, training, engine, Reached.of(trainer, curves))
    evaluation = trainer.evaluation(range(len(task.run_numbers)))
    runs = count_real_runs(task.run_numbers)
    trained = evaluation.network
    if trained.trained_with or task.coding():
        trained = replace(trained, trained_with=task.coding())
    if has_controls := runs < trained.runs:
        trained = trained.select(range(runs))
    return Result(
        network=trained,
        curves=first_runs(curves, runs) if has_controls else curves,
        backend=engine.backend,
        device=str(engine.device),
        _summary_inputs=(task, curves, evaluation),
        _costs=partial(costs.on_test_trials, evaluation.network, task, trainer.spikes_per_trial()),
        _recipe=Recipe.of_training(training, task, task.settings, trained) if isinstance(task, DecodingTask) else None,
        _resumable=resumable,
    )
