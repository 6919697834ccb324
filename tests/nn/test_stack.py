"""A `Stack` computes what its layers compute one by one."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings, strategies as some
from torch.utils.checkpoint import checkpoint

from spiketorch.kernels.bptt.numba import dense_trials
from spiketorch.kernels.regularizers import dropout_factors
from spiketorch.nn import Readout, SpikingLayer, Stack
from tests.nn.test_modules import SPIKES
from tests.nn.test_recurrent import gradients
from tests.sequence_autograd import NEURONS

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


def is_fused(outputs):
    nodes = [outputs.grad_fn]
    for node in nodes:
        nodes += (each for each, _ in node.next_functions if each is not None and each not in nodes)
    return any("StackFunction" in each.name() for each in nodes)


def results(model, outputs):
    return outputs, *gradients(outputs, list(model.parameters()))


def two_layers(*between):
    neuron = NEURONS["adlif"]
    first, second = (SpikingLayer(pre, 19, delays=2, neuron=neuron, recurrent=1, runs=2) for pre in (6, 19))
    return Stack(first, *between, second, *between, Readout(19, 3, mode="steps", runs=2)).double()


@settings(max_examples=30)
@given(some.data())
def test_generated_stacks_agree_with_their_layers(data):
    def pick(*values):
        return data.draw(some.sampled_from(values))

    torch.manual_seed(0)
    sizes, runs, steps = [pick(3, 1, 18), *pick([5], [19, 16], [1])], pick(None, 3), pick(17, 1, 4)
    options = {"runs": runs, "delay_step": pick(1, 2), "first_delay": pick(0, 2), "learn_delays": pick(False, True)}
    neuron, recurrent = NEURONS[pick("adlif", "graded")], pick(0, 2)
    layers = [
        SpikingLayer(pre, post, delays=2, neuron=neuron, recurrent=recurrent, bias=True, **options)
        for pre, post in pairwise(sizes)
    ]
    kind = pick({}, {"mode": "max"}, {"mode": "steps"}, {"time": 3.0})
    stack = Stack(
        *layers, Readout(sizes[-1], pick(2, 17), delays=pick(2, 9), bias=pick(False, True), **kind, **options)
    )
    shape = [*[runs] * pick(0, bool(runs)), trials := pick(9, 1), steps, sizes[0]]
    inputs = (3 * torch.rand(shape) * (torch.rand(shape) < 0.5)).double()
    lengths = None if "time" in kind else pick(None, torch.randint(1, steps + 1, (trials,)))
    found, expected = stack.double()(inputs, lengths), stack[-1](torch.nn.Sequential(*layers)(inputs), lengths)
    assert is_fused(found) and not is_fused(expected)
    torch.testing.assert_close(results(stack, found), results(stack, expected), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("kept", [True, False], ids=["kept", "repeated"])
def test_each_backward_pass_has_its_own_inputs_and_dropout(monkeypatch, kept):
    monkeypatch.setattr(dense_trials, "_KEPT_BYTES", dense_trials._KEPT_BYTES * kept)
    stack, batches = two_layers(torch.nn.Dropout(0.3)), (SPIKES, ~SPIKES, SPIKES)

    def one_by_one(inputs):
        keys, probability = torch.randint(2**32, (2,)), torch.tensor([0.3, 0.3], dtype=torch.float64)
        for index, layer in enumerate(stack[:-1:2]):
            inputs = layer(inputs)
            inputs = inputs * dropout_factors(inputs, keys, 0, index, probability)
        return stack[-1](inputs)

    torch.manual_seed(1)
    expected = [results(stack, one_by_one(each)) for each in batches]
    torch.manual_seed(1)
    first, second, third = stack(batches[0]), checkpoint(stack, batches[1], use_reentrant=False), stack(batches[2])
    torch.autograd.grad(third.sum(), stack[0].weight, retain_graph=True)
    torch.testing.assert_close([results(stack, each) for each in (third, first, second)], [expected[2], *expected[:2]])
    assert not first.allclose(third) and stack.eval()(SPIKES).equal(stack(SPIKES))


def test_the_number_of_threads_changes_no_bit():
    stack, found = two_layers().float(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        with torch.inference_mode():
            stack(SPIKES.repeat(3, 1, 1))
        found.append(results(stack, stack(SPIKES.repeat(3, 1, 1))))
    assert all(map(torch.equal, *found))


def test_what_the_fused_kernels_cannot_do_is_done_layer_by_layer():
    stack, seen = two_layers(), []
    assert is_fused(stack(SPIKES)) and not is_fused(stack(inputs := SPIKES.double().requires_grad_()))
    assert torch.autograd.grad(stack(inputs).sum(), inputs)[0].any()
    assert not is_fused(two_layers(torch.nn.Identity())(SPIKES))
    with stack[1].register_forward_hook(lambda module, inputs, spikes: seen.append(spikes)):
        assert not is_fused(stack(SPIKES)) and len(seen) == 1


def test_a_parameter_that_changes_before_the_backward_pass_is_an_error():
    stack = two_layers()
    outputs = stack(SPIKES)
    with torch.no_grad():
        stack[0].weight += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        outputs.sum().backward()
