"""Each backend against the pair-by-pair reference, on generated shapes and settings."""

import functools
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from tests import reference


class Lopsided:
    """A window that never fades, and ends on different values."""

    def window(self, lag):
        return 0.002 * torch.tanh(lag / 3 + 0.2)


RULES = [
    st.ReSuMe(learning_rate=0.01),
    st.ReSuMe(learning_rate=0.02, acausal_ratio=0.3, offset=0.001, tau=0.5),
    st.INST(learning_rate=0.01),
    st.FILT(learning_rate=0.03),
    st.SPAN(learning_rate=0.003),
    Lopsided(),
]
NEURONS = [st.LIF(), st.LIF(rest=0, threshold=3, reset=0, tau=6, tau_synapse=2), st.LIF(threshold=-58, tau=3)]
SCALINGS = [st.Scaling(), st.Scaling(rate_min=0.3, rate_max=0.1, factor=0.2), st.Scaling(rate_min=0, rate_max=0.05)]


def check(engine, *, sizes, steps, delays, spacing, dt, patterns, classes, runs, shared, seed, epochs=2):
    random = np.random.default_rng(seed)
    rules, neurons, scalings = (
        [pool[i] for i in random.integers(len(pool), size=runs)] for pool in (RULES, NEURONS, SCALINGS)
    )
    sets = 1 if shared else runs
    inputs = random.random((sets, patterns, steps, sizes[0])) < 0.2
    targets = random.random((sets, classes, steps, sizes[-1])) < 0.08
    labels, counts = (random.integers(classes, size=patterns), random.integers(3, size=(epochs, runs, patterns)))
    limit = 2.9
    weights = [
        (random.uniform(-4, 12, (runs, pre, post, delays)) / (pre * delays)).clip(-limit / 1.01, limit / 1.01)
        for pre, post in pairwise(sizes)
    ]
    task = st.Task(inputs=inputs, targets=targets, labels=labels, runs=runs, dt=dt, presentations=counts, tolerance=6)
    network = st.Network(weights, neuron=neurons, dt=dt, delay_step=spacing * dt, weight_limit=limit)

    result = st.fit(network, task, epochs=epochs, rule=rules, scaling=scalings, dtype="float64", **engine)

    for run, rule in enumerate(rules):
        window = functools.cache(lambda lag, rule=rule: float(rule.window(torch.tensor(lag, dtype=torch.float64))))
        curves, final = reference.train(
            inputs[run % sets], targets[run % sets], labels, [w[run] for w in weights], counts[:, run], window=window,
            scaling=scalings[run], neuron=neurons[run], dt=dt, spacing=spacing, limit=limit, tolerance=6,
        )  # fmt: skip
        for name, curve in curves.items():
            np.testing.assert_allclose(result.curves[name][:, run], curve, rtol=0, atol=1e-9, err_msg=name)
        for ours, expected in zip(result.network.weights, final, strict=True):
            np.testing.assert_allclose(ours[run], expected, rtol=0, atol=1e-9)


def test_generated_cases_agree_with_the_reference(engine, slow):
    @settings(max_examples=8 if slow else 50)
    @given(
        some.fixed_dictionaries(
            {
                "sizes": some.lists(some.sampled_from([3, 1, 2, 7, 17]), min_size=2, max_size=4),
                "steps": some.sampled_from([23, 1, 5, 16, 40]),
                "delays": some.integers(1, 5),
                "spacing": some.integers(1, 3),
                "dt": some.sampled_from([1.0, 0.5]),
                "patterns": some.integers(1, 5),
                "classes": some.integers(1, 3),
                "runs": some.integers(1, 3),
                "shared": some.booleans(),
                "seed": some.integers(0, 2**32),
            }
        )
    )
    def agrees(case):
        check(engine, **case)

    agrees()


@pytest.mark.parametrize(
    "case",
    [
        {"sizes": [37, 35, 3], "steps": 19, "patterns": 2},
        {"sizes": [3, 33], "steps": 70, "patterns": 2},
        {"sizes": [2, 1], "steps": 5, "patterns": 259, "runs": 1, "epochs": 1},
        {"sizes": [40, 1], "steps": 70, "patterns": 2, "runs": 1},
    ],
    ids=["wide", "long", "many patterns", "dense spikes into one neuron"],
)
def test_sizes_past_a_vector_or_tile_agree_with_the_reference(engine, case):
    check(engine, **{"delays": 3, "spacing": 2, "dt": 1.0, "classes": 2, "runs": 2, "shared": False, "seed": 1} | case)
