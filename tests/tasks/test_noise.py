import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.kernels.events import Events
from spiketorch.kernels.input_noise import InputNoise, Streams, add_noise
from spiketorch.rng import Rng


def noisy(dt=1.0, **noise):
    spikes = np.zeros((4, 50, 101, 50), bool)
    spikes[:, :, 50] = True
    keys = np.stack([Rng.of(0, 4).fork(stream).keys for stream in Streams._fields]).view(np.int64)
    noise = InputNoise(**vars(st.Noise(**noise)), dt=dt, group_size=50, keys=torch.from_numpy(keys)[None])
    return add_noise(Events.from_grid(torch.from_numpy(spikes)), noise).grid.numpy()


def test_jitter_has_its_deviation_in_ms():
    steps = noisy(jitter=3, dt=0.5).nonzero()[2]
    assert len(steps) == 10_000
    assert (steps.mean(), steps.std()) == pytest.approx((50, 6), abs=0.2)


def test_spikes_are_dropped_at_their_probability():
    assert noisy(drop=0.3).sum() == pytest.approx(7000, abs=150)


def test_spikes_are_added_at_their_rate_per_ms():
    assert noisy(drop=1, add=0.02, dt=0.5).mean() == pytest.approx(0.01, rel=0.04)


def test_test_noise_changes_the_errors_but_not_the_learning():
    task = st.Logic().draw(runs=3)
    network = st.Architecture().draw(task)
    clean, tested = (st.fit(network, task, epochs=80, test_noise=noise) for noise in (None, st.Noise(jitter=2)))
    assert clean.network.weights[-1].equal(tested.network.weights[-1])
    assert (clean.curves["ste"] != tested.curves["ste"]).any()


def test_vanishing_training_noise_learns_as_none_does():
    task = st.Logic().draw(runs=3)
    network = st.Architecture().draw(task)
    clean, faint = (
        st.fit(network, task, epochs=80, train_noise=n, dtype="float64") for n in (None, st.Noise(jitter=1e-9))
    )
    np.testing.assert_allclose(faint.network.weights[-1], clean.network.weights[-1], atol=1e-12)


def test_training_with_jitter_helps_against_jitter():
    task, jitter = st.Logic(outputs=5).draw(runs=20), st.Noise(jitter=1)
    options = {
        "epochs": 600,
        "rule": st.ReSuMe(learning_rate=0.002),
        "scaling": st.Scaling(rate_min=0.03, rate_max=0.1),
    }
    results = (
        st.fit(st.Architecture().draw(task), task, train_noise=n, test_noise=jitter, **options) for n in (None, jitter)
    )
    plain, hardened = (result.curves["le"][-100:].mean() for result in results)
    assert hardened < 0.7 * plain
