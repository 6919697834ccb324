"""A constraint holds exactly, however the networks are trained, stored or converted."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from spiketorch.circuits import Simulation
from spiketorch.nn import Readout, SpikingLayer, Stack, constrain, cost, from_network, to_network
from tests import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
X, Y = samples.sequences(12, steps=12)
NEURON = st.LIF(rest=0, threshold=1, reset=0, tau=5)
ALL = st.Constraint(density=0.6, signs=0.7, bits=4)


def drawn(constraint, runs=2, y=Y, **options):
    task = st.Sequences(x=X, y=y, validation_fraction=0, normalise=False).draw(runs)
    layers = {"hidden": (10,), "delays": 3, "recurrent": 2, "initial_gain": 6, "bias": True, "weight_limit": 99}
    layers |= {"readout_gain": 1, "readout_mode": "steps" if y.ndim == 2 else "mean"}
    architecture = st.Architecture(constraint=constraint, recurrent_constraint=constraint, **layers | options)
    return architecture.draw(task, NEURON), task


def connections(network):
    """Yield the weights of each connection with its constraint."""
    pairs = zip(
        network.weights + network.recurrent_weights, network.constraints + network.recurrent_constraints, strict=True
    )
    return [(weights, constraint) for weights, constraint in pairs if weights is not None]


def assert_obeyed(network):
    for weights, constraint in connections(network):
        if constraint.mask is not None:
            assert not weights[~constraint.mask].any()
        if constraint.signs is not None:
            assert (weights * constraint.signs[:, :, None, None] >= 0).all()
        for own, bits in zip(weights, constraint.bits or (), strict=False):
            multiples = own.double() * (2 ** (bits - 1) - 1) / own.abs().max()
            assert multiples.equal(multiples.round())


@settings(max_examples=25)
@given(bits=some.integers(2, 16), size=some.floats(1e-6, 1e3), dtype=some.sampled_from([torch.float32, torch.float64]))
def test_rounded_weights_are_whole_numbers_times_a_scale_and_the_nearest_such(bits, size, dtype):
    weights = size * torch.randn(3, 5, 4, 2, dtype=dtype, generator=torch.Generator().manual_seed(bits))
    network = st.Network([weights]).constrain(st.Constraint(bits=bits))
    integers, scale = network.quantized_weights()["layer_0/weights"]
    assert (integers * scale.view(3, 1, 1, 1)).equal(network.weights[0])
    assert integers.abs().amax((1, 2, 3)).tolist() == [2 ** (bits - 1) - 1] * 3
    assert (network.weights[0] - weights).abs().max() <= 0.51 * scale.max() + 2.0 ** (bits - 24) * weights.abs().max()
    assert network.constrain(st.Constraint(bits=bits)).weights[0].equal(network.weights[0])


@pytest.mark.parametrize(
    "options", [{}, {"learn_delays": True}, {"y": Y[:, -1].clip(0)}], ids=["steps", "delays", "mean"]
)
def test_fit_gives_the_weights_of_a_torch_loop_over_the_modules(engine, options):
    network, task = drawn(ALL, **options)
    adam = st.Adam(learning_rate=0.03, batch=None, schedule="constant", delay_rate=0)
    trained = st.fit(network, task, epochs=3, optimizer=adam, dtype="float64", **engine).network

    model = from_network(network)
    weights = [each for name, each in model.named_parameters() if "delay" not in name]
    optimizer = torch.optim.Adam(weights, 0.03)
    chosen = task.trained_patterns()[0]
    labels = torch.from_numpy(options.get("y", Y)[chosen]).view(chosen.sum(), -1)
    for _ in range(3):
        logits = model(torch.from_numpy(X[chosen])).view(2, *labels.shape, 3)
        losses = -logits.log_softmax(3).gather(3, labels.clamp(0).expand(2, -1, -1)[..., None])[..., 0] * (labels >= 0)
        optimizer.zero_grad()
        (losses.sum(2) / (labels >= 0).sum(1).clamp(1)).mean(1).sum().backward()
        optimizer.step()

    assert_obeyed(trained)
    for (ours, _), (theirs, _), (first, _) in zip(
        *map(connections, (trained, to_network(model), network)), strict=True
    ):
        assert not ours.equal(first)
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=0)


def test_each_run_has_its_own_bits_and_mask_whatever_the_other_runs():
    def train(runs, bits):
        network, task = drawn(st.Constraint(density=0.5, bits=bits), runs)
        return st.fit(network, task, epochs=4, optimizer=st.Adam(learning_rate=0.05, batch=4, average=0.5))

    together = train([0, 1, 1], [2, 8, None])
    assert together.network.weights[0][1].equal(train([1], 8).network.weights[0][0])
    assert together.network.weights[0][2].equal(train([1], None).network.weights[0][0])
    masks = together.network.constraints[0].mask
    assert masks[1].equal(masks[2]) and not masks[0].equal(masks[1]) and masks.float().mean() == 0.5
    assert_obeyed(together.network.select([0, 1]))
    assert len(together.model.cells) == 3


@pytest.mark.parametrize("hidden_rule", [st.Surrogate(), st.Scaling()], ids=["surrogate", "scaling"])
def test_frozen_weights_are_a_reservoir(hidden_rule):
    frozen = st.Constraint(learn=False)
    network, task = drawn([frozen, None], recurrent=2)
    optimizer = st.Adam(penalty=1, average=0.9)
    trained = st.fit(network, task, epochs=3, hidden_rule=hidden_rule, optimizer=optimizer, dtype="float64").network
    assert trained.weights[0].equal(network.weights[0]) and trained.recurrent_weights[0].equal(
        network.recurrent_weights[0]
    )
    assert not trained.weights[1].equal(network.weights[1])
    assert not from_network(trained)[0].weight.requires_grad


def test_the_papers_learning_keeps_masks_and_signs_and_refuses_bits(engine, slow):
    task = st.Logic().draw(2)
    network = st.Architecture(constraint=st.Constraint(density=0.7, signs=0.8)).draw(task)
    options = {"epochs": 3 if slow else 30, "dtype": "float64"}
    trained = st.fit(network, task, **options, **engine).network
    assert_obeyed(trained)
    assert slow or (trained.weights[1][network.weights[1] != 0] == 0).any()  # some would have changed their sign
    by_gradient = st.fit(network, task, optimizer=st.PlainSum(clip_norm=1e20), **options).network
    torch.testing.assert_close(trained.weights, by_gradient.weights)
    with pytest.raises(st.InputError, match=r"cannot train weights with constraint\.bits"):
        st.fit(network.constrain(st.Constraint(bits=4)), task, epochs=1)


@pytest.mark.parametrize(
    "constraint", [{"density": 0.1}, {"signs": 0.8}, {"signs": 0.5, "density": 0.2}, {"signs": 1}, {"bits": 2}]
)
@pytest.mark.parametrize("initial", [{}, {"initial_gain": (20,)}], ids=["paper", "zero mean"])
def test_initial_weights_give_about_the_usual_firing_rate(constraint, initial):
    task = st.Logic(bank_size=30).draw(3)

    def rate(own):
        network = st.Architecture(hidden=(40,), weight_limit=50, constraint=own, **initial).draw(task)
        return network.simulate(task.inputs)[0].float().mean()

    assert 1 / 4 < rate(st.Constraint(**constraint)) / rate(None) < 4


def test_a_constraint_survives_modules_pickles_models_and_new_classes(tmp_path):
    labels = Y[:, -1].clip(0)
    model = st.fit(*drawn(ALL, y=labels), epochs=2).model
    model.save(tmp_path / "chip.model")
    loaded = st.Model.load(tmp_path / "chip.model")
    for other in (loaded.network, to_network(from_network(model.network)), pickle.loads(pickle.dumps(model.network))):
        for (weights, own), (expected, theirs) in zip(connections(other), connections(model.network), strict=True):
            assert weights.equal(expected) and own.mask.equal(theirs.mask) and own.signs.equal(theirs.signs)
            assert own.bits == (4, 4)
    assert_obeyed(loaded.tune(X, np.arange(12) % 2 + 2, epochs=2, new_classes=True).network)
    inputs = torch.from_numpy(X)
    torch.testing.assert_close(cost(from_network(model.network), inputs), st.cost(model.network, inputs[None]))
    assert st.cost(model.network, inputs[None])["parameters"].tolist() == [18 * 3 + 60 * 2 + 18 * 3 + 13] * 2


def test_a_circuit_keeps_the_mask_and_the_signs():
    task = st.Logic().draw(2)
    network = st.Architecture(hidden=(), constraint=st.Constraint(density=0.5, signs=0.5)).draw(task)
    circuit = network.circuit()
    (connection,) = circuit.connections.values()
    np.testing.assert_array_equal(connection.mask, network.constraints[0].mask)
    low, high = (np.broadcast_to(each, network.weights[0].shape) for each in connection.bounds)
    assert not low[:, :6].any() and not high[:, 6:].any() and high[:, :6].any()
    assert isinstance(simulation := circuit.draw(2), Simulation)
    assert len(simulation.synapses("input->layer_0")["pre"]) == 2 * 6 * 10


@pytest.mark.usefixtures("unrendered_figures")
def test_the_command_sweeps_bits_and_resumes_to_the_bit(command):
    np.savez("x.npz", x=X, y=Y)
    own = "{bits:[3,8],density:0.5,signs:0.8}"
    job = "+experiment=sequence", "task.path=x.npz", "network.hidden=[6]", "runs=2", "optimizer.schedule=constant"
    job += f"network.constraint={own}", f"network.recurrent_constraint={own}", "optimizer.batch=4"
    printed = command("train", *job, "epochs=4", "out=whole")
    command("train", *job, "epochs=2", "out=parts")
    command("train", "resume=true", "epochs=4", "out=parts")

    folders.assert_same_run("whole", "parts")
    network = st.load_run("whole").network
    assert_obeyed(network)
    assert network.recurrent_constraints[0].bits == (3, 3, 8, 8) and "network.constraint.bits" in printed
    assert "network.constraint.bit is not a setting" in command("train", "network.constraint={bit:4}", status=2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: drawn(st.Constraint(mask=np.ones((10, 3)))), r"shape \[10, 3\], but this connection needs \[3, 10\]"),
        (lambda: SpikingLayer(4, 5, constraint=st.Constraint(signs=[1, -1])), r"shape \[2\], but .* needs \[4\]"),
        (lambda: drawn(st.Constraint(bits=[2, 3, 4])), "3 entries"),
        (lambda: st.Constraint(bits=1), "from 2 to 16"),
        (lambda: st.Constraint(mask=[[0.5]]), "only the values 0, 1"),
        (lambda: st.Constraint(signs=80), "between 0 and 1"),
        (lambda: st.Architecture(recurrent_constraint=ALL), "needs a recurrent layer"),
        (lambda: SpikingLayer(2, 2, recurrent_constraint=ALL), "needs recurrent=True"),
        (lambda: dataclasses.replace(n := drawn(ALL)[0], weights=[w + 1 for w in n.weights]), "breaks its constraint"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(st.InputError, match=message):
        make()


def test_modules_keep_a_drawn_mask_in_their_state_dict_and_take_a_new_constraint():
    def make():
        return Stack(SpikingLayer(3, 8, neuron=NEURON, recurrent=True, constraint=ALL), Readout(8, 3))

    saved, loaded = make(), make()
    inputs = torch.from_numpy(X)
    loaded.load_state_dict(saved.state_dict())
    assert saved(inputs).any() and loaded(inputs).equal(saved(inputs))
    torch.testing.assert_close(torch.compile(loaded, backend="aot_eager")(inputs), saved(inputs))
    loaded[1].constraint = st.Constraint(bits=2)
    assert loaded[1].quantized_weights()["weight"].integers.unique().tolist() == [-1, 0, 1]


def test_a_second_constraint_replaces_the_first_in_every_module():
    model = torch.nn.Sequential(torch.nn.Linear(6, 9), SpikingLayer(9, 8))
    constrain(model, st.Constraint(density=0.5))
    constrain(model, st.Constraint(bits=8))
    assert len(model[0].parametrizations.weight) == 1 and model[1].constraint.bits == 8
    assert not any("mask" in name for name in model.state_dict())


def test_constrain_reaches_the_weights_of_torchs_modules():
    convolution = torch.nn.Conv2d(4, 6, 3)
    constrain(convolution, st.Constraint(density=0.5, signs=[1, 1, -1, 0], bits=3))
    optimizer = torch.optim.Adam(convolution.parameters(), 0.1)
    absent = ~convolution.parametrizations.weight[0].mask[0, :, :, 0].T
    for _ in range(5):
        optimizer.zero_grad()
        (convolution(torch.randn(2, 4, 5, 5)) - 1).square().sum().backward()
        optimizer.step()
    weight = convolution.weight
    assert absent.sum() == 12 and not weight[absent].any() and 3 < len(weight.unique()) <= 7
    assert (weight[:, :2] >= 0).all() and (weight[:, 2] <= 0).all()
