"""Fields that a group of neurons shares, constant tensors, named inputs, and the two neurons with physical units."""

import dataclasses

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch import nn
from spiketorch.tracing.neuron import with_tensors
from tests import folders
from tests.own_neurons import Derived, Tiring, of_equations

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
P = st.PerNeuron


def test_a_group_has_one_parameter_whose_gradient_is_the_sum_over_its_neurons():
    grouped = nn.Neurons((2, 3), Tiring(tau=P(5, 25, values=[6, 20], groups=2)), backend="torch").double()
    single = nn.Neurons((2, 3), Tiring(tau=P(5, 25, values=[6] * 3 + [20] * 3)), backend="torch").double()
    drive = torch.rand(4, 30, 2, 3, dtype=torch.float64)
    for layer in (grouped, single):
        layer(drive).sum().backward()
    torch.testing.assert_close(grouped.fields, single.fields)
    torch.testing.assert_close(grouped.tau_fraction.grad, single.tau_fraction.grad.view(2, 3).sum(1))
    assert grouped.tau_fraction.grad.all()


@pytest.mark.parametrize("neuron", [Tiring(tau=P(5, 25, groups=2)), Derived(angle=P(0.1, 1, groups=2))])
def test_fit_moves_a_group_by_the_sum_of_its_gradients(neuron, engine):
    task = st.Logic(duration=40, train_duration=35, target_spikes=1).draw(2)
    layers = st.Architecture(hidden=(6,), delays=2, readout_gain=5, initial_sd=(0.5, 0.1))
    grouped = layers.draw(task, neuron)
    ((name, first),) = grouped.fields[0].items()
    each_its_own = dataclasses.replace(getattr(neuron, name), groups=None)
    single = dataclasses.replace(grouped, neuron=dataclasses.replace(neuron, **{name: each_its_own}))
    method = {
        "rule": None,
        "hidden_rule": st.Surrogate(),
        "optimizer": st.PlainSum(learning_rate=1e-3),
        "dtype": "float64",
    }
    networks = [st.fit(each, task, epochs=1, **method, **engine).network for each in (grouped, single)]
    together, apart = ((each.fields[0][name] - first).view(2, 2, 3) for each in networks)
    torch.testing.assert_close(together, apart.sum(2, keepdim=True).expand(-1, -1, 3), rtol=1e-6, atol=1e-12)
    assert together.all()
    assert (st.cost(single, task.inputs)["parameters"] - st.cost(grouped, task.inputs)["parameters"] == 4).all()
    again = nn.to_network(nn.from_network(networks[0]))
    torch.testing.assert_close(again.fields, networks[0].fields)


@pytest.mark.usefixtures("unrendered_figures")
def test_a_run_with_groups_resumes_and_loads(command):
    job = "neuron.tau={low:5,high:20,groups:1}", "runs=2", "hidden_rule=surrogate", "device=cpu"
    command("train", *job, "epochs=4", "out=whole")
    command("train", *job, "epochs=2", "out=parts")
    command("train", *job, "epochs=4", "out=parts", "resume=true")
    np.testing.assert_equal(folders.arrays("parts"), folders.arrays("whole"))
    network = st.load_run("whole").network
    assert network.neuron.tau == P(5, 20, groups=1)
    assert len(network.fields[0]["tau"].unique()) == 2


def test_a_tensor_with_a_value_for_each_neuron_is_a_fixed_field():
    values = torch.tensor([5.0, 10.0, 20.0])
    fixed = P(values=values, learn=False)
    assert st.LIF(tau=values) == st.LIF(tau=values.numpy()) == st.LIF(tau=fixed)
    drive = torch.rand(2, 40, 3)
    by_tensor, by_field = (nn.Neurons(3, Tiring(tau=each))(drive) for each in (values, fixed))
    assert by_tensor.any() and by_tensor.equal(by_field)


class TwoInputs(st.Neuron):
    inputs = ("gate", "drive")

    def initial_state(self):
        return {"v": 0.0}

    def step(self, gate, drive, dt, v):
        return (1 + gate) * drive * dt, {"v": v + gate}


class OnlyGate(TwoInputs):
    inputs = ("gate", "other")


def test_a_layer_feeds_the_drive_and_gives_0_for_other_inputs(engine):
    drive = torch.rand(2, 3, 4, device=engine["device"])
    assert nn.Neurons(4, TwoInputs(), dt=0.5, backend=engine["backend"])(drive).equal(0.5 * drive)


def with_unequal_neurons_in_a_group():
    return st.Network([torch.ones(1, 1, 2, 1)], neuron=Tiring(tau=P(1, 9, groups=1)), fields=[{"tau": [[2.0, 3.0]]}])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nn.Neurons(4, OnlyGate()), "feeds only the input 'drive'"),
        (lambda: nn.Neurons(4, Tiring(tau=P(1, 2, groups=3))), "groups=3, which must divide"),
        (lambda: nn.Neurons(4, Tiring(tau=P(1, 2, values=[1] * 4, groups=2))), "4 values, but groups=2"),
        (lambda: nn.Neurons(4, [Tiring(tau=P(1, 2, groups=each)) for each in (1, 2)], runs=2), "same groups"),
        (lambda: nn.Neurons(4, of_equations(lambda v, drive: (drive * torch.ones(3), v))), "size of tensor"),
        (lambda: P(1, 2, groups=0), "at least 1"),
        (with_unequal_neurons_in_a_group, "the same for the 2 neurons"),
        (lambda: st.LIF(tau=torch.ones(3, requires_grad=True)), "make it a PerNeuron"),
        (lambda: nn.Neurons(1, st.AdEx(), dt=10), "at least the time step"),
        (lambda: nn.Neurons(1, st.ConductanceLIF(), dt=11), "at least the time step"),
    ],
)
def test_a_mistake_is_named(make, cause):
    with pytest.raises(st.InputError, match=cause):
        make()


def test_one_step_of_the_conductance_lif():
    neuron = with_tensors(st.ConductanceLIF(), {})
    given = [torch.tensor(each, dtype=torch.float64) for each in (2.0, 0.25, 0.5, -62.0, 0.25, 0.5)]
    fired, state = neuron.step(*given[:3], 0.5, *given[3:])
    assert not fired
    expected = {"v": -62 + 0.05 * (2 + 0.5 * 62 - 18 + 2), "ge": 0.45, "gi": 0.95}
    assert {name: each.item() for name, each in state.items()} == pytest.approx(expected)


def test_the_exponential_of_the_adex_overflows_in_neither_pass(engine):
    neuron = st.AdEx(sharpness=P(0.01, 2, values=[0.01, 0.1, 2]), threshold=P(-55, -45))
    layer = nn.Neurons(3, neuron, backend=engine["backend"]).to(engine["device"])
    drive = torch.tensor([0.8, 3.0, 20.0, -50.0], device=engine["device"]).view(4, 1, 1).repeat(1, 80, 3)
    result = layer.run(drive.requires_grad_(), record=["v", "w"])
    total = result.outputs.sum() + result.traces["v"].sum()
    grads = torch.autograd.grad(total, [drive, *layer.parameters()])
    assert result.outputs[:3].any(1).all()
    assert all(each.abs().max() < 1e7 for each in (*result.traces.values(), *grads))
