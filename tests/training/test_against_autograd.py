"""Learning by gradient on each backend, against autograd and torch.optim on a step-by-step simulation."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from spiketorch.kernels.bptt import layerwise
from spiketorch.rng import Rng
from tests import autograd

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
NEURONS = [st.LIF(), st.LIF(rest=0, threshold=3, reset=0, tau=6, tau_synapse=2)]
RULES = [st.ReSuMe(learning_rate=0.02, acausal_ratio=0.3, offset=0.001), st.FILT(learning_rate=0.03)]


SCALING = st.Scaling(rate_min=0.08, rate_max=0.12, factor=0.1)


def minibatches(counts, batch, runs, run, epoch):
    """The patterns in each of one epoch's minibatches. Only the random numbers come from the package."""
    shown = np.arange(len(counts)).repeat(counts)
    if batch is None:
        return [shown]
    shown = shown[Rng.of(0, runs).fork("order", epoch).uniform(len(shown))[run].argsort()]
    return np.split(shown, range(batch, len(shown), batch))


def scale(layers, spike_counts, duration):
    """Synaptic scaling, given each hidden neuron's spikes in `duration` ms."""
    for weights, spikes in zip(layers, spike_counts, strict=False):
        rate = (spikes / duration).round(decimals=12)
        step = SCALING.factor * ((rate < SCALING.rate_min).double() - (rate > SCALING.rate_max).double())
        weights.data = torch.where(weights > 0, weights * (1 + step[:, None]), weights / (1 + step[:, None]))


def check(engine, *, sizes, steps, delays, spacing, patterns, runs, shared, readout, adam, batch, hidden, seed):
    """Returns, for each hidden layer, the share of its neurons that fired while they were trained."""
    random, epochs, classes = np.random.default_rng(seed), 2, 3
    sizes, sets = [*sizes[:-1], classes if readout else sizes[-1]], 1 if shared else runs
    inputs = random.random((sets, patterns, steps, sizes[0])) < 0.25
    targets = random.random((sets, classes, steps, sizes[-1])) < 0.08
    labels, counts = random.integers(classes, size=patterns), random.integers(1, 3, size=(epochs, runs, patterns))
    weights = [random.uniform(-6, 18, (runs, pre, post, delays)) / (pre * delays) for pre, post in pairwise(sizes)]
    weights[1:] = [2 * layer for layer in weights[1:]]  # hidden neurons fire less often than the inputs
    neurons, rules = ([pool[(seed + run) % 2] for run in range(runs)] for pool in (NEURONS, RULES))
    slopes, rates = random.uniform(1, 20, runs), random.uniform(0.01, 0.05, runs)
    kind, at = st.Adam if adam else st.PlainSum, steps + 1 if readout == "final" else None
    network = st.Network(
        weights,
        neuron=neurons,
        delay_step=spacing,
        weight_limit=500,
        readout_gain=3 if readout else None,
        readout_time=at,
    )
    hidden_rules = {"surrogate": [st.Surrogate(slope=each) for each in slopes], "scaling": SCALING, "frozen": "frozen"}

    result = st.fit(
        network, st.Task(inputs=inputs, targets=targets, labels=labels, runs=runs, presentations=counts), epochs=epochs,
        rule=None if readout else rules, hidden_rule=hidden_rules[hidden],
        optimizer=[kind(learning_rate=rate, batch=batch, schedule="cosine", penalty=0.1) for rate in rates],
        dtype="float64", **engine,
    )  # fmt: skip

    fired = np.zeros(len(sizes) - 2)
    for run in range(runs):
        own = [torch.tensor(layer[run], requires_grad=True) for layer in weights]
        learning = own if hidden == "surrogate" else own[-1:]
        optimizer = (torch.optim.Adam if adam else torch.optim.SGD)(learning)
        model = {"neuron": neurons[run], "spacing": spacing, "slope": slopes[run]}
        spikes, desired = torch.tensor(inputs[run % sets]).double(), torch.tensor(targets[run % sets][labels]).double()
        updates_per_epoch = math.ceil(counts[:, run].sum(1).max() / batch) if batch else 1
        for epoch, shown in enumerate(counts[:, run]):
            spike_counts = [torch.zeros(size, dtype=torch.float64) for size in sizes[1:-1]]
            for update, chosen in enumerate(minibatches(shown, batch, runs, run, epoch), epoch * updates_per_epoch):
                for depth, total in enumerate(spike_counts, 1):
                    total += autograd.hidden_spikes(spikes[chosen], own[:depth], **model).detach().sum((0, 1))
                if readout:
                    losses = autograd.cross_entropies(spikes[chosen], own, labels[chosen], gain=3, at=at, **model)
                else:
                    losses = autograd.window_losses(spikes[chosen], own, desired[chosen], rules[run], **model)
                penalty = 0.05 * sum(layer.square().sum() for layer in learning) * len(chosen) / shown.sum()
                optimizer.zero_grad()
                ((losses.sum() + penalty) / (len(chosen) if adam else 1)).backward()
                progress = update / (epochs * updates_per_epoch)
                optimizer.param_groups[0]["lr"] = rates[run] * (1 + math.cos(math.pi * progress)) / 2
                for state in optimizer.state.values() if adam else ():  # a short epoch skips its last updates
                    state["step"].fill_(update)
                optimizer.step()
            if hidden == "scaling":
                scale(own, spike_counts, shown.sum() * steps)
        fired += [(total > 0).double().mean() / runs for total in spike_counts]
        for ours, theirs in zip(result.network.weights, own, strict=True):
            np.testing.assert_allclose(ours[run], theirs.detach(), rtol=0, atol=1e-9)
        if readout:
            loss = autograd.cross_entropies(spikes, own, labels, gain=3, at=at, **model).mean().item()
            assert result.curves["test_loss"][-1, run] == pytest.approx(loss, abs=1e-9)
    return fired


def test_generated_cases_agree_with_autograd(engine, slow):
    @settings(max_examples=6 if slow else 40)
    @given(
        some.fixed_dictionaries(
            {
                "sizes": some.lists(some.sampled_from([3, 1, 7, 17]), min_size=2, max_size=5),
                "steps": some.sampled_from([13, 2, 20]),
                "delays": some.sampled_from([3, 1, 9]),
                "spacing": some.integers(1, 3),
                "patterns": some.sampled_from([2, 1, 3 if slow else 9]),
                "runs": some.integers(1, 2 if slow else 3),
                "shared": some.booleans(),
                "readout": some.sampled_from([None, "mean", "final"]),
                "adam": some.booleans(),
                "batch": some.sampled_from([2, None, 5]),
                "hidden": some.sampled_from(["surrogate", "surrogate", "scaling", "frozen"]),
                "seed": some.integers(0, 2**32),
            }
        )
    )
    def agrees(case):
        check(engine, **case)

    agrees()


@pytest.mark.parametrize("readout", [None, "mean"])
def test_wide_and_deep_layers_agree_with_autograd(engine, slow, readout):
    sizes = [5, 6, 4, 2] if slow else [35, 70, 33, 20, 66]
    case = {"steps": 16, "delays": 2, "spacing": 1, "patterns": 2, "runs": 2, "shared": False, "seed": 1}
    assert check(engine, sizes=sizes, readout=readout, adam=True, batch=None, hidden="surrogate", **case).min() > 0.5


FIRING = {"sizes": [6, 7, 5, 2], "steps": 24, "delays": 2, "spacing": 1, "runs": 2, "shared": False, "seed": 2}


@pytest.mark.parametrize(
    ("readout", "adam", "batch", "hidden"),
    [
        ("mean", True, 3, "surrogate"),
        (None, False, 3, "surrogate"),
        (None, True, None, "scaling"),
        (None, False, 3, "scaling"),
        ("final", True, 3, "scaling"),
    ],
)
def test_minibatches_and_scaling_agree_with_autograd(engine, slow, readout, adam, batch, hidden):
    fired = check(engine, patterns=3 if slow else 7, readout=readout, adam=adam, batch=batch, hidden=hidden, **FIRING)
    assert fired.min() > 0.5


@pytest.mark.parametrize("readout", [None, "mean"])
def test_gradients_that_are_summed_over_chunks_agree_with_autograd(engine, monkeypatch, readout):
    """numba sums groups of four trials or more. The other backends take as many trials as the memory limit allows."""
    monkeypatch.setattr(layerwise, "BATCH_NUMBERS", 2000)  # two trials on a CPU
    patterns = 20 if engine["backend"] == "numba" else 3
    assert check(engine, patterns=patterns, readout=readout, adam=True, batch=None, hidden="surrogate", **FIRING).all()
