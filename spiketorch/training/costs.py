"""The cost of trained networks on their test trials."""

from collections.abc import Sequence

import numpy as np

from spiketorch.model.cost import COSTS, cost_of_activity
from spiketorch.model.network import Network
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import Task


def on_test_trials(network: Network, task: Task, spikes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Return each of `COSTS` as `[runs]`, given each layer's mean `spikes` in a test trial. Input noise is left out."""
    tested = task.tested_patterns()
    if task.events:
        inputs = task.events.active_steps(tested)
    else:
        inputs = (np.count_nonzero(task.inputs.numpy(), 2) * tested[..., None]).sum(1)
    return cost_of_activity(network, [inputs / tested.sum(1, keepdims=True), *spikes])


def analysis(arrays: Arrays) -> Analysis:
    parameters, spikes, operations = (arrays[name].mean() for name in COSTS)
    line = (
        f"Cost: {parameters:,.0f} parameters; {spikes:,.0f} spikes and {operations:,.0f} synaptic operations a trial."
    )
    return Analysis(scores={name: arrays[name] for name in COSTS}, lines=(line,))
