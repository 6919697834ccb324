"""Writes a model as a NIR graph."""

import json
from collections import OrderedDict
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Index, InputError, Positive, checked, note, require
from spiketorch.exchange.following import Followed, follow
from spiketorch.exchange.importing import INPUT_SHAPE, STEP
from spiketorch.exchange.package import PREFIX
from spiketorch.exchange.simplifying import simplified
from spiketorch.exchange.stages import Stage
from spiketorch.exchange.verifying import Expected, verify
from spiketorch.exchange.writing import Writer
from spiketorch.model.coding import Export
from spiketorch.model.network import Network
from spiketorch.nn.base import Layer
from spiketorch.nn.conversion import from_network
from spiketorch.nn.neurons import Neurons
from spiketorch.nn.synapses import Synapses

_EXAMPLE_STEPS = 20  # of an example that to_nir makes itself, beyond the layers' delays


@runtime_checkable
class _CodedNetworks(Protocol):
    """A `Model`."""

    @property
    def network(self) -> Network: ...

    def for_export(self, run: int) -> Export: ...


def to_nir(
    model: torch.nn.Module | Network | _CodedNetworks,
    *,
    example: Tensor | None = None,
    run: int | None = None,
    dt: float | None = None,
) -> Any:
    """Return a `nir.NIRGraph` that fires the model's spikes, if it is stepped by forward Euler. `nir.write` saves it.

    `model` is a `Model`, a `Network`, or any module of spiketorch's layers, `Linear`, convolutions, pooling and sums.
    It is run on the `example` `[batch, time, ...]`, and the graph must give the same outputs. A layer or a `Sequential`
    needs no example, unless it begins with a convolution.

    The graph of a `Model` takes raw inputs, and has its classes and its encoding in its metadata. Of several runs,
    `run` is exported. The graph is for steps of the layers' own `dt`. If `dt` is given, all times are stretched to suit
    steps of so many ms.
    """
    bare = model.network if isinstance(model, _CodedNetworks) else model
    require(isinstance(bare, Network | torch.nn.Module), f"to_nir cannot export a {type(bare).__name__}")
    run = _checked_run(bare, run)
    coded = model.for_export(run) if isinstance(model, _CodedNetworks) else Export(None, None, {})
    if isinstance(model, Network) and model.trained_with and model.trained_with.scales_inputs:
        note("these networks take scaled inputs, and so will the graph. Export result.model for a graph of raw inputs")
    module = _as_module(bare.select([run]), coded) if isinstance(bare, Network) else bare
    steps = {each.dt for each in module.modules() if isinstance(each, Layer)}
    require(steps or hasattr(module, INPUT_SHAPE), "to_nir needs a model with a layer of spiketorch")
    require(len(steps) <= 1, "a NIR graph has one time step, but the layers differ in dt")
    dt = checked("dt", dt, Positive | None) or (steps.pop() if steps else getattr(module, STEP))
    example = _own_example(module) if example is None else example
    require(
        isinstance(example, Tensor) and example.ndim >= 3 and example.numel() and example.isfinite().all(),
        "example must be a tensor [batch, time, ...] of finite numbers",
    )
    metadata = {PREFIX + name: _storable(each) for name, each in coded.metadata.items()}
    return _exported(module, example, run, dt, metadata)


def _checked_run(model: torch.nn.Module | Network, given: int | None) -> int:
    layers = [model] if isinstance(model, Network) else [each for each in model.modules() if isinstance(each, Layer)]
    runs = max((each.runs or 1 for each in layers), default=1)
    run = checked("run", given, Index | None)
    require(
        run is not None or runs == 1, f"a NIR graph holds one network, but there are {runs} runs. Choose one by run="
    )
    require((run or 0) < runs, f"run={run} must be from 0 to {runs - 1}")
    return run or 0


class _Scaling(torch.nn.Module):
    """Multiplies each value by its factor, and adds its offset."""

    def __init__(self, factors: np.ndarray, offsets: np.ndarray, dtype: torch.dtype) -> None:
        super().__init__()
        self.in_features = len(factors)
        self._factors = torch.tensor(factors, dtype=dtype)
        self._offsets = torch.tensor(offsets, dtype=dtype)

    def forward(self, values: Tensor) -> Tensor:
        return values * self._factors + self._offsets


def _as_module(network: Network, coded: Export) -> torch.nn.Module:
    """Return the layers of one run, between any scaling of its inputs and of its outputs."""
    dtype = network.weights[0].dtype
    modules: dict[str, torch.nn.Module] = dict(from_network(network, backend="torch").named_children())
    if inputs := coded.inputs:
        modules = {"input_scaling": _Scaling(1 / inputs.unit, -inputs.offset / inputs.unit, dtype)} | modules
    if outputs := coded.outputs:
        modules["output_scaling"] = _Scaling(outputs.unit, outputs.offset, dtype)
    return torch.nn.Sequential(OrderedDict(modules))


def _storable(value: Any) -> Any:
    """Return a value in a form that NIR's files keep as it is. A list becomes JSON."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | tuple) else value


def _own_example(model: torch.nn.Module) -> Tensor:
    """Return random spikes, if the first module shows their shape."""
    first: Any = next(
        each
        for each in model.modules()
        if hasattr(each, INPUT_SHAPE)
        or not isinstance(each, torch.nn.Sequential | torch.nn.Dropout | torch.nn.Identity)
    )
    size = first.inputs if isinstance(first, Synapses) else getattr(first, "in_features", None)
    shape: Any = first.shape if isinstance(first, Neurons) else getattr(first, INPUT_SHAPE, size and (size,))
    require(shape, f"to_nir cannot export a {type(first).__name__} without seeing it run. Give example=inputs")
    layers = [each for each in model.modules() if isinstance(each, Layer)]
    steps = _EXAMPLE_STEPS + sum(each._lowered.layer.delays.longest for each in layers)
    reports = [getattr(each, "report", None) for each in model.modules()]
    steps += max((each + 1 for each in reports if isinstance(each, int)), default=0)
    like = next(model.parameters(), torch.zeros(()))
    sizes = (2, steps) if all(each.batch_first for each in layers) else (steps, 2)
    return (torch.rand(*sizes, *shape, generator=torch.Generator().manual_seed(0), device="cpu") < 0.3).to(like)


def _exported(model: torch.nn.Module, example: Tensor, run: int, dt: float, metadata: dict[str, Any]) -> Any:
    modules = dict(model.named_modules())

    def what(stage: Stage) -> str:
        return f"the {type(modules[stage.module]).__name__} {stage.module}".strip()

    followed = follow(model, example, run)
    is_double = followed.outputs.dtype == torch.float64
    writer = Writer(run, dt, np.dtype(np.float64 if is_double else np.float32))
    report, written = simplified(followed.stages, followed.example.shape[1], what)
    for stage in written.values():
        name = stage.module.replace(".", "_")
        try:
            writer.add(stage, name if isinstance(modules[stage.module], _Scaling) else f"layer_{name or 0}")
        except InputError as error:
            raise InputError(f"{what(stage)} cannot be exported: {error}") from None
    *_, last = written.values()
    graph = writer.graph(last, metadata | ({} if report is None else {f"{PREFIX}report": report}))
    nodes = {place: writer.neurons.get(written.get(each, each)) for place, each in enumerate(followed.stages)}
    for each in (followed, *_second_opinion(model, example, run, followed)):
        layers = ((nodes[place], stage) for place, stage in enumerate(each.stages) if stage in each.of_layers)
        of_nodes = {str(name): Expected(each.of_layers[stage], what(stage)) for name, stage in layers}
        verify(graph, dt, each.example, of_nodes, Expected(each.outputs, what(each.stages[-1])))
    _mention_report(report or getattr(last, "report", None))
    return graph


def _second_opinion(model: torch.nn.Module, example: Tensor, run: int, first: Followed) -> list[Followed]:
    """If the model's `forward` has looked at any values, the graph must hold for another example too."""
    if not first.has_read_values:
        return []
    is_kept = torch.rand(example.shape, generator=torch.Generator().manual_seed(0), device="cpu") < 0.5
    other = example * is_kept.to(example.device)
    second = follow(model, 0.75 * other if other.is_floating_point() else other, run)
    require(
        [(type(each), each.module) for each in second.stages] == [(type(each), each.module) for each in first.stages],
        f"the {type(model).__name__} cannot be exported: what its forward does depends on the values of its input",
    )
    return [second]


def _mention_report(report: str | int | None) -> None:
    if report is not None:
        wanted = {"last": "their value in the last step"}.get(str(report), f"their {report} over time")
        what = f"their value in step {report}" if isinstance(report, int) else wanted
        note(f"the NIR graph gives the readout's outputs at each step. In another simulator, take {what}")
