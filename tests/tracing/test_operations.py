"""Each operation of a step on each backend against torch: in random steps, over its range, and at special values."""

import math
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given, settings, strategies as draw
from torch.nn.functional import hardtanh, leaky_relu, softplus

import spiketorch as st
from spiketorch.nn import Neurons, SpikingLayer
from tests.neurons.test_generated_code import assert_equals_autograd, make
from tests.own_neurons import FastSigmoid
from tests.tracing.steps import traced_layer

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning", "ignore::RuntimeWarning")


def without_gradient(x):
    with torch.no_grad():
        return 0.5 * x


def masked(a, b):
    result = (a + 0 * b).clone()
    result[result > 0.3] = -0.2
    return result


# The offsets keep a sum of round numbers away from a jump, where rounding would decide.
UNARY = [
    torch.neg,
    torch.abs,
    torch.relu,
    torch.sigmoid,
    torch.tanh,
    torch.sin,
    torch.cos,
    softplus,
    without_gradient,
    lambda x: torch.exp(-(x**2)),
    lambda x: x**3,
    lambda x: torch.sqrt(x * x + 0.5),
    lambda x: x.detach(),
    lambda x: x.clamp(-0.5, 0.7),
    lambda x: st.spike(x - 0.3137),
    lambda x: FastSigmoid.apply(x - 0.2137),
    lambda x: (1.5 + x.abs()) ** -2,
    lambda x: (0.5 + x.abs()) ** 1.3,
    lambda x: 0.7**x,
    lambda x: 1 - x,
    lambda x: torch.expm1(x.clamp(max=1)),
    lambda x: torch.log(x * x + 0.1),
    lambda x: torch.log1p(x.abs()),
    lambda x: torch.sign(x - 0.0137),
    lambda x: torch.floor(3 * x + 0.0137),
    lambda x: torch.round(2 * x + 0.0137),
    lambda x: (x + 0.0137).detach() // 0.75,
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.minimum,
    torch.maximum,
    masked,
    lambda a, b: a / (2 + b * b),
    lambda a, b: (1.1 + a * a) ** b,
    lambda a, b: (a + 0.0137) % (0.5 + b * b),
    lambda a, b: torch.where(a > b + 0.01, a, 2 * b),
    lambda a, b: a * ((a <= 0.2) | ~(b < 0.1)),
    lambda a, b: torch.where((a != 7) & (b >= 0.3), b, 0.5),
    lambda a, b: torch.clamp(a, min=b - 0.125),
]
OPERATIONS = [*(lambda a, _, function=function: function(a) for function in UNARY), *BINARY]


def through_data(a, b):
    result = a + b
    result.data.mul_(0.5)
    return result


def with_hook(a, b):
    result = a + b
    if result.requires_grad:
        result.register_hook(torch.tanh)
    return result


REFUSED = [
    through_data,
    with_hook,
    lambda a, b: torch.erf(a),
    lambda a, b: a - a.mean(),
    lambda a, b: a.flip(1),
    lambda a, b: a / len(a),
    lambda a, b: a + (torch.rand(()) < 1e-9),
    lambda a, b: a.to(torch.int32) + b,
]


@dataclass(frozen=True, kw_only=True)
class Generated(st.Neuron):
    recipe: tuple  # an operation, and two of the values so far
    last: object = torch.add  # an operation on the drive and the last value
    gain: float = 0.7
    level: float = 0.4

    def initial_state(self):
        return {"v": 0.1, "w": self.level}

    def step(self, drive, dt, v, w):
        values = [drive, v, w, self.gain, self.level]
        for operation, a, b in self.recipe:
            values.append(OPERATIONS[operation](values[a % len(values)], values[b % len(values)]).clamp(-3, 3))
        v = 0.5 * v + self.last(drive, torch.tanh(sum(values[5::2]) / 4))
        fired = st.spike(v - self.level)
        return fired, {"v": v - fired, "w": torch.tanh(sum(values[6::2]) / 4) + 0.1 * fired}


@draw.composite
def recipes(choose, count):
    order = choose(draw.permutations(range(len(OPERATIONS))))
    place = draw.integers(0, 90)
    return tuple((operation, choose(place), choose(place)) for operation in order[:count])


def assert_generated_equals_autograd(neuron, engine, **options):
    layer, inputs = make(neuron, engine, **options)
    layer.weight.data.normal_(0, 0.4)
    assert_equals_autograd(layer, inputs[:, :6].detach().requires_grad_())


def test_generated_steps_with_every_operation_equal_autograd(engine, slow):
    @settings(max_examples=2 if slow else 4)
    @given(
        recipe=recipes(len(OPERATIONS)),
        shape=draw.sampled_from(["fast_sigmoid", "atan", "exponential", "triangle", "boxcar", "logistic"]),
    )
    def check(recipe, shape):
        torch.manual_seed(0)
        neuron = Generated(recipe=recipe, level=st.PerNeuron(0.2, 0.6))
        SpikingLayer(1, 5, neuron=neuron)  # on the torch backend, a refusal would go unnoticed
        assert_generated_equals_autograd(neuron, engine, surrogate=st.Surrogate(shape=shape, slope=1.5, height=0.7))

    check()


@settings(max_examples=16)
@given(recipe=recipes(6), last=draw.sampled_from(REFUSED))
def test_a_generated_step_with_one_untraceable_operation_is_refused_and_runs_on_torch(recipe, last):
    torch.manual_seed(0)
    neuron = Generated(recipe=recipe, last=last, level=st.PerNeuron(0.2, 0.6))
    with pytest.raises(st.InputError, match=r'test_operations\.py, line \d+.*backend="torch"'):
        SpikingLayer(4, 5, neuron=neuron)
    assert_generated_equals_autograd(neuron, {"backend": "torch", "device": "cpu"})


def test_floor_division_has_the_gradient_of_floor():
    def equations(v, drive):
        quotient = drive.clone()
        quotient //= 2
        return drive // 2 + 7 // drive + quotient + drive, v

    drive = torch.tensor([[[-3.0, 5.0]]], dtype=torch.float64, requires_grad=True)
    outputs = traced_layer(equations, size=2)(drive)
    assert outputs.tolist() == [[[-2 - 3 - 2 - 3, 2 + 1 + 2 + 5]]]
    assert torch.autograd.grad(outputs.sum(), drive)[0].tolist() == [[[1, 1]]]


EXACT = {
    "sign": lambda a, b: a.sign(),
    "floor": lambda a, b: a.floor(),
    "ceil": lambda a, b: a.ceil(),
    "trunc": lambda a, b: a.trunc(),
    "round": lambda a, b: a.round(),
    "maximum": torch.maximum,
    "minimum": torch.minimum,
    "clamp": lambda a, b: a.clamp(min=b),
    "relu": lambda a, b: a.relu(),
    "hardtanh": lambda a, b: hardtanh(a),
    "leaky_relu": lambda a, b: leaky_relu(a, 0.25),
    "fmod": torch.fmod,
    "remainder": torch.remainder,
    "floor_divide": lambda a, b: torch.div(a, b, rounding_mode="floor"),
}
ROUNDED = {
    "exp": lambda a, b: a.exp(),
    "tanh": lambda a, b: a.tanh(),
    "log": lambda a, b: a.log(),
    "log1p": lambda a, b: a.log1p(),
    "softplus": lambda a, b: softplus(a),
    "sin": lambda a, b: a.sin(),
    "cos": lambda a, b: a.cos(),
    "pow": torch.pow,
    "fixed_power": lambda a, b: a**1.75,
}
FUNCTIONS = EXACT | ROUNDED


class AllFunctions(st.Neuron):
    """One step puts a function of `a` and `b` into each variable. The drive chooses the one that gets a gradient."""

    def initial_state(self):
        return dict.fromkeys(("a", "b", *FUNCTIONS), 0.0)

    def step(self, drive, dt, a, b, **others):
        results = {}
        for index, (name, function) in enumerate(FUNCTIONS.items()):
            results[name] = function(*(torch.where(drive == index, each, each.detach()) for each in (a, b)))
        return drive, {"a": a, "b": b} | results


def by_backend(a, b, engine):
    """Return each function's values and the gradients of its arguments, by name."""
    layer = Neurons(len(a), AllFunctions(), backend=engine["backend"]).to(engine["device"], a.dtype)
    drive = torch.arange(len(FUNCTIONS))[:, None, None].expand(-1, 1, len(a)).to(engine["device"], a.dtype)
    state = layer.run(drive).state.detach()
    arguments = [each.to(drive).repeat(len(FUNCTIONS), 1).requires_grad_() for each in (a, b)]
    state.variables.update(a=arguments[0], b=arguments[1])
    values = layer.run(drive, state).state.variables
    own = [values[name][index] for index, name in enumerate(FUNCTIONS)]
    grads = torch.autograd.grad(own, arguments, [torch.ones_like(each) for each in own])
    return {name: (own[i].cpu(), grads[0][i].cpu(), grads[1][i].cpu()) for i, name in enumerate(FUNCTIONS)}


def by_torch(function, a, b):
    arguments = [each.clone().requires_grad_() for each in (a, b)]
    values = function(*arguments)
    return values, *torch.autograd.grad(values, arguments, torch.ones_like(values), materialize_grads=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nan_infinity_zero_and_ties_give_what_torch_gives(dtype, engine):
    special = torch.tensor([math.nan, math.inf, -math.inf, 0, 1, -1, 0.5, -0.5, 1.5, -2.5, 2, -3, 0.1], dtype=dtype)
    a, b = torch.cartesian_prod(special, special).T.contiguous()
    for name, found in by_backend(a, b, engine).items():
        expected = by_torch(FUNCTIONS[name], a, b)
        torch.testing.assert_close(found, expected, equal_nan=True, msg=lambda text, name=name: f"{name}: {text}")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_functions_of_the_cpu_kernels_are_accurate_over_their_whole_range(dtype):
    sizes = 10 ** (torch.rand(3000, dtype=torch.float64) * 24 - 12)
    a = torch.cat([torch.linspace(-800, 800, 3201), torch.randn(3000), torch.randn(3000) * sizes]).to(dtype)
    b = torch.where(torch.rand(len(a)) < 0.3, torch.randint(-9, 9, a.shape) / 4, 3 * torch.randn(len(a))).to(dtype)
    info = torch.finfo(dtype)
    for name, (found, *_) in by_backend(a, b, {"backend": "numba", "device": "cpu"}).items():
        roundings = 0 if name in EXACT else {"tanh": 20, "softplus": 5}.get(name, 3)
        torch.testing.assert_close(
            found,
            FUNCTIONS[name](a, b),
            rtol=roundings * info.eps,
            atol=2 * info.tiny,
            equal_nan=True,
            msg=lambda text, name=name: f"{name}: {text}",
        )
