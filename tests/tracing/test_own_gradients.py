"""A user's `torch.autograd.Function` within a step is traced in both halves."""

import math

import pytest
import torch

import spiketorch as st
from spiketorch.nn import Neurons
from tests.own_neurons import FastSigmoid, of_equations
from tests.tracing.steps import assert_as_in_torch, traced_layer

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


class Arctangent(torch.autograd.Function):
    """It keeps a further argument as a number, and a tensor that is not saved."""

    @staticmethod
    def forward(context, x, width):
        context.width = width
        context.x = x
        return (x > 0).float()

    @staticmethod
    def backward(context, grad):
        return context.width / 2 / (1 + (math.pi / 2 * context.width * context.x).pow_(2)) * grad.clone(), None


class Boxcar(torch.autograd.Function):
    @staticmethod
    def forward(x, threshold):
        return x.gt(threshold).type_as(x)

    @staticmethod
    def setup_context(context, inputs, output):
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context, grad):
        x, threshold = context.saved_tensors
        grad = grad.clone()
        grad[(x - threshold).abs() > 0.5] = 0
        return grad, -grad


class SpikeAndReset(torch.autograd.Function):
    """It has two results, and saves one of them."""

    @staticmethod
    def forward(context, v):
        fired = (v > 1).to(v.dtype)
        context.save_for_backward(v, fired)
        return fired, v * (1 - fired)

    @staticmethod
    def backward(context, grad_fired, grad_v):
        v, fired = context.saved_tensors
        return grad_fired * torch.exp(-(v - 1).abs()) + grad_v * (1 - fired)


class Clipped(torch.autograd.Function):
    """It returns its argument as it is, and its backward half is not linear."""

    @staticmethod
    def forward(context, x):
        return x

    @staticmethod
    def backward(context, grad):
        return grad.clamp(-0.3, 0.3)


def with_a_number(v, drive):
    fired = Arctangent.apply(v + drive - 1, 2.0).to(v.dtype)
    return fired, 0.9 * (v + drive) - fired


def with_setup_context(v, drive, threshold):
    fired = Boxcar.apply(v + drive, threshold)
    return fired, 0.9 * (v + drive) - fired


def with_a_derived_field(v, drive, threshold):
    return with_setup_context(v, drive, torch.atan(threshold))


def with_two_results(v, drive):
    return SpikeAndReset.apply(0.9 * v + drive)


def with_one_of_two_results(v, drive):
    fired, _ = SpikeAndReset.apply(v + drive)
    return fired, 0.5 * (v + drive)


def one_within_another(v, drive):
    v = Clipped.apply(0.9 * v + drive)
    return FastSigmoid.apply(Clipped.apply(v)) + v, v


def changed_afterwards(v, drive):
    v = v + drive
    fired = FastSigmoid.apply(v - 1)
    fired *= 2
    v -= fired
    return fired, v


@pytest.mark.parametrize(
    "equations", [with_two_results, with_one_of_two_results, one_within_another, changed_afterwards]
)
def test_the_gradient_is_that_of_the_backward_method(equations):
    assert assert_as_in_torch(traced_layer(equations), equations).any()


def test_a_function_may_keep_numbers_on_its_context():
    layer = traced_layer(with_a_number)
    drive = torch.randn(3, 20, 5, dtype=torch.float64, requires_grad=True)
    built_in = Neurons(
        5, of_equations(with_spike), surrogate=st.Surrogate(shape="atan", slope=math.pi), backend="torch"
    )
    torch.testing.assert_close(*(torch.autograd.grad(each(drive).sum(), drive) for each in (layer, built_in)))


def with_spike(v, drive):
    fired = st.spike(v + drive - 1)
    return fired, 0.9 * (v + drive) - fired


@pytest.mark.parametrize("equations", [with_setup_context, with_a_derived_field])
def test_a_field_learns_through_a_backward_method(equations):
    layer = traced_layer(equations, threshold=st.PerNeuron(0.2, 1.0))
    assert_as_in_torch(layer, equations)
    layer(torch.randn(3, 20, 5, dtype=torch.float64)).sum().backward()
    assert layer.threshold_fraction.grad.all()


def test_a_backward_method_that_cannot_be_traced_is_refused_with_its_line():
    class Normalised(FastSigmoid):
        @staticmethod
        def backward(context, grad):
            return grad / grad.norm()

    with pytest.raises(st.InputError, match=r"line \d+: `return grad / grad.norm\(\)`.*backend=\"torch\""):
        Neurons(5, of_equations(lambda v, drive: (Normalised.apply(drive), v)))


def test_a_network_with_a_users_surrogate_learns_as_with_the_same_built_in_one(engine, slow):
    def equations(spike):
        return lambda v, drive: (fired := spike(0.9 * v + drive - 1), 0.9 * v + drive - fired)

    task = st.Logic(duration=40, train_duration=35, target_spikes=1).draw(2)
    layers = st.Architecture(hidden=(6,), delays=2, readout_gain=5, initial_sd=(0.5, 0.1))
    trained = []
    for spike in (FastSigmoid.apply, st.spike):
        first = layers.draw(task, of_equations(equations(spike)))
        options = {"rule": None, "hidden_rule": st.Surrogate(slope=10), "optimizer": st.Adam(), "dtype": "float64"}
        trained.append(st.fit(first, task, epochs=1 if slow else 4, **options, **engine).network.weights[0])
    torch.testing.assert_close(*trained)
    assert (trained[0] - first.weights[0]).abs().max() > 1e-4
