"""Loops over the modules, against `fit` and against autograd."""

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

import spiketorch as st
from spiketorch.nn import Readout, SpikeTimeLoss, SpikingLayer, from_network, to_network
from spiketorch.rng import Rng
from tests import autograd, samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


@pytest.mark.parametrize(("readout", "batch"), [(None, None), (10, 3), (None, 3)], ids=["whole", "classes", "trains"])
def test_a_loop_over_modules_gives_the_weights_of_fit(engine, slow, readout, batch):
    spec = st.Logic(presentations=None, duration=40, train_duration=36, target_spikes=1, target_onset=10, bank_size=3)
    task, epochs, rule = spec.draw(2), 2 if slow else 15, st.ReSuMe(learning_rate=1, acausal_ratio=0.5)
    layers = st.Architecture(
        hidden=(7, 5), delays=3, initial_mean=(1,), initial_sd=(1,), weight_limit=99, readout_gain=readout
    )
    network, adam = layers.draw(task), st.Adam(batch=batch, schedule="constant")
    options = {"rule": None if readout else rule, "hidden_rule": st.Surrogate(), "optimizer": adam}
    result = st.fit(network, task, epochs=epochs, dtype="float64", device="cpu", **options)

    model = from_network(network, backend=engine["backend"]).to(engine["device"])
    inputs, labels, targets = (each.to(engine["device"]) for each in (task.inputs, task.labels, task.targets))

    assert all(model[:depth](inputs).sum((1, 2)).bool().float().mean() > 0.5 for depth in (1, 2))  # the layers fire

    def loss(chosen):
        """The mean over each run's own patterns, `chosen[run]`, summed over the runs."""
        runs = torch.arange(2)[:, None]
        outputs = model(inputs[runs, chosen])
        if readout:
            return sum(map(cross_entropy, outputs, labels[chosen]))
        return SpikeTimeLoss(rule)(outputs, targets[runs, labels[chosen]]) / chosen.shape[1]

    optimizer = torch.optim.Adam(model.parameters(), adam.learning_rate)
    for epoch in range(epochs):
        order = torch.from_numpy(Rng.of(0, 2).fork("order", epoch).uniform(4).argsort(1))
        for chosen in order.split(batch or 4, 1):
            optimizer.zero_grad()
            loss(chosen).backward()
            optimizer.step()
    for ours, theirs, before in zip(to_network(model).weights, result.network.weights, network.weights, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
        assert not ours.allclose(before)
    final = result.curves["test_loss"][-1] if readout else result.curves["ste"][-1] / 4
    assert loss(order).item() == pytest.approx(final.sum())


@pytest.mark.parametrize("neuron", [st.LIF(), st.LIF(tau_synapse=3)])
def test_gradients_reach_real_currents_that_runs_share(engine, neuron):
    options = {"delays": 3, "delay_step": 2, "neuron": neuron, "runs": 2, "backend": engine["backend"]}
    model = torch.nn.Sequential(SpikingLayer(4, 6, **options), Readout(6, 3, **options)).double().to(engine["device"])
    currents, labels = torch.randn(2, 15, 4, dtype=torch.float64, requires_grad=True), torch.tensor([2, 0])
    ours = sum(cross_entropy(each, labels, reduction="sum") for each in model(currents.to(engine["device"])).cpu())
    plain = {"gain": 10, "at": None, "neuron": neuron, "spacing": 2, "slope": 5}
    theirs = sum(
        autograd.cross_entropies(currents, [layer.weight[run].cpu() for layer in model], labels, **plain).sum()
        for run in range(2)
    )
    leaves = [currents, *model.parameters()]
    torch.testing.assert_close(torch.autograd.grad(ours, leaves), torch.autograd.grad(theirs, leaves))


def test_the_gradient_of_the_loss_is_minus_the_papers_update():
    task = st.Logic(presentations=None).draw(1)
    network = st.Architecture(hidden=(), initial_max=0.3).draw(task)
    model, loss = from_network(network), SpikeTimeLoss()
    loss(model(task.inputs), task.targets[0, task.labels]).backward()
    update = st.fit(network, task, epochs=1, dtype="float64").network.weights[0] - network.weights[0]
    assert update.any()
    torch.testing.assert_close(-model[0].weight.grad, update, rtol=0, atol=1e-12)


def test_the_defaults_train_with_a_data_loader():
    inputs = [samples.timed_trials(seed=seed).to_tensor(duration=110) for seed in (0, 1)]
    labels = torch.arange(3).repeat_interleave(10)
    model = torch.nn.Sequential(SpikingLayer(12, 32, delays=5, delay_step=3.0), Readout(32, 3))
    optimizer = torch.optim.Adam(model.parameters())
    for _ in range(60):
        for spikes, own in torch.utils.data.DataLoader(torch.utils.data.TensorDataset(inputs[0], labels), 8, True):
            optimizer.zero_grad()
            cross_entropy(model(spikes), own).backward()
            optimizer.step()
    assert (model(inputs[1]).argmax(1) == labels).float().mean() > 0.9


def test_a_network_and_its_modules_fire_the_same_spikes():
    task = st.Logic().draw(3)
    neurons = [st.LIF(), st.LIF(tau=7), st.LIF(tau_synapse=2)]
    network = st.fit(st.Architecture(delay_step=2).draw(task, neurons), task, epochs=150, dtype="float64").network
    model, (hidden, output) = from_network(network), network.simulate(task.inputs)
    assert output.any() and model[0](task.inputs).bool().equal(hidden) and model(task.inputs).bool().equal(output)
    assert to_network(model).simulate(task.inputs)[-1].equal(output)
    with pytest.raises(st.InputError, match="share one delay_step"):
        to_network([SpikingLayer(2, 3), Readout(3, 2, delay_step=2)])


def accuracy_after_training(logits, parameters, inputs, labels, *, learning_rate, epochs):
    optimizer, (test, training) = (
        torch.optim.Adam(parameters, learning_rate),
        torch.randperm(len(labels)).tensor_split([360]),
    )
    for _ in range(epochs):
        for batch in training[torch.randperm(len(training))].split(32):
            optimizer.zero_grad()
            cross_entropy(logits(inputs[batch]), labels[batch]).backward()
            optimizer.step()
    return (logits(inputs[test]).argmax(1) == labels[test]).float().mean()


@pytest.mark.parametrize("code", ["dense", "sparse"])
def test_the_initial_weights_of_a_port_suit_dense_and_sparse_spikes(code):
    """The dense case is snnTorch's fifth tutorial, on smaller digits."""
    if code == "dense":
        pixels, labels = map(torch.tensor, pytest.importorskip("sklearn.datasets").load_digits(return_X_y=True))
        inputs = torch.rand(len(labels), 25, 64) < pixels[:, None] / 16
    else:
        labels = torch.arange(1000) % 10
        inputs = torch.rand(1000, 100, 64) < 0.04 * torch.rand(10, 1, 64)[labels]
    port = {"delays": 1, "first_delay": 0, "bias": True, "neuron": st.LIF(rest=0, threshold=1, reset=0, tau=20)}
    model = torch.nn.Sequential(SpikingLayer(64, 128, **port), SpikingLayer(128, 10, **port))
    settings = {"learning_rate": 5e-4, "epochs": 8}
    assert accuracy_after_training(lambda x: model(x).sum(1), model.parameters(), inputs, labels, **settings) > 0.93
