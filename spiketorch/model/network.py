"""A batch of feed-forward networks, and its simulation step by step or trial by trial."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.checks import Positive, checked, require, whole_steps
from spiketorch.kernels.equations import delay_lines, lif_step
from spiketorch.kernels.local.protocol import Layer
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.neuron import LIF, discretize
from spiketorch.model.readout import readout_curve
from spiketorch.per_run import PerRun, tabulate


class LayerState(NamedTuple):
    """The state of one layer between two steps. Its tensors start with the dimensions `[runs, patterns]`."""

    above_rest: Tensor  # [..., post], mV
    current: Tensor  # [..., post], mV
    buffer: Tensor  # [..., longest delay in steps, post]: row i arrives i + 1 steps from now
    rest: Tensor  # [runs, 1, 1], mV

    @property
    def voltage(self) -> Tensor:
        """The membrane potential in mV, `[runs, patterns, post]`."""
        return self.above_rest + self.rest


@dataclass(frozen=True, eq=False)
class Network:
    """A batch of feed-forward networks, one for each run.

    `weights[layer][run, pre, post, k]` is in mV, and has a delay of `(k + 1) * delay_step` ms.
    """

    weights: Sequence[Tensor] = field(repr=False)
    _: KW_ONLY
    neuron: PerRun[LIF] = field(default_factory=LIF)
    dt: float = 1.0  # ms
    delay_step: float = 1.0  # ms
    weight_limit: float = 2.0  # mV: training clips weights to plus or minus this
    readout_gain: float | None = None
    """If given, the last layer is a class readout, whose neurons never fire. See `readout_curve`."""
    readout_time: float | None = None  # ms: the readout takes the voltage at this time instead, even after the trial

    def __post_init__(self) -> None:
        for name in ("dt", "delay_step", "weight_limit"):
            object.__setattr__(self, name, checked(name, getattr(self, name), Positive))
        for name in ("readout_gain", "readout_time"):
            object.__setattr__(self, name, checked(name, getattr(self, name), Positive | None))
        require(self.readout_gain or not self.readout_time, "network.readout_time needs network.readout_gain")
        whole_steps("network.readout_time", self.readout_time or 0, self.dt)
        object.__setattr__(self, "weights", tuple(torch.as_tensor(layer) for layer in self.weights))
        require(self.weights, "a network needs at least one layer of weights")
        for index, layer in enumerate(self.weights):
            require(
                layer.ndim == 4 and layer.numel() and layer.dtype in (torch.float32, torch.float64),
                f"weights[{index}] must be float32 or float64 [runs, pre, post, delay], "
                f"not {layer.dtype} {list(layer.shape)}",
            )
            require(layer.isfinite().all(), f"weights[{index}] holds NaN or infinity")
        for index, (lower, upper) in enumerate(pairwise(self.weights)):
            require(
                upper.shape[:2] == (lower.shape[0], lower.shape[2]),
                f"weights[{index + 1}] {list(upper.shape)} does not follow on weights[{index}] {list(lower.shape)}",
            )
        spacing_of(self)
        membranes_of(self)

    @property
    def runs(self) -> int:
        return len(self.weights[0])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of neurons in each layer, from the inputs to the outputs."""
        return (self.weights[0].shape[1], *(layer.shape[2] for layer in self.weights))

    def select(self, runs: Sequence[int]) -> "Network":
        """Return the networks of some runs."""
        require(
            len(runs) and all(0 <= run < self.runs for run in runs), f"runs={runs} must be from 0 to {self.runs - 1}"
        )
        neuron = [self.neuron[run] for run in runs] if isinstance(self.neuron, Sequence) else self.neuron
        return replace(self, weights=[layer[list(runs)] for layer in self.weights], neuron=neuron)

    def simulate(self, inputs: Tensor, *, backend: str = "auto", device: str = "auto") -> list[Tensor]:
        """Simulate whole trials from rest, and return each layer's spikes `[runs, patterns, time, neurons]`.

        `inputs` has the same dimensions. Its first dimension may be 1, to show all runs the same patterns.
        """
        inputs = _checked_inputs(self, inputs, "runs, patterns, time, neurons")
        engine = engine_for(self, backend, device)
        simulation = Simulation(self, engine, stored_weights(self, engine), inputs)
        simulation.run()
        *hidden, output = simulation.spikes()
        return [*hidden, torch.zeros_like(output) if self.readout_gain else output]

    def step(self, inputs: Tensor, state: Sequence[LayerState] | None = None) -> tuple[list[Tensor], list[LayerState]]:
        """Advance by `dt`, given this step's input spikes `[runs, patterns, neurons]`.

        Returns each layer's spikes and its new state. `state=None` is rest; a given state is not changed.
        """
        source = _checked_inputs(self, inputs, "runs, patterns, neurons").to(self.weights[0].device)
        membrane, spacing = membranes_of(self).to(self.weights[0]).T[..., None, None].unbind(), spacing_of(self)
        spikes, states = [], []
        for weights, layer in zip(self.weights, state or self._at_rest(source.shape[1]), strict=True):
            if self.readout_gain and weights is self.weights[-1]:
                membrane = (membrane[0], membrane[1] * torch.inf, *membrane[2:])
            peak, above_rest, current = lif_step(layer.above_rest, layer.current, layer.buffer[:, :, 0], membrane)
            assert current is not None
            buffer = torch.nn.functional.pad(layer.buffer[:, :, 1:], (0, 0, 0, 1))
            buffer[:, :, spacing - 1 :: spacing] += delay_lines(source, weights).permute(0, 3, 1, 2)
            states.append(LayerState(above_rest, current, buffer, layer.rest))
            spikes.append(source := peak > membrane[1])
        return spikes, states

    def _at_rest(self, patterns: int) -> list[LayerState]:
        rest = tabulate("neuron", self.neuron, self.runs, lambda neuron: [[neuron.rest]]).to(self.weights[0])
        states = []
        for weights in self.weights:
            runs, _, post, delays = weights.shape
            buffer = weights.new_zeros(runs, patterns, delays * spacing_of(self), post)
            states.append(LayerState(buffer[:, :, 0], buffer[:, :, 0], buffer, rest))
        return states


def spacing_of(network: Network) -> int:
    """Return the number of steps between two delays."""
    return whole_steps("network.delay_step", network.delay_step, network.dt)


def membranes_of(network: Network) -> Tensor:
    """Return the fields of each run's `Membrane`, as float64 `[runs, 6]`."""
    return tabulate("neuron", network.neuron, network.runs, lambda neuron: discretize(neuron, network.dt))


def readout_curve_of(network: Network, steps: int) -> Tensor | None:
    """Return the `readout_curve` for trials of so many steps, or None if the network has no class readout."""
    if network.readout_gain is None:
        return None
    arrivals = steps + network.weights[-1].shape[3] * spacing_of(network)
    at = None if network.readout_time is None else round(network.readout_time / network.dt)
    return readout_curve(membranes_of(network), network.readout_gain, steps, arrivals, at)


def as_spikes(name: str, values: Tensor, dimensions: str) -> Tensor:
    """Check that `values` are 0 or 1 and have the named dimensions, and return them as booleans."""
    spikes = torch.as_tensor(values)
    require(
        spikes.ndim == len(dimensions.split(",")) and spikes.numel(),
        f"{name} must have the shape [{dimensions}], not {list(spikes.shape)}",
    )
    require(spikes.dtype == torch.bool or ((spikes == 0) | (spikes == 1)).all(), f"{name} must be 0 or 1")
    return spikes.bool()


def _checked_inputs(network: Network, values: Tensor, dimensions: str) -> Tensor:
    inputs = as_spikes("inputs", values, dimensions)
    require(
        len(inputs) in (1, network.runs) and inputs.shape[-1] == network.sizes[0],
        f"inputs {list(inputs.shape)} do not fit {network.runs} runs with {network.sizes[0]} input neurons",
    )
    return inputs


def engine_for(network: Network, backend: str, device: str) -> Engine:
    """Select an engine with the dtype of the network's weights."""
    return select_engine(backend, device, str(network.weights[0].dtype).removeprefix("torch."))


def stored_weights(network: Network, engine: Engine) -> list[Tensor]:
    """Return copies of the weights on the engine's device, laid out for the kernels of `kernels/local/`."""
    return [engine.local.store_weights(w.detach().to(engine.device, engine.dtype)) for w in network.weights]


class Simulation:
    """A network's layers, bound to a backend and to one set of input trials.

    `changed[layer, run]` says whose weights changed since the last `run`. Without it, all runs are simulated.
    """

    def __init__(
        self, network: Network, engine: Engine, weights: list[Tensor], inputs: Tensor, changed: Tensor | None = None
    ) -> None:
        self._backend, device = engine.local, engine.device
        runs, (_, patterns, steps, _) = network.runs, inputs.shape
        if changed is None:
            changed = torch.ones(len(weights), runs, dtype=torch.bool, device=device)
        source = self._backend.store_spikes(inputs.to(device))
        membrane = membranes_of(network).to(device, engine.dtype)
        self.layers: list[Layer] = []
        for index, post in enumerate(network.sizes[1:]):
            silent = self._backend.store_spikes(torch.zeros(1, 1, steps, post, dtype=torch.bool, device=device))
            layer = Layer(
                inputs=source,
                weights=weights[index],
                spikes=silent.repeat(runs, patterns, 1, 1),
                spike_counts=torch.zeros(runs, patterns, post, dtype=torch.int32, device=device),
                membrane=membrane,
                changed=changed[: index + 1],
                steps=steps,
                spacing=spacing_of(network),
            )
            self.layers.append(layer)
            source = layer.spikes
        self._kernels = [self._backend.forward(layer) for layer in self.layers]

    def replace_inputs(self, inputs: Tensor) -> None:
        self.layers[0].inputs.copy_(self._backend.store_spikes(inputs), non_blocking=True)

    def run(self) -> None:
        for kernel in self._kernels:
            kernel()

    def spikes(self) -> list[Tensor]:
        """Return each layer's spikes, on the CPU."""
        return [self._backend.load_spikes(each.spikes.cpu(), each.steps, each.weights.shape[2]) for each in self.layers]

    def layer_spikes(self, run: int, patterns: list[int]) -> list[Tensor]:
        """Return the inputs and each layer's spikes for some patterns of one run, on the CPU."""
        first = self.layers[0]
        stored = [
            (first.inputs, first.weights.shape[1]),
            *((each.spikes, each.weights.shape[2]) for each in self.layers),
        ]
        return [self._backend.load_spikes(s[run % len(s), patterns].cpu(), first.steps, size) for s, size in stored]
