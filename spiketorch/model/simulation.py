"""Simulates a chain of layers, in whole trials or step by step. `values` has each layer's stored parameters."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.checks import note, require
from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.noise import seeds_of, trial_keys
from spiketorch.kernels.selection import Engine
from spiketorch.model.chain import Chain, ChainLayer
from spiketorch.model.layer import LayerOutput, LayerState, run_layer
from spiketorch.model.lowering import LoweredLayer
from spiketorch.model.parameters import FIELDS, WEIGHTS, Values
from spiketorch.model.plain_simulation import PlainSimulation, stored_weights
from spiketorch.rng import Rng
from spiketorch.tracing.program import Program


class NoiseSource(NamedTuple):
    """Decides the noise within the neurons' steps. Without a `seed` it is 0, and the user is told so."""

    seed: int | None
    first_trial: int = 0  # the number of the first of the trials, if they come in batches

    def seeds(self, runs: int) -> Tensor:
        return seeds_of(Rng.of(0 if self.seed is None else self.seed, runs).fork("neuron noise"))

    def keys(self, layer: LoweredLayer, index: int, trials: int) -> Tensor:
        """Return the keys of so many trials in the layer with this index."""
        if self.seed is None and isinstance(layer.neurons.program, Program):
            note("these neurons draw noise, which is the same in each call with the same seed. Choose it with seed=...")
        return trial_keys(self.seeds(layer.layer.runs), torch.arange(trials, device="cpu") + self.first_trial, index)


def as_spikes(name: str, values: Tensor, dimensions: str) -> Tensor:
    """Check that `values` are 0 or 1 and have the named dimensions, and return them as booleans."""
    spikes = torch.as_tensor(values)
    require(
        spikes.ndim == len(dimensions.split(",")) and spikes.numel(),
        f"{name} must have the shape [{dimensions}], not {list(spikes.shape)}",
    )
    require(spikes.dtype == torch.bool or ((spikes == 0) | (spikes == 1)).all(), f"{name} must be 0 or 1")
    return spikes.bool()


def _checked_inputs(first: ChainLayer, values: Tensor, dimensions: str) -> Tensor:
    """Return spikes as booleans, and other numbers as they are."""
    inputs = torch.as_tensor(values)
    if inputs.ndim != len(dimensions.split(",")) or inputs.dtype == torch.bool or ((inputs == 0) | (inputs == 1)).all():
        inputs = as_spikes("inputs", inputs, dimensions)
    require(inputs.dtype == torch.bool or inputs.isfinite().all(), "inputs hold NaN or infinity")
    require(
        len(inputs) in (1, first.runs) and inputs.shape[-1] == first.inputs,
        f"inputs {list(inputs.shape)} do not fit {first.runs} runs with {first.inputs} input neurons",
    )
    return inputs


@torch.no_grad()
def simulate_trials(
    chain: Chain, values: Sequence[Values], inputs: Tensor, engine: Engine, noise: NoiseSource
) -> list[Tensor]:
    """Do the work of `Network.simulate`."""
    inputs = _checked_inputs(chain.layers[0], inputs, "runs, patterns, time, neurons")
    if chain.is_plain and inputs.dtype == torch.bool:
        weights = stored_weights([each[WEIGHTS] for each in values], engine)
        simulation = PlainSimulation(chain, engine, weights, inputs)
        simulation.run()
        outputs = simulation.spikes()
    else:
        outputs = _simulate_in_batches(chain, values, inputs, engine, noise)
    if chain.readout and chain.readout.mode != "steps":
        outputs[-1] = torch.zeros_like(outputs[-1])
    return outputs


def _simulate_in_batches(
    chain: Chain, values: Sequence[Values], inputs: Tensor, engine: Engine, noise: NoiseSource
) -> list[Tensor]:
    layers = _lowered(chain, engine.backend)
    trials = max(1, BATCH_NUMBERS // (chain.output.runs * inputs.shape[2] * max(chain.sizes)))
    batches = []
    for batch in inputs.split(trials, 1):
        results = _run_layers(layers, values, batch.to(engine.device), states=None, backend=engine.backend, noise=noise)
        noise = noise._replace(first_trial=noise.first_trial + trials)
        batches.append([each.outputs.cpu() for each in results])
    return [torch.cat(each, 1) for each in zip(*batches, strict=True)]


class Stepper:
    """Does the work of `Network.step`. It traces the neurons once."""

    def __init__(self, chain: Chain, values: Sequence[Values]) -> None:
        self._layers = _lowered(chain, "torch")
        self._values = values
        self._rests = []
        for layer, own in zip(self._layers, values, strict=True):
            fields = {name: own[FIELDS + name] for name in layer.layer.fields.learns}
            self._rests.append(layer.neurons.fields.rest(fields).to(values[0][WEIGHTS]))

    def step(
        self, inputs: Tensor, states: Sequence[LayerState] | None, noise: NoiseSource
    ) -> tuple[list[Tensor], list[LayerState]]:
        source = _checked_inputs(self._layers[0].layer, inputs, "runs, patterns, neurons")
        source = source.to(self._values[0][WEIGHTS].device)
        count = len(self._layers)
        require(not states or len(states) == count, f"state must have one entry for each of {count} layers")
        results = _run_layers(
            self._layers, self._values, source[:, :, None], states=states, backend="torch", noise=noise
        )
        new = [replace(each.state, rest=rest) for each, rest in zip(results, self._rests, strict=True)]
        return [each.outputs[:, :, 0] for each in results], new


class PieceRunner:
    """Simulates trials in consecutive pieces of time. Any readout gives its outputs at each step."""

    def __init__(self, chain: Chain, values: Sequence[Values], engine: Engine) -> None:
        self._layers = [LoweredLayer(each, engine.backend) for each in chain.layers]
        self._values = values
        self._engine = engine
        self.state_names = [each.neurons.state_names for each in self._layers]
        self.reset()

    def reset(self) -> None:
        """Let the next piece begin new trials."""
        self._states: list[LayerState] | None = None

    @torch.no_grad()
    def run(self, inputs: Tensor, noise: NoiseSource, record: Sequence[str] = ()) -> list[LayerOutput]:
        """Go on with inputs `[runs|1, trials, time, pre]`. Each layer records those of the variables that it has."""
        engine = self._engine
        results = _run_layers(
            self._layers,
            self._values,
            inputs.to(engine.device),
            states=self._states,
            backend=engine.backend,
            noise=noise,
            record=record,
        )
        self._states = [each.state for each in results]
        return results


def _lowered(chain: Chain, backend: str) -> list[LoweredLayer]:
    """Trace each layer's neurons. A readout of whole trials gives no outputs here, but has its voltage in mV."""
    readout = chain.readout
    silent = readout.silent_neuron() if readout and readout.mode != "steps" else None
    return [*(LoweredLayer(each, backend) for each in chain.hidden), LoweredLayer(chain.output, backend, neuron=silent)]


def _run_layers(
    layers: Sequence[LoweredLayer],
    values: Sequence[Values],
    inputs: Tensor,
    *,
    states: Sequence[LayerState] | None,
    backend: str,
    noise: NoiseSource,
    record: Sequence[str] = (),
) -> list[LayerOutput]:
    """Run the layers in turn. Their outputs are booleans if they are spikes."""
    inputs = inputs.to(values[0][WEIGHTS].dtype)
    results = []
    for index, layer in enumerate(layers):
        result = run_layer(
            layer,
            layer.tensors(values[index], inputs),
            inputs,
            backend=backend,
            state=states[index] if states else None,
            record=[name for name in record if name in layer.neurons.state_names],
            new_noise_keys=functools.partial(noise.keys, layer, index, inputs.shape[1]),
        )
        inputs = result.outputs
        results.append(replace(result, outputs=inputs != 0) if layer.neurons.program.fires else result)
    return results
