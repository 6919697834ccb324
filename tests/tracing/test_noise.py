"""Noise within a step depends on the seed, the run, the trial, the step, the neuron and its place alone."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikingLayer, Stack
from tests import folders
from tests.own_neurons import Escaping, of_equations

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
TASK = st.Logic(duration=40, train_duration=35, target_spikes=1)
LAYERS = st.Architecture(hidden=(20, 5), delays=2, readout_gain=5, initial_sd=(0.5, 0.5, 0.1), recurrent=(0, 1, 0))
METHOD = {"rule": None, "hidden_rule": st.Surrogate(), "optimizer": st.Adam(batch=5)}


class Dice(st.Neuron):
    def initial_state(self):
        return dict.fromkeys(("first", "second", "normal", "coin"), 0.0)

    def step(self, drive, dt, **state):
        drawn = st.uniform_like(drive), torch.rand_like(drive), torch.randn_like(drive), torch.bernoulli(drive)
        return drive * st.normal_like(drive), dict(zip(state, drawn, strict=True))


def rolled(engine, trials=3, steps=7, size=70, runs=2, dtype=torch.float64):
    torch.manual_seed(1)
    layer = Neurons(size, Dice(), runs=runs, backend=engine["backend"])
    drive = torch.full((trials, steps, size), 0.25, dtype=dtype, device=engine["device"], requires_grad=True)
    result = layer.run(drive, record=list(Dice().initial_state()))
    (grad,) = torch.autograd.grad(result.outputs.sum(), drive)
    torch.testing.assert_close(0.25 * grad, result.outputs.sum(0))  # the backward pass has the same noise
    return {name: each.detach().cpu() for name, each in result.traces.items()}


def test_noise_is_the_same_on_each_backend_and_in_any_batch(engine):
    expected = rolled({"backend": "torch", "device": "cpu"}, trials=5, steps=9, size=90, runs=3)
    for name, found in rolled(engine).items():
        torch.testing.assert_close(found, expected[name][:2, :3, :7, :70], rtol=0, atol=1e-13 * (name == "normal"))


def test_noise_has_its_distribution_and_is_independent_along_each_dimension():
    drawn = rolled({"backend": "numba", "device": "cpu"}, trials=20, steps=50, size=50, runs=4)
    assert stats.kstest(drawn["first"].flatten(), "uniform").pvalue > 0.01
    assert stats.kstest(drawn["normal"].flatten(), "norm").pvalue > 0.01
    assert drawn["coin"].mean() == pytest.approx(0.25, abs=0.004)
    centred = (torch.stack([drawn["first"], drawn["second"]]) - 0.5) * 12**0.5
    for dimension in range(centred.ndim):
        assert (centred * centred.roll(1, dimension)).mean().abs() < 0.008


def test_a_step_that_cannot_be_traced_gets_the_same_noise():
    outputs = []
    for extra in (torch.abs, torch.atan):
        layer = Neurons(4, of_equations(lambda v, drive, f=extra: (st.normal_like(v) + f(drive), v)), backend="torch")
        torch.manual_seed(1)
        outputs.append(layer(torch.zeros(2, 5, 4, dtype=torch.float64)))
    torch.testing.assert_close(*outputs)


def test_a_module_takes_its_seed_from_torch_and_its_state_carries_the_noise_on():
    layer = Neurons(6, Dice(), backend="torch")
    drive = torch.full((2, 9, 6), 0.5)
    torch.manual_seed(1)
    whole = layer(drive)
    assert (layer(drive) != whole).all()
    torch.manual_seed(1)
    first = layer.run(drive[:, :4])
    assert torch.cat([first.outputs, layer.run(drive[:, 4:], first.state).outputs], 1).equal(whole)
    anew = layer.run(drive[:, 4:], dataclasses.replace(first.state, noise_keys=None))
    assert (anew.outputs != whole[:, 4:]).all()


def test_a_stack_draws_the_noise_of_its_layers():
    layers = [SpikingLayer(20, 20, delays=2, neuron=each) for each in (Escaping(), st.LIF(), Escaping())]
    stack = Stack(*layers, Readout(20, 3, delays=2)).double()
    inputs = torch.rand(5, 20, 20, dtype=torch.float64)
    results = []
    for model in (stack, torch.nn.Sequential(*stack)):
        torch.manual_seed(1)
        logits = model(inputs)
        results.append((logits, torch.autograd.grad(logits.square().sum(), list(stack.parameters()))))
    assert stack[-1]._bindings
    torch.testing.assert_close(*results)


def test_a_network_simulates_with_a_seed_in_whole_trials_in_batches_and_by_steps(monkeypatch):
    task = TASK.draw(2)
    network = LAYERS.draw(task, Escaping())
    with pytest.warns(st.InputWarning, match="seed="):
        unseeded = network.simulate(task.inputs, backend="torch")[0]
    spikes = network.simulate(task.inputs, backend="torch", seed=3)[0]
    assert not spikes.equal(unseeded)
    monkeypatch.setattr("spiketorch.model.simulation.BATCH_NUMBERS", 1)
    assert network.simulate(task.inputs, backend="torch", seed=3)[0].equal(spikes)
    state = None
    for step in range(10):
        outputs, state = network.step(task.inputs[:, :, step], state, seed=3)
        assert outputs[0].equal(spikes[:, :, step])


def trained(runs, epochs, layers=LAYERS, **options):
    task = TASK.draw(runs)
    return st.fit(layers.draw(task, Escaping()), task, epochs=epochs, dtype="float64", **METHOD, **options).network


def test_training_is_the_same_on_each_backend(engine, slow):
    options = {"epochs": 1, "layers": dataclasses.replace(LAYERS, recurrent=0)} if slow else {"epochs": 3}
    expected = trained(1, **options, backend="torch", device="cpu")
    torch.testing.assert_close(trained(1, **options, **engine).weights, expected.weights)


def test_a_run_has_the_same_bits_with_any_threads_and_other_runs():
    alone = trained([2], 3, backend="numba")
    torch.set_num_threads(2)
    torch.manual_seed(5)
    assert all(map(torch.equal, trained(3, 3, backend="numba").select([2]).weights, alone.weights))


@pytest.mark.usefixtures("unrendered_figures")
def test_a_resumed_run_has_the_same_bits_and_its_folder_keeps_the_noise(command):
    job = "neuron._target_=tests.own_neurons.Escaping", "runs=2", "hidden_rule=surrogate", "record=[1]", "device=cpu"
    command("train", *job, "epochs=4", "out=whole")
    command("train", *job, "epochs=2", "out=parts")
    command("train", *job, "epochs=4", "out=parts", "resume=true")
    np.testing.assert_equal(folders.arrays("parts"), folders.arrays("whole"))
    stored = st.load_run("whole").network
    inputs = st.Logic().draw(2).inputs
    own = dataclasses.replace(stored, neuron=Escaping())
    assert stored.simulate(inputs, seed=1)[0].equal(own.simulate(inputs, seed=1)[0])
