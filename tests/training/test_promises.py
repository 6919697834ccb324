"""Run k depends on the seed, k and the settings alone."""

import copy

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.kernels.local import torch as torch_backend
from tests import samples

PRINTED = st.Scaling(rate_min=0.3, rate_max=0.1)
NOISE = st.Noise(jitter=1, drop=0.1, add=0.002)
CASES = {
    "logic": (st.Logic(), {"scaling": PRINTED}),
    "noise": (st.Logic(outputs=2), {"train_noise": NOISE, "test_noise": NOISE}),
    "mapping": (st.Mapping(inputs=30, duration=80), {"rule": st.FILT()}),
    "classification": (st.Classification(spikes=samples.timed_trials(4)), {"rule": st.SPAN(learning_rate=0.1)}),
    "gradient": (st.Logic(), {"hidden_rule": st.Surrogate(), "optimizer": st.Adam(batch=7), "train_noise": NOISE}),
}


def train(case, runs, epochs=60, seed=0, **options):
    spec, defaults = CASES[case]
    task = spec.draw(runs, seed)
    return st.fit(st.Architecture(initial_max=0.3).draw(task), task, epochs=epochs, **defaults | options)


def assert_same(part, whole, runs=slice(None), tolerance=0):
    for name in ("ste", "le"):
        np.testing.assert_allclose(part.curves[name], whole.curves[name][:, runs], rtol=0, atol=tolerance)
    for ours, theirs in zip(part.network.weights, whole.network.weights, strict=True):
        np.testing.assert_allclose(ours, theirs[runs], rtol=0, atol=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_a_run_does_not_depend_on_the_others(case):
    whole = train(case, 100)
    assert_same(train(case, 5), whole, slice(5))
    assert_same(train(case, [97, 3]), whole, [97, 3])


def test_a_run_does_not_depend_on_the_others_on_any_backend(engine, slow):
    options = {"epochs": 1 if slow else 40, "dtype": "float64", **engine}
    assert_same(train("logic", [1], **options), train("logic", 2, **options), [1], 1e-9)


def test_a_run_does_not_depend_on_the_number_of_epochs():
    np.testing.assert_array_equal(train("noise", 3, 20).curves["ste"], train("noise", 3, 300).curves["ste"][:20])


def test_seeds_share_no_run():
    first, second = (st.Logic().draw(20, seed).inputs for seed in (0, 1))
    assert len(torch.cat([first, second]).unique(dim=0)) == 40


@pytest.mark.parametrize("case", ["logic", "noise"])
def test_backends_agree_in_double_precision(engine, slow, case):
    if engine["backend"] == "numba":
        pytest.skip("it is the reference")
    options = {"runs": 1 if slow else 4, "epochs": 2 if slow else 100, "dtype": "float64"}
    assert_same(train(case, **options, **engine), train(case, **options, backend="numba"), tolerance=1e-9)


def test_the_torch_backend_gives_the_same_in_small_batches(monkeypatch):
    whole = train("logic", 5, 20, backend="torch", dtype="float64")
    monkeypatch.setattr(torch_backend, "BATCH_NUMBERS", 250_000)
    assert_same(train("logic", 5, 20, backend="torch", dtype="float64"), whole, tolerance=1e-9)


def test_training_changes_neither_its_arguments_nor_global_generators():
    task = st.Logic().draw(2)
    network = st.Architecture().draw(task)
    weights, torch_state, numpy_state = network.weights[1].clone(), torch.get_rng_state(), np.random.get_state()[1:3]
    st.fit(network, task, epochs=5, dtype="float64")
    assert torch.equal(network.weights[1], weights) and torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state()[1:3], numpy_state)


def test_every_public_name_exists():
    assert all(callable(getattr(st, name)) for name in st.__all__)


@pytest.mark.parametrize("kind", ["paper", "sequences"])
def test_a_result_resumes_with_the_bits_of_one_call(kind):
    task = st.Logic().draw(3)
    layers = st.Architecture()
    options = {"train_noise": NOISE, "scaling": PRINTED}
    if kind == "sequences":
        x, y = samples.sequences()
        task = st.Sequences(x=x, y=y).draw(3)
        layers = st.Architecture(hidden=(5,), delays=2, recurrent=True, initial_gain=4, readout_mode="steps")
        options = {
            "optimizer": st.Adam(batch=8, schedule="constant", average=0.9),
            "regularizer": st.Regularizer(dropout=0.3),
        }
    whole, none, first = (st.fit(layers.draw(task), task, epochs=each, **options) for each in (6, 0, 1))
    for resumed in (none.resume(6), first.resume(6), first.resume(3).resume(3).resume(6)):
        np.testing.assert_equal(resumed.curves, whole.curves)
        torch.testing.assert_close(resumed.network.weights, whole.network.weights, rtol=0, atol=0)
    with pytest.raises(st.InputError, match="fewer than the 6"):
        whole.resume(5)
    with pytest.raises(st.InputError, match="cannot resume"):
        copy.copy(whole).resume(7)


def test_a_cosine_schedule_cannot_be_extended():
    task = st.Logic().draw(1)
    with pytest.raises(st.InputError, match="schedule='constant'"):
        st.fit(st.Architecture().draw(task), task, epochs=1, optimizer=st.Adam()).resume(2)
