"""Any model of the right parts is exported, whatever its `forward` looks like. Others are refused by name."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikingLayer, TimeDistributed, constrain, cost, from_nir, to_nir
from tests.exchange.test_importing import nir

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
NEURON = st.LIF(rest=0, threshold=0.3, reset=0, tau=4)
OPTIONS = {"neuron": NEURON, "backend": "torch"}


def spikes(*shape, seed=0):
    return (torch.rand(*shape, generator=torch.Generator().manual_seed(seed)) < 0.3).double()


class Model(nn.Module):
    """It has the parts that the `forward` of a test may use. They take steps `[2, 4, 4]`, or 32 numbers."""

    def __init__(self, function):
        super().__init__()
        self.function = function
        self.conv = nn.Conv2d(2, 2, 3, padding="same")
        self.norm = nn.BatchNorm2d(2)
        self.norm.running_mean.normal_(0, 0.1)
        self.norm.running_var.uniform_(0.1, 1)
        self.image = Neurons((2, 4, 4), **OPTIONS)
        self.layer = SpikingLayer(32, 8, delays=2, recurrent=True, **OPTIONS)
        self.head = nn.Linear(8, 3)
        self.wide = nn.Linear(40, 3)
        self.readout = Readout(8, 3, backend="torch")
        self.double()

    def forward(self, inputs):
        return self.function(self, inputs)

    def each_step(self, module, inputs):
        return module(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])


def residual(m, x):
    batch, steps = x.shape[:2]
    drive = m.norm(m.conv(x.reshape(batch * steps, 2, 4, 4))).view(batch, steps, 2, 4, 4)
    drive += 0.5 * x
    hidden = functional.dropout(m.image(drive), 0.5, m.training)
    m.rate = hidden.mean().item()
    return m.readout(m.layer((hidden + x + x).view(batch, steps, -1)))


def step_by_step(m, x):
    first = second = None
    total = 0
    for t in range(x.shape[1]):
        image = m.image.run(m.conv(x[:, t]).unsqueeze(1), first)
        layer = m.layer.run(image.outputs.flatten(2), second)
        first, second = image.state, layer.state
        total = total + m.head(layer.outputs[:, 0])
    return total / x.shape[1]


def into_a_buffer(m, x):
    drive = torch.zeros_like(x)
    for t, step in enumerate(x.unbind(1)):
        drive[:, t] = m.conv(m.norm(step))
    return m.image(drive)


def pooled(function):
    return lambda m, x: m.head(m.each_step(function, m.image(m.each_step(m.conv, x))).flatten(2))


RIGHT = {
    "residual": residual,
    "step by step": step_by_step,
    "into a buffer": into_a_buffer,
    "trial by trial": lambda m, x: torch.cat([m.layer(each.flatten(2)) for each in x.split(1)]),
    "joined": lambda m, x: m.wide(torch.cat([m.layer(x.flatten(2)), x.flatten(2)], 2)),
    "channels last": lambda m, x: m.layer(x.permute(0, 1, 3, 4, 2).flatten(2)),
    "rates": lambda m, x: m.head(m.layer(x.flatten(2)).mean(1)),
    "two readouts": lambda m, x: m.readout(m.layer(x.flatten(2))) + 2 * m.readout(x.flatten(2)[..., :8]),
    "counts": lambda m, x: m.layer(x.flatten(2)).sum(dim=1),
    "maximum": lambda m, x: m.head(m.layer(x.flatten(2))).max(1).values,
    "last step": lambda m, x: m.head(m.layer(x.flatten(2))[:, -1]),
    "used twice": lambda m, x: m.image(m.each_step(m.conv, m.image(x))) - 1,
    "average": pooled(nn.AvgPool2d(2)),
    "adaptive": pooled(nn.AdaptiveAvgPool2d(2)),
    "sum": pooled(nn.AvgPool2d(3, 2, 1, divisor_override=2)),
    "maximum of spikes": pooled(nn.MaxPool2d(2)),
    "adaptive maximum": pooled(nn.AdaptiveMaxPool2d(2)),
    "sum as a norm": pooled(nn.LPPool2d(1, 2)),
    "padded": pooled(nn.Sequential(nn.ZeroPad2d((2, 0, 0, 2)), nn.AvgPool2d(3))),
    "padded rows": pooled(nn.Sequential(nn.ZeroPad1d(1), nn.AvgPool2d((2, 3)))),
    "stacked branches": lambda m, x: m.image(torch.stack([x, m.each_step(m.conv, x), m.image(x)]).mean(0)),
    "mean of rows": pooled(lambda x: x.mean(2)),
}


def round_trip(model, shape, folder, time_first=False):
    """Export by one example, and compare on another with more trials and steps."""
    nir.write(folder / "graph.nir", to_nir(model, example=spikes(2, 9, *shape)))
    imported = from_nir(folder / "graph.nir", 1, backend="torch")
    inputs = spikes(3, 15, *shape, seed=1)
    expected = model.eval()(inputs.transpose(0, 1)).transpose(0, 1) if time_first else model.eval()(inputs)
    assert expected.std(0).max() > 0
    torch.testing.assert_close(imported(inputs), expected)
    torch.testing.assert_close(from_nir(to_nir(imported), 1, backend="torch")(inputs), expected)


@pytest.mark.parametrize("name", RIGHT)
def test_a_model_makes_the_round_trip(name, tmp_path):
    round_trip(Model(RIGHT[name]), (2, 4, 4), tmp_path)


@pytest.mark.parametrize(
    "pooling",
    [
        nn.AvgPool1d(3, 3, 1),
        nn.MaxPool1d(3),
        nn.AdaptiveAvgPool1d(2),
        nn.AdaptiveMaxPool1d(2),
        nn.LPPool1d(1, 3),
        nn.Sequential(nn.ZeroPad1d((0, 2)), nn.AvgPool1d(4)),
    ],
    ids=lambda pooling: type(pooling).__name__,
)
def test_pooling_in_one_dimension_makes_the_round_trip(pooling, tmp_path):
    round_trip(nn.Sequential(Neurons((3, 6), **OPTIONS), TimeDistributed(pooling)).double(), (3, 6), tmp_path)


def test_a_model_with_time_first_makes_the_round_trip(tmp_path):
    round_trip(Model(lambda m, x: m.layer(x.transpose(0, 1).flatten(2)).transpose(0, 1)), (2, 4, 4), tmp_path, True)


def test_a_batch_normalisation_is_folded_into_its_convolution():
    graph = to_nir(Model(residual), example=spikes(2, 9, 2, 4, 4))
    assert [type(each).__name__ for each in graph.nodes.values()].count("Conv2d") == 1


@settings(max_examples=15)
@given(data=some.data(), dimensions=some.sampled_from([1, 2]), groups=some.sampled_from([1, 2]))
def test_any_convolution_makes_the_round_trip(tmp_path_factory, data, dimensions, groups):
    def sizes(low, high):
        return data.draw(some.tuples(*[some.integers(low, high)] * dimensions))

    torch.manual_seed(0)
    kind = nn.Conv1d if dimensions == 1 else nn.Conv2d
    convolution = kind(
        2, 4, sizes(1, 3), sizes(1, 2), sizes(0, 2), sizes(1, 2), groups, bias=data.draw(some.booleans())
    )
    constrain(convolution, st.Constraint(bits=4))
    shape = (2, 7, 6)[: 1 + dimensions]
    after = convolution(torch.zeros(shape)).shape
    readout = Readout(after.numel(), 2, delays=1, backend="torch")
    steps = TimeDistributed(convolution), Neurons(after, **OPTIONS), TimeDistributed(nn.Flatten()), readout
    round_trip(nn.Sequential(*steps).double(), shape, tmp_path_factory.mktemp("nir"))


def test_a_graph_without_the_type_check_comes_with_a_note():
    model = nn.Sequential(TimeDistributed(nn.Conv2d(2, 2, (1, 3))), Neurons((2, 4, 2), **OPTIONS))
    with pytest.warns(st.InputWarning, match="without its type check"):
        to_nir(model, example=spikes(1, 5, 2, 4, 4))


def without_state(m, x):
    return torch.cat([m.layer.run(step.flatten(2)).outputs for step in x.split(3, 1)], 1)


def unseen(m, x):
    hidden = m.layer(x.flatten(2))
    return m.head(hidden) + x.numpy().mean()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m, x: m.layer(x.flatten(2)).softmax(2), "no node for softmax"),
        (lambda m, x: m.image(x) * x, "cannot multiply"),
        (lambda m, x: m.each_step(nn.MaxPool2d(2), m.each_step(m.conv, x)), "no maximum"),
        (lambda m, x: m.layer(x.flatten(2).flip(1)), "the SpikingLayer layer cannot be exported"),
        (lambda m, x: m.layer(x.flatten(2))[:, ::2], "each step of each trial once"),
        (lambda m, x: m.head(m.layer(x.flatten(2)).sum(1)), "last module"),
        (lambda m, x: m.layer(x.flatten(2) / x.max().item()), "depends on the values of its input"),
        (lambda m, x: m.each_step(m.conv, x.transpose(3, 4)), "the Conv2d conv cannot be exported: .* reorder"),
        (lambda m, x: m.each_step(nn.ReflectionPad2d(1), m.image(x)), "only with zeros"),
        (lambda m, x: m.layer(functional.pad(x.flatten(2), (0, 0, 1, 0))), "only the height and the width"),
        (without_state, "the SpikingLayer layer cannot be exported: .* spikes differ"),
        (unseen, "the Model cannot be exported"),
    ],
)
def test_what_the_graph_would_get_wrong_is_refused(function, message):
    with pytest.raises(st.InputError, match=message):
        to_nir(Model(function), example=spikes(2, 9, 2, 4, 4))


def test_a_hook_and_pruning_are_part_of_the_graph(tmp_path):
    layer = prune.l1_unstructured(SpikingLayer(4, 8, **OPTIONS).double(), "weight", 0.5)
    layer.weight_orig.data *= 3
    layer.register_forward_hook(lambda module, inputs, outputs: outputs * (torch.arange(8) < 4))
    round_trip(layer, (4,), tmp_path)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tau", [3, 7, 15, 49, st.PerNeuron(2, 60)])
def test_a_voltage_on_the_threshold_fires_as_in_the_model(tau, dtype):
    layer = SpikingLayer(1, 50, delays=1, first_delay=0, neuron=st.LIF(tau=tau), backend="torch").to(dtype)
    layer.weight.data.fill_(5)
    inputs = torch.eye(5, 1)[None]
    assert not layer(inputs).any() and not from_nir(to_nir(layer), 1, backend="torch")(inputs).any()


def lif(*shape, tau=0.005):
    return nir.LIF(tau=np.full(shape, tau), r=np.full(shape, 5.0), v_leak=np.zeros(shape), v_threshold=np.ones(shape))


def dense(post, pre):
    return nir.Linear(np.full((post, pre), 0.3, "f"))


@pytest.mark.parametrize(
    ("make", "weights"),
    [
        (lambda: nir.NIRGraph.from_list(dense(2, 6), dense(8, 2), lif(8)), 12 + 16),
        (lambda: nir.NIRGraph.from_list(nir.Delay(np.arange(6) ** 2 * 0.001), dense(8, 6), lif(8)), 48),
        (lambda: nir.NIRGraph.from_list(dense(8, 6), nir.Delay(np.arange(8) * 0.002), lif(8)), 48),
        (lambda: nir.NIRGraph.from_list(nir.Delay(np.arange(6) * 0.001), dense(8, 6)), 48),
        (lambda: to_nir(SpikingLayer(6, 8, delays=1, constraint=st.Constraint(density=0.5), **OPTIONS)), 24),
    ],
)
def test_training_an_import_adds_no_synapse(make, weights):
    model = from_nir(make(), 1, backend="torch")
    inputs = spikes(4, 40, 6).float()
    model(inputs).sum().backward()
    torch.optim.SGD(model.parameters(), 1e-4).step()
    nodes = to_nir(model).nodes.values()
    assert sum(np.count_nonzero(each.weight) for each in nodes if hasattr(each, "weight")) == weights


def test_the_cost_of_an_import_is_that_of_its_model():
    model = nn.Sequential(nn.Linear(6, 2), nn.Linear(2, 4), SpikingLayer(4, 8, **OPTIONS), nn.Linear(8, 3))
    inputs = spikes(4, 40, 6).float()
    assert cost(from_nir(to_nir(model), 1, backend="torch"), inputs) == cost(model, inputs)


def test_a_subgraph_that_misstates_its_input_is_imported_by_its_nodes(tmp_path):
    nir.write(path := tmp_path / "graph.nir", nir.NIRGraph.from_list(dense(3, 6), nir.NIRGraph.from_list(lif(3))))
    expected = from_nir(path, 1)(spikes(4, 40, 6))
    with h5py.File(path, "r+") as file:
        file["node/nodes/nirgraph/nodes/input/shape"][...] = 6
    assert expected.any() and from_nir(path, 1)(spikes(4, 40, 6)).equal(expected)


def test_time_constants_in_milliseconds_get_a_warning():
    with pytest.warns(st.InputWarning, match="20 s or more.*dt=1000"):
        from_nir(nir.NIRGraph.from_list(lif(3, tau=20.0)), 1)
