"""A step gives what plain torch would give, values and gradients, or it is refused with its line."""

import inspect
import itertools
import random
import re

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.nn import Neurons
from spiketorch.tracing import backward, checking, operations, program
from tests.conftest import needs_gpu
from tests.own_neurons import FastSigmoid, of_equations
from tests.tracing.steps import assert_as_in_torch, traced_layer

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


def own_surrogate(v, drive):
    v = 0.9 * v + drive
    fired = FastSigmoid.apply(v - 1)
    return fired, v - fired


def no_grad(v, drive):
    with torch.no_grad():
        fired = st.spike(v - 1)
    v = 0.9 * v * (1 - fired) + drive
    return v, v


def constant_for_each_neuron(v, drive):
    return drive * torch.arange(5.0), v


def property_of_the_type(v, drive):
    return drive.relu() / drive.relu().clamp(min=torch.finfo(drive.dtype).tiny), v


def maximum_with_nan(v, drive):
    return torch.maximum(torch.zeros_like(drive), drive.sqrt()).detach() + drive, v


@pytest.mark.parametrize(
    "equations", [own_surrogate, no_grad, constant_for_each_neuron, property_of_the_type, maximum_with_nan]
)
def test_each_backend_gives_what_torch_gives(equations, engine):
    assert_as_in_torch(traced_layer(equations, **engine), equations)


def gradients_switched_on_again(v, drive):
    with torch.set_grad_enabled(False):
        leak = 0.5 * v
        with torch.enable_grad():
            gain = torch.sigmoid(v)
    return leak + gain * drive, leak + drive


def changed_in_place_under_no_grad(v, drive):
    v = v + drive
    with torch.no_grad():
        v.clamp_(-0.3, 0.3)
    return v, v


def assignment_through_a_mask(v, drive):
    v = v + drive
    above = v > 1
    v[above] = 0.5 * v[above] - 1
    v[v < -1] += 0.25
    return v, v


def number_of_neurons(v, drive):
    return drive / drive.shape[-1] + torch.zeros(v.shape, dtype=v.dtype), v


def new_tensor_on_the_same_device(v, drive):
    return torch.max(drive, v.new_tensor(0.25)) * torch.linspace(0, 1, v.size(1), device=v.device), v


def numpy_constant(v, drive):
    return drive * torch.from_numpy(np.arange(5.0)) * np.float64(0.3), v


_LOG = []


def writes_a_log(v, drive):
    _LOG.append(1)
    return v + drive, v + drive


@pytest.mark.parametrize(
    "equations",
    [
        gradients_switched_on_again,
        changed_in_place_under_no_grad,
        assignment_through_a_mask,
        number_of_neurons,
        new_tensor_on_the_same_device,
        numpy_constant,
        writes_a_log,
    ],
)
def test_a_graph_gives_what_torch_gives(equations):
    assert assert_as_in_torch(traced_layer(equations), equations).any()


def test_a_property_of_the_type_follows_the_layers_type():
    layer = Neurons(2, of_equations(lambda v, drive: (drive * torch.finfo(drive.dtype).eps, v)), backend="torch")
    for dtype in (torch.float32, torch.float64):
        assert layer(torch.ones(1, 1, 2, dtype=dtype)).tolist() == [[[torch.finfo(dtype).eps] * 2]]


def change_through_an_alias(v, drive):
    v = v + drive
    v.data.clamp_(-0.3, 0.3)  # refused
    return v, v


def change_through_a_detached_tensor(v, drive):
    v = v + drive
    v.detach().mul_(0.5)  # refused
    return v, v


def change_through_a_view(v, drive):
    v = v + drive
    v.view_as(v).add_(1)  # refused
    return v, v


def assignment_to_data(v, drive):
    v = v + drive
    v.data = v.data.clamp(-0.3, 0.3)  # refused
    return v, v


class InPlace(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.mark_dirty(x)
        return x.mul_(2)

    @staticmethod
    def backward(context, grad):
        return 3 * grad


def function_in_place(v, drive):
    return InPlace.apply(v + drive), v  # refused


def hook(v, drive):
    v = v + drive
    if v.requires_grad:
        v.register_hook(lambda grad: grad.clamp(-0.1, 0.1))  # refused
    return v, v


def number_of_trials(v, drive):
    return drive / drive.shape[0], v  # refused


def number_of_entries(v, drive):
    return drive / drive.numel(), v  # refused


def branch_on_the_type(v, drive):
    return drive * v if drive.dtype == torch.float32 else drive, v


def half_precision(v, drive):
    return drive.half().to(drive.dtype), v  # refused


def branch_on_the_gradient_mode(v, drive):
    return drive * (2 if torch.is_grad_enabled() else 3), v


def neighbours(v, drive):
    return drive.roll(1, 1), v  # refused


def rare_random_number(v, drive):
    return drive + (torch.rand(()) < 0.02), v  # refused


def rare_number_from_python(v, drive):
    return drive + (random.random() < 1e-9), v  # refused


def rare_number_from_numpy(v, drive):
    return drive + float(np.random.rand() < 1e-9), v  # refused


_GENERATOR = np.random.default_rng(0)


def rare_number_from_a_generator(v, drive):
    return drive + float(_GENERATOR.random() < 1e-9), v  # refused


_COUNTER = itertools.count()


def counter(v, drive):
    return drive * (next(_COUNTER) < 10**9), v  # refused


def dropout(v, drive):
    return torch.nn.functional.dropout(drive, 0.001), v  # refused


REPEATABLE = [
    change_through_an_alias,
    change_through_a_detached_tensor,
    change_through_a_view,
    assignment_to_data,
    function_in_place,
    hook,
    number_of_trials,
    number_of_entries,
    branch_on_the_type,
    half_precision,
    branch_on_the_gradient_mode,
    neighbours,
    rare_number_from_python,
    rare_number_from_numpy,
    rare_number_from_a_generator,
    counter,
]


@pytest.mark.parametrize("equations", [*REPEATABLE, rare_random_number, dropout])
def test_a_refusal_names_the_line_and_the_torch_backend(equations):
    with pytest.raises(st.InputError, match=r'at .*\.py, line \d+.*backend="torch"') as error:
        Neurons(5, of_equations(equations))
    lines, first = inspect.getsourcelines(equations)
    for number, line in enumerate(lines, first):
        assert "# refused" not in line or f"test_contract.py, line {number}:" in str(error.value)


@pytest.mark.parametrize("equations", REPEATABLE)
def test_the_torch_backend_runs_a_refused_step_as_it_is(equations):
    assert_as_in_torch(Neurons(5, of_equations(equations), backend="torch").double(), equations)


def test_tracing_leaves_torchs_generator_alone():
    before = torch.get_rng_state()
    Neurons(5, of_equations(rare_random_number), backend="torch")
    Neurons(5, of_equations(lambda v, drive: (drive + st.normal_like(v), v)))
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize(
    ("table", "name", "wrong", "where"),
    [
        (operations.FUNCTIONS, "sin", lambda x: x.sin() * 1.0001, "the output"),
        (operations.FUNCTIONS, "sin", lambda x: x.sin().where(x < 1e4, 0.0), "the output"),
        (operations.FUNCTIONS, "gt", lambda a, b: a > b + 0.01, "the new `v`"),
        (backward.RULES, "sin", lambda grad, result, x: (grad * x.sin(),), "the gradient of `drive`"),
    ],
    ids=["slightly", "far from the threshold", "near the threshold", "gradient"],
)
def test_the_probes_catch_a_fault_of_the_tracer(table, name, wrong, where, monkeypatch, request):
    request.addfinalizer(program.program_of.cache_clear)
    program.program_of.cache_clear()
    monkeypatch.setattr(checking, "_passed", set())
    monkeypatch.setitem(table, name, wrong)
    with pytest.raises(st.InputError, match=re.escape(f"differs from plain torch in {where}")):
        Neurons(5, of_equations(lambda v, drive: (torch.sin(drive), torch.where(v > 37, 0, v))))


def with_a_constant_on_the_host(v, drive):
    return torch.atan(drive) * torch.arange(5.0), v


@pytest.mark.parametrize("device", [pytest.param("cuda", marks=needs_gpu)])
def test_a_step_that_is_not_traced_may_hold_a_constant_on_the_host(device):
    layer = Neurons(5, of_equations(with_a_constant_on_the_host), backend="torch").double().to(device)
    assert_as_in_torch(layer, with_a_constant_on_the_host)
