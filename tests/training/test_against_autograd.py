"""Learning by gradient on each backend, against autograd and torch.optim on a step-by-step simulation."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from tests import autograd

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
NEURONS = [st.LIF(), st.LIF(rest=0, threshold=3, reset=0, tau=6, tau_synapse=2)]
RULES = [st.ReSuMe(learning_rate=0.02, acausal_ratio=0.3, offset=0.001), st.FILT(learning_rate=0.03)]


def check(engine, *, sizes, steps, delays, spacing, patterns, runs, shared, readout, adam, frozen, seed):
    random, epochs, classes = np.random.default_rng(seed), 2, 3
    sizes, sets = [*sizes[:-1], classes if readout else sizes[-1]], 1 if shared else runs
    inputs = random.random((sets, patterns, steps, sizes[0])) < 0.25
    targets = random.random((sets, classes, steps, sizes[-1])) < 0.08
    labels, counts = random.integers(classes, size=patterns), random.integers(1, 3, size=(epochs, runs, patterns))
    weights = [random.uniform(-6, 18, (runs, pre, post, delays)) / (pre * delays) for pre, post in pairwise(sizes)]
    neurons, rules = ([pool[(seed + run) % 2] for run in range(runs)] for pool in (NEURONS, RULES))
    slopes, rates = random.uniform(1, 20, runs), random.uniform(0.01, 0.05, runs)
    kind, at = st.Adam if adam else st.PlainSum, steps + 1 if readout == "final" else None
    network = st.Network(
        weights,
        neuron=neurons,
        delay_step=spacing,
        weight_limit=50,
        readout_gain=3 if readout else None,
        readout_time=at,
    )

    result = st.fit(
        network, st.Task(inputs=inputs, targets=targets, labels=labels, runs=runs, presentations=counts), epochs=epochs,
        rule=None if readout else rules,
        hidden_rule="frozen" if frozen else [st.Surrogate(slope=each) for each in slopes],
        optimizer=[kind(learning_rate=rate, batch=None, schedule="cosine", penalty=0.1) for rate in rates],
        dtype="float64", **engine,
    )  # fmt: skip

    for run in range(runs):
        own = [torch.tensor(layer[run], requires_grad=True) for layer in weights]
        learning = own[-1:] if frozen else own
        optimizer = (torch.optim.Adam if adam else torch.optim.SGD)(learning)
        model = {"neuron": neurons[run], "spacing": spacing, "slope": slopes[run]}
        spikes, desired = torch.tensor(inputs[run % sets]).double(), torch.tensor(targets[run % sets][labels]).double()
        for epoch, shown in enumerate(torch.tensor(counts[:, run])):
            if readout:
                losses = autograd.cross_entropies(spikes, own, labels, gain=3, at=at, **model)
            else:
                losses = -autograd.merits(spikes, own, desired, rules[run], **model)
            total = (losses * shown).sum() + 0.05 * sum(layer.square().sum() for layer in learning)
            optimizer.zero_grad()
            (total / shown.sum() if adam else total).backward()
            optimizer.param_groups[0]["lr"] = rates[run] * (1 + math.cos(math.pi * epoch / epochs)) / 2
            optimizer.step()
        for ours, theirs in zip(result.network.weights, own, strict=True):
            np.testing.assert_allclose(ours[run], theirs.detach(), rtol=0, atol=1e-9)
        if readout:
            loss = autograd.cross_entropies(spikes, own, labels, gain=3, at=at, **model).mean().item()
            assert result.curves["test_loss"][-1, run] == pytest.approx(loss, abs=1e-9)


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
                "frozen": some.sampled_from([False, False, False, True]),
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
    check(engine, sizes=sizes, readout=readout, adam=True, frozen=False, **case)
