"""The setting `start`, by which a training goes on from a trained model, with its networks and its codec."""

from dataclasses import dataclass
from pathlib import Path

from spiketorch.checks import InputError, Settings, require
from spiketorch.decoding.kinds import SPECS, spec_class
from spiketorch.decoding.task import DecodingSpec, DecodingTask
from spiketorch.model.network import Network
from spiketorch.store.loading import load_model
from spiketorch.store.run_folder import RESULTS
from spiketorch.tasks.task import Task, TaskSpec
from spiketorch.trained.model import Model
from spiketorch.trained.tuning import starting_networks, tuning_settings

OF_THE_NETWORKS = "network", "neuron"  # the groups of settings that a model replaces


@dataclass(frozen=True)
class Start:
    """Run k starts from the model's network k. Of a sweep, the model has only the best cell."""

    model: Model
    file: Path  # that holds the networks

    @classmethod
    def load(cls, path: str) -> "Start":
        place = Path(path).expanduser()
        try:
            return cls(load_model(place).best(), place if place.is_file() else place / RESULTS)
        except InputError as error:
            raise InputError(f"start={path} cannot be used: {error}") from error

    def settings(self, has_path: bool) -> Settings:
        """Return the settings of the model's training, for new data. That has a `task.path`, or it is generated."""
        network = self.model.network
        settings = self.model.recipe.of_cell(0)
        task = settings.get("task", {})
        spec = spec_class(self.model.codec)
        if not has_path:
            spec = SPECS.get(task.get("name", ""), spec)
        own = {"name": spec.task_name} | tuning_settings(task, spec)
        noise = {side: each for side, each in settings.get("noise", {}).items() if side in ("train", "test")}
        dtype = str(network.weights[0].dtype).removeprefix("torch.")
        return settings | {"task": own, "noise": noise, "runs": network.runs, "dtype": dtype}

    def spec(self, given: TaskSpec, new_classes: bool) -> TaskSpec:
        """Return a spec that codes the `given` one's data as the model does."""
        wanted = spec_class(self.model.codec).task_name
        require(isinstance(given, DecodingSpec), f"start needs labelled data. Set task={wanted}")
        assert isinstance(given, DecodingSpec)
        return given.with_codec(self.model.codec, self.model.recipe.settings.get("task", {}), new_classes)

    def networks(self, task: Task) -> Network:
        assert isinstance(task, DecodingTask)
        return starting_networks(self.model.network, self.model.classes, task)
