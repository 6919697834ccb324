"""The trainer and `Network` with other neurons than the plain LIF, against the modules, which autograd has checked."""

from dataclasses import replace

import pytest
import torch

import spiketorch as st
from spiketorch.nn import SpikeTimeLoss, from_network, to_network
from tests.own_neurons import Derived, Graded, Tiring, Wavy

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
P = st.PerNeuron
ADAPTIVE = st.AdLIF(tau=P(0.5, 1.5), tau_w=P(60, 300, learn=False), a=P(0, 5))


def draw(neurons, readout, runs=2):
    spec = st.Logic(
        outputs=2, bank_size=3, duration=29, train_duration=27, target_spikes=1, target_onset=8, presentations=None
    )
    layers = {"hidden": (18, 5), "delays": 2, "delay_step": 2, "first_delay": (0, 3, 1), "bias": True}
    weights = {
        "initial_mean": (0.5,),
        "initial_sd": (0.8,),
        "weight_limit": 99,
        "readout_gain": 0.3 if readout else None,
    }
    task = spec.draw(runs)
    network = st.Architecture(**layers, **weights, neurons=neurons).draw(task, Tiring())
    return replace(network, biases=[torch.randn_like(each) / 20 for each in network.biases]), task


@pytest.mark.parametrize(
    ("neurons", "readout"),
    [((ADAPTIVE, Graded(decay=P(0.5, 0.9)), None), True), ((Derived(angle=P(0.1, 1), start=P(0, 0.5)), None), False)],
)
def test_updates_of_all_parameters_are_those_of_autograd(neurons, readout, engine):
    (network, task), rate = draw(neurons, readout), 1e-3
    model, rule = from_network(network, backend="torch"), None if readout else st.ReSuMe(learning_rate=0.1)
    optimizer, labels = torch.optim.SGD(model.parameters(), rate), torch.as_tensor(task.labels).long()
    for _ in range(2):
        optimizer.zero_grad()
        output = model(task.inputs)
        if readout:
            torch.nn.functional.cross_entropy(output.flatten(0, 1), labels.repeat(2), reduction="sum").backward()
        else:
            SpikeTimeLoss(rule)(output, task.targets[:, labels]).backward()
        optimizer.step()
    options = {"rule": rule, "hidden_rule": st.Surrogate(), "optimizer": st.PlainSum(learning_rate=rate)}
    found, expected = st.fit(network, task, epochs=2, dtype="float64", **options, **engine).network, to_network(model)
    for name in ("weights", "biases", "fields"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-11)
    assert not any(map(torch.equal, (*found.weights, *found.biases), (*network.weights, *network.biases)))
    moved = {name for name, each in found.fields[0].items() if not each.equal(network.fields[0][name])}
    assert moved == ({"a", "tau"} if readout else {"angle", "start"})


def test_fields_stay_in_their_range_and_escape_the_penalty():
    network, task = draw((ADAPTIVE, None), True)
    tau = st.fit(network, task, epochs=9, optimizer=st.Adam(learning_rate=0.5)).network.fields[0]["tau"]
    assert (tau.min(), tau.max()) == (0.5, 1.5)
    penalised = st.fit(
        network, task, epochs=1, optimizer=st.PlainSum(learning_rate=1e-9, penalty=5e8), dtype="float64"
    ).network
    torch.testing.assert_close(penalised.weights[0], network.weights[0] / 2, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        (penalised.fields, penalised.biases), (network.fields, network.biases), atol=1e-6, rtol=0
    )


def test_a_run_is_the_same_alone_and_in_a_batch_of_other_neurons():
    task, neurons = st.Logic().draw(3), [st.LIF(refractory=2), st.LIF(tau_synapse=2), st.Izhikevich()]
    options = {"epochs": 3, "hidden_rule": st.Surrogate(), "optimizer": st.Adam(), "train_noise": st.Noise(jitter=1)}
    batch = st.fit(st.Architecture().draw(task, neurons), task, **options).network
    for run, neuron in enumerate(neurons):
        own = st.Logic().draw([run])
        alone = st.fit(st.Architecture().draw(own, neuron), own, **options).network
        torch.testing.assert_close(alone.weights, batch.select([run]).weights, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("readout", [False, True])
def test_step_by_step_equals_the_whole_trial(readout):
    network, task = draw((ADAPTIVE, Graded(), None), readout)
    state, rows = None, []
    for now in task.inputs.unbind(2):
        spikes, state = network.step(now, state)
        rows.append(spikes)
    whole = network.simulate(task.inputs)
    torch.testing.assert_close([torch.stack(each, 2) for each in zip(*rows, strict=True)], whole)
    assert all(each.any() for each in whole[:2]) and set(state[0].variables) == {"u", "w"}


def test_a_step_that_cannot_be_traced_trains_on_the_torch_backend_alone():
    network, task = draw((Wavy(decay=P(0.5, 0.9)), None), True)
    with pytest.raises(st.InputError, match='backend="torch"'):
        st.fit(network, task, epochs=1)
    trained = st.fit(network, task, epochs=1, backend="torch", dtype="float64").network
    assert not trained.fields[0]["decay"].equal(network.fields[0]["decay"])


def test_target_trains_refuse_outputs_that_are_no_spikes():
    with pytest.raises(st.InputError, match="output neurons that fire"):
        st.fit(*draw((None, Graded()), False), epochs=1)


@pytest.mark.parametrize(
    "neuron", [st.CubaLIF(), st.AdLIF(), st.ALIF(), st.Resonator(), st.Izhikevich(), Tiring()], ids=repr
)
def test_each_neuron_learns_from_the_default_weights(neuron, tmp_path):
    points = torch.rand(200, 2).numpy()
    lines = [f"{x},{y},{'in' if (x > 0.5) == (y > 0.5) else 'out'}" for x, y in points]
    (path := tmp_path / "xor.csv").write_text("\n".join(["x,y,label", *lines]))
    task = st.Decoding(path=path, logistic=False).draw(2)
    assert st.decode(task, hidden=(32,), neuron=neuron, epochs=40).curves["test_accuracy"][-1].mean() > 0.75


def test_fields_that_cannot_learn_are_pointed_out():
    task = st.Logic().draw(1)
    with pytest.warns(st.InputWarning, match="keep their first values"):
        st.fit(st.Architecture().draw(task, st.LIF(tau=P(5, 20))), task, epochs=1)
