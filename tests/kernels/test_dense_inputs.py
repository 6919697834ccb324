"""The backends that draw input noise on their device give exactly the spikes that the host draws for numba."""

import importlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

from spiketorch.kernels.dense_inputs import ChosenTrials
from spiketorch.kernels.events import Events
from spiketorch.kernels.input_noise import InputNoise, add_noise

MODULES = {"torch": "spiketorch.kernels.dense_inputs", "triton": "spiketorch.kernels.triton.dense_inputs"}
RUNS = 2
GROUP = 4  # slots


def test_any_part_of_a_group_has_the_noise_of_the_host(engine, slow):
    if engine["backend"] == "numba":
        pytest.skip("it is the reference")
    dense_inputs = importlib.import_module(MODULES[engine["backend"]]).dense_inputs

    @settings(max_examples=25 if slow else 100)
    @given(
        sets=some.sampled_from([1, RUNS]),
        neurons=some.sampled_from([5, 1, 40]),
        spikes=some.sampled_from([600, 0, 7]),
        counted=some.booleans(),
        jitter=some.sampled_from([1.3, 0, 1e9]),
        drop=some.sampled_from([0.3, 0, 1]),
        add=some.sampled_from([0.1, 0, 1e-300, 1]),
        dt=some.sampled_from([0.7, 2]),
        skipped=some.integers(0, GROUP - 1),
        seed=some.integers(0, 99),
    )
    def agrees(sets, neurons, spikes, counted, skipped, seed, **amounts):
        rng = np.random.default_rng(seed)
        shape = sets, 3, 9, neurons
        events = Events.of(
            shape, *(rng.integers(size, size=spikes) for size in (3 * sets, 9, neurons)), counted=counted
        )
        patterns = rng.integers(-1, 3, (RUNS, GROUP), dtype=np.int32)
        keys = torch.from_numpy(rng.integers(-(2**63), 2**63, (2, 4, RUNS)))
        expected = add_noise(events.select(patterns), InputNoise(**amounts, group_size=GROUP, keys=keys), GROUP)

        like = torch.zeros((), device=engine["device"])
        noise = InputNoise(**amounts, group_size=GROUP, keys=keys.to(like.device))
        chosen = torch.from_numpy(patterns).to(like.device)[:, skipped:]
        found = dense_inputs(ChosenTrials(events.on_device(like, has_noise=True), chosen, noise, GROUP + skipped))
        assert torch.equal(found.cpu(), expected.counts()[:, skipped:])

    agrees()


def test_repeats_count_the_earlier_spikes_of_the_same_trial_and_code():
    trial = np.array([0, 0, 0, 2, 2, 2])
    events = Events.of((1, 4, 5, 2), trial, np.array([1, 3, 3, 3, 3, 3]), 0 * trial, counted=True)
    assert events.repeats().tolist() == [0, 0, 1, 0, 1, 2]
