"""What a user sees of the tracer: its errors, the fields that differ by neuron, and the cache of compiled steps."""

import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.nn import Readout, SpikingLayer
from tests.own_neurons import Derived, Graded, Tiring, by_autograd


def with_update(update):
    return type("Own", (Graded,), {"step": lambda self, drive, dt, v: (st.spike(v - 1), {"v": update(v + drive)})})()


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda v: torch.atan(v), "`atan` cannot be traced"),
        (lambda v: v if (v > 0).all() else -v, "`all`"),
        (lambda v: v * float(v.detach().numpy().max()), "torch.exp"),
        (lambda v: v.long() / 2, "torch.floor"),
        (lambda v: v - v.mean(), "`mean`"),
        (lambda v: v + torch.poisson(v.abs()), "`poisson`"),
        (lambda v: torch.add(v, v, alpha=2), "`add`"),
    ],
)
def test_an_operation_that_cannot_be_traced_is_named_with_its_line_and_the_way_out(update, cause):
    with pytest.raises(st.InputError) as error:
        SpikingLayer(2, 3, neuron=with_update(update))
    for part in (cause, f"{Path(__file__).name}, line {update.__code__.co_firstlineno}", 'backend="torch"'):
        assert part in str(error.value)


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda v: v if v > 0 else -v, "torch.where"),
        (lambda v: max(v, 0), "torch.where"),
        (lambda v: math.exp(v), "torch.exp"),
        (lambda v: np.exp(v), "torch.exp"),
        (lambda v: v.unflatten(1, (3, 2)).sum(2), "unflatten"),
        (lambda v: v[..., None] * torch.ones(4), "index"),
    ],
)
def test_the_torch_backend_is_not_advised_for_a_step_that_it_cannot_run(update, cause):
    with pytest.raises(st.InputError) as error:
        SpikingLayer(2, 6, neuron=with_update(update))
    for part in (cause, f"{Path(__file__).name}, line {update.__code__.co_firstlineno}", "No backend runs"):
        assert part in str(error.value)
    assert "backend=" not in str(error.value)
    with pytest.raises(st.InputError):
        SpikingLayer(2, 6, neuron=with_update(update), backend="torch")(torch.ones(2, 3, 2)).sum().backward()


def test_random_numbers_are_not_frozen_into_a_kernel():
    with pytest.raises(st.InputError, match="`randn` draws random numbers"):
        SpikingLayer(2, 3, neuron=with_update(lambda v: v + torch.randn(3)))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SpikingLayer(2, 3, neuron=Tiring), "not the class Tiring itself"),
        (lambda: SpikingLayer(2, 3, neuron=st.Neuron()), "needs the methods"),
        (lambda: SpikingLayer(2, 3, neuron=with_update(lambda v: None)), "step must return"),
        (lambda: SpikingLayer(2, 3, neuron=with_update(lambda v: 1 / 0)), "ZeroDivisionError"),
        (lambda: SpikingLayer(2, 3, neuron=Tiring(tau=st.PerNeuron(values=[1, 2], learn=False))), "2 values"),
        (lambda: SpikingLayer(2, 3, runs=2, neuron=[Tiring(), Tiring(tau=st.PerNeuron(1, 2))]), "same PerNeuron"),
        (lambda: SpikingLayer(2, 3, first_delay=0.5), "multiple of dt"),
        (lambda: SpikingLayer(2, 3).run(torch.ones(1, 4, 2), record=["w"]), "Choose from v"),
        (lambda: (x := SpikingLayer(2, 3)).run(torch.ones(2, 4, 2), x.run(torch.ones(1, 4, 2)).state), "does not fit"),
        (lambda: Readout(2, 3, neuron=st.AdLIF()), "must be a LIF"),
        (lambda: st.PerNeuron(5, 5), "low below high"),
        (lambda: st.PerNeuron(values=[1, 2]), "need no range"),
        (lambda: st.PerNeuron(0, 1, values=[2]), "outside its range"),
        (lambda: st.AdLIF(tau=st.PerNeuron(0, 5)), "greater than 0"),
        (lambda: st.LIF(threshold=st.PerNeuron(-62, -50)), "must be below"),
        (lambda: st.Resonator(omega=100), "below 1 / neuron.delta"),
    ],
)
def test_a_mistake_is_named(make, cause):
    with pytest.raises(st.InputError, match=cause):
        make()


def test_a_step_may_change_its_arguments_in_place():
    def update(v):
        v *= 0.5
        v += 0.1
        return v.clamp_(max=1.5)

    layers = [SpikingLayer(2, 3, neuron=with_update(f)) for f in (update, lambda v: (v * 0.5 + 0.1).clamp(max=1.5))]
    layers[1].load_state_dict(layers[0].state_dict())
    inputs = torch.rand(2, 20, 2)
    torch.testing.assert_close(layers[0].run(inputs, record="v").traces, by_autograd(layers[1], inputs)[1])


def test_a_field_starts_from_its_values_is_learned_and_stays_in_its_range():
    neuron = Tiring(tau=st.PerNeuron(5, 25, values=[5, 7.1, 25]), tau_w=st.PerNeuron(50, 90, learn=False))
    layer = SpikingLayer(2, 3, neuron=neuron).double()
    fixed, optimizer = layer.fields["tau_w"], torch.optim.Adam([layer.tau_fraction], lr=0.3)
    assert layer.fields["tau"].tolist() == pytest.approx([5, 7.1, 25], rel=1e-14)
    assert [name for name, _ in layer.named_parameters()] == ["weight", "tau_fraction"] and len(fixed.unique()) == 3
    for sign, end in ((-1, 25), (1, 5)):
        for _ in range(25):
            optimizer.zero_grad()
            (sign * layer.fields["tau"].sum()).backward()
            optimizer.step()
        assert layer.fields["tau"].tolist() == pytest.approx([end] * 3, rel=1e-7)
    other = SpikingLayer(2, 3, neuron=neuron).double()
    other.load_state_dict(layer.state_dict())
    torch.testing.assert_close(other.fields, layer.fields | {"tau_w": fixed})


def test_a_layer_with_derived_fields_can_be_copied_and_used_in_inference_mode():
    layer, inputs = SpikingLayer(2, 3, neuron=Derived(angle=st.PerNeuron(0.1, 1))), torch.rand(2, 30, 2)
    with torch.inference_mode():
        spikes = layer(inputs)
    assert spikes.any() and pickle.loads(pickle.dumps(layer))(inputs).equal(spikes)


def test_torch_compile_takes_a_layer_with_fields_and_a_state():
    layer, inputs = SpikingLayer(2, 3, neuron=Tiring(tau=st.PerNeuron(5, 25)), bias=True), torch.rand(2, 30, 2)

    def loss(x):
        result = layer.run(x[:, 15:], layer.run(x[:, :15]).state, ["w"])
        return result.outputs.sum() + result.traces["w"].sum()

    each = (loss, torch.compile(loss, backend="aot_eager"))
    torch.testing.assert_close(*(torch.autograd.grad(f(inputs), list(layer.parameters())) for f in each))


SCRIPT = """
import sys, torch, spiketorch as st
from spiketorch.nn import SpikingLayer

class Own(st.Neuron):
    gain: float = float(sys.argv[1])
    def initial_state(self):
        return {"v": 0.0}
    def step(self, drive, dt, v):
        return st.spike(v + drive), {"v": v OPERATOR self.gain}

result = SpikingLayer(1, 1, neuron=Own()).run(torch.zeros(1, 3, 1))
result.outputs.sum().backward()
print(result.state.variables["v"].item())
"""


def test_a_step_compiles_once_for_all_values_and_anew_after_an_edit(tmp_path):
    def run(operator, gain):
        (tmp_path / "own.py").write_text(SCRIPT.replace("OPERATOR", operator))
        environment = os.environ | {"PYTHONPATH": str(Path(st.__file__).parents[1])}
        done = subprocess.run(
            [sys.executable, "own.py", gain], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return float(done.stdout), "Compiling" in done.stderr

    assert run("+", "2")[0] == 6
    assert run("+", "5") == (15, False)
    assert run("-", "5")[0] == -15
