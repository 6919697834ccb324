"""The modules give the right result under torch's tools: pruning, hooks, autocast, copies and padding."""

import copy

import pytest
import torch
from torch.nn import Dropout, Linear, Sequential
from torch.nn.utils import parametrize, prune

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikingLayer, Stack, TimeDistributed, cost, to_network

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
X = (torch.rand(4, 40, 6, generator=torch.Generator().manual_seed(0)) < 0.3).float()
NEURON = st.LIF(rest=0, threshold=1, reset=0)
LENGTHS = [40, 7, 40, 25]


def layer(inputs=6, **options):
    made = SpikingLayer(inputs, 8, delays=1, first_delay=0, neuron=NEURON, **options)
    made.weight.data.uniform_(0, 0.4)
    return made


def stack():
    return Stack(layer(bias=True, recurrent=True), Readout(8, 3, delays=1))


def padded_with(value):
    return X.masked_fill((torch.arange(40) >= torch.tensor(LENGTHS)[:, None])[..., None], value)


class Calling(Sequential):
    """Its modules are called by a function."""

    def __init__(self, function, *modules):
        super().__init__(*modules)
        self.function = function

    def forward(self, *inputs):
        return self.function(self, *inputs)


def test_every_path_reads_a_pruned_weight_as_forward_does():
    saved = prune.l1_unstructured(layer(), "weight", 0.5)

    def loaded():
        fresh = prune.l1_unstructured(layer(), "weight", 0.5)
        fresh.load_state_dict(saved.state_dict())
        return fresh

    assert loaded().run(X).outputs.equal(saved(X))
    assert to_network(loaded()).weights[0][0].equal(saved.weight)
    assert cost(loaded(), X) == cost(saved, X)


@pytest.mark.parametrize("batch_first", [True, False])
def test_the_cost_of_padded_trials_is_the_mean_of_their_own(batch_first):
    layers = Linear(6, 6), layer(bias=True, batch_first=batch_first), Readout(8, 3, batch_first=batch_first)
    layers[1].bias.data.fill_(0.3)
    model = Stack(*layers)

    def given(inputs):
        return inputs if batch_first else inputs.transpose(0, 1)

    alone = [cost(model, given(X[[trial], :length])) for trial, length in enumerate(LENGTHS)]
    for name, value in cost(model, given(padded_with(0.5)), LENGTHS).items():
        assert value == pytest.approx(sum(each[name] for each in alone) / 4)


def in_steps(model, inputs):
    state = None
    for step in inputs.split(1, 1):
        state = model[0].run(step, state).state


@pytest.mark.parametrize(
    "function",
    [
        lambda model, inputs: [model[0](each) for each in inputs.split(1)],
        lambda model, inputs: [model[0](each) for each in inputs.split(3)],
        in_steps,
    ],
)
def test_the_cost_does_not_depend_on_how_a_layer_is_called(function):
    one = layer(recurrent=True)
    assert cost(Calling(function, one), X) == cost(one, X)
    assert cost(Calling(lambda model, inputs: model[0](inputs.transpose(0, 1)), one), X.transpose(0, 1)) == cost(one, X)


def test_the_cost_after_several_runs_is_that_of_each_run():
    four, head = layer(runs=4), Linear(8, 50)
    found = cost(Sequential(four, head), X)
    for run in range(4):
        one = layer()
        one.weight.data[:] = four.weight[run]
        assert cost(Sequential(one, head), X) == {name: each[run] for name, each in found.items()}


def test_only_inputs_that_are_no_spikes_need_multiplying():
    model = stack()
    found = cost(model, 0.5 * X)
    assert found["multiply_accumulates"] == 8 * X.sum() / 4
    assert found["accumulates"] == found["spikes_per_trial"] * (8 + 3) > 0
    assert cost(model, -X)["multiply_accumulates"] == 0
    assert {name: each[0] for name, each in st.cost(to_network(model), 0.5 * X[None]).items()} == found


@pytest.mark.parametrize(
    "make",
    [
        stack,
        lambda: Stack(Linear(6, 60), layer(60), Readout(8, 3, mode="max")),
        lambda: Calling(
            lambda m, x, lengths: m[2](m[1](m[0](x)), lengths), layer(recurrent=True), layer(8), Readout(8, 3)
        ),
    ],
)
def test_nan_in_the_padding_reaches_no_gradient(make):
    model = make()
    expected, found = (
        torch.autograd.grad(model(padded_with(value), LENGTHS).square().sum(), list(model.parameters()))
        for value in (0, torch.nan)
    )
    assert all(each.any() for each in expected)
    torch.testing.assert_close(found, expected)


def test_a_state_carries_nan_on(engine):
    one, bad = layer(backend=engine["backend"]).to(engine["device"]), X.to(engine["device"], copy=True)
    bad[0, 5, 0] = torch.nan
    later = one.run(bad[:, 10:], one.run(bad[:, :10]).state).outputs
    assert later[0].isnan().all()
    torch.testing.assert_close(later, one(bad)[:, 10:], equal_nan=True)


def test_a_variable_that_is_nan_on_purpose_spoils_nothing(engine):
    class Unset(st.Neuron):
        def initial_state(self):
            return {"v": 0.0, "unset": 0.0}

        def step(self, drive, dt, v, unset):
            return st.spike(v + drive - 1), {"v": v + drive, "unset": torch.log(0 * drive - 1)}

    neurons = Neurons(3, Unset(), backend=engine["backend"]).to(engine["device"])
    drive = torch.full((1, 4, 3), 0.4, device=engine["device"])
    state = neurons.run(drive[:, :2]).state
    assert state.variables["unset"].isnan().all()
    assert neurons.run(drive[:, 2:], state).outputs.equal(neurons(drive)[:, 2:])


def test_run_takes_an_empty_batch():
    assert layer(recurrent=True).run(X[:0]).outputs.shape == (0, 40, 8)


def test_a_layer_with_a_bias_compiles_whole():
    one = layer(bias=True)
    assert torch.compile(one, fullgraph=True, backend="eager")(X).equal(one(X))


def test_a_parametrized_stack_can_be_copied():
    model = stack()
    parametrize.register_parametrization(model[1], "weight", torch.nn.Tanh())
    expected = model(X)
    assert copy.deepcopy(model)(X).equal(expected)


def test_no_path_computes_in_the_precision_of_autocast():
    one, readout = layer(recurrent=True), Readout(6, 3)
    one.recurrent_weight.data.normal_(0, 0.3)
    expected = one.run(X).state.buffer, readout(X)
    with torch.autocast("cpu"):
        found = one.run(X).state.buffer, torch.compile(readout, backend="aot_eager")(X)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.int64, torch.int16, torch.uint8])
def test_counts_are_pooled_as_real_numbers_and_indices_stay_whole(dtype):
    frames = torch.randint(3, (2, 5, 1, 4, 4), dtype=dtype)
    pool = TimeDistributed(torch.nn.AvgPool2d(2))
    assert pool(frames).equal(pool(frames.float()))
    assert TimeDistributed(torch.nn.Embedding(3, 7))(frames.long()).shape == (*frames.shape, 7)


def test_a_stack_follows_a_replaced_forward_and_global_hooks():
    model = stack()
    called = []
    with torch.nn.modules.module.register_module_forward_hook(lambda module, *_: called.append(module)):
        model(X)
        called.clear()
        model(X)
    assert called == [*model, model]
    model[0].forward = lambda inputs: torch.ones(4, 40, 8)
    assert model(X).equal(Sequential(*model)(X))


def test_a_subclass_of_stack_takes_lengths():
    class Model(Stack):
        def __init__(self):
            super().__init__(layer(), Readout(8, 3, delays=1))

    model = Model()
    assert model(X, LENGTHS).equal(Stack(*model)(X, LENGTHS))


@pytest.mark.parametrize(
    "make", [lambda: layer(recurrent=True), layer, lambda: Sequential(Linear(6, 8), Neurons(8, NEURON))]
)
def test_dropout_in_place_gives_the_usual_gradient(make):
    first, readout = make(), Readout(8, 3)
    grads = []
    for inplace in (False, True):
        torch.manual_seed(0)
        outputs = Sequential(first, Dropout(inplace=inplace), readout)(X)
        grads.append(torch.autograd.grad(outputs.sum(), list(first.parameters())))
    torch.testing.assert_close(*grads)
