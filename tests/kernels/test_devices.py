"""Epochs on the meta device: they never wait for it, leave no tensor on the host, and take few launches."""

import dataclasses

import numpy as np
import pytest

import spiketorch as st
from spiketorch.jobs.batch import make_trainer
from spiketorch.learning.method import Method
from spiketorch.training.trainer import Trainer
from tests import experiments, samples
from tests.meta_device import Watch, meta_engine, run_epochs

ADAM = Method(hidden=st.Surrogate(), optimizer=st.Adam(batch=None))
NOISE = st.Noise(jitter=1, drop=0.1, add=0.01)


@pytest.fixture
def triton():
    pytest.importorskip("triton")


def watched_epochs(start, epochs=1):
    with Watch(may_wait=True):
        trainer = start()
    with Watch() as watch:
        run_epochs(trainer, epochs)
    assert watch.mixed == []
    return watch


def watched(backend, epochs, method=None, runs=3, logic=None, **options):
    method = method or Method()
    task = (logic or st.Logic()).draw(runs)
    network = st.Architecture(readout_gain=10 if method.rule is None else None).draw(task)
    return watched_epochs(lambda: Trainer(network, task, meta_engine(backend), method, epochs=2, **options), epochs)


@pytest.mark.parametrize(
    "options", [{}, {"train_noise": NOISE, "record": [1]}, {"method": ADAM}], ids=["plain", "noisy", "adam"]
)
def test_a_torch_epoch_stays_on_its_device_and_never_waits(options):
    assert len(watched("torch", 1, **options).launches) > 2 * 120


def test_a_triton_epoch_takes_twelve_launches_and_never_waits(triton):
    assert len(watched("triton", 2).launches) - len(watched("triton", 1).launches) == 12


@pytest.mark.parametrize("method", [ADAM, dataclasses.replace(ADAM, rule=None)], ids=["trains", "classes"])
def test_the_launches_of_an_update_do_not_grow_with_runs_trials_or_steps(triton, method):
    counts = {
        len(watched("triton", 1, method, runs, st.Logic(bits=bits, duration=duration, presentations=None)).launches)
        for runs, bits, duration in ((2, 2, 120), (20, 2, 120), (2, 5, 120), (2, 2, 1200))
    }
    assert len(counts) == 1


def test_a_recurrent_network_takes_as_many_triton_launches_for_a_long_trial_as_for_a_short_one(triton):
    optimizer = st.Adam(batch=None, clip_norm=1)
    regularizer = st.Regularizer(dropout=0.1, rate_penalty=1)
    method = Method(rule=None, hidden=st.Surrogate(), optimizer=optimizer, regularizer=regularizer)

    def launches(steps):
        x, y = samples.sequences(12, steps)
        task = st.Sequences(x=x, y=y).draw(2)
        network = st.Architecture(recurrent=True, learn_delays=True, readout_mode="steps").draw(task)
        return watched_epochs(lambda: Trainer(network, task, meta_engine("triton"), method, epochs=2)).launches

    assert launches(10) == launches(100)


CHIP = "network.constraint={density:0.5,signs:0.8,bits:4}"


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("yinyang", []),
        ("yinyang", [CHIP, "regularizer.dropout=0.1", "optimizer.clip_norm=1", "noise.train.jitter=1"]),
        ("ecg", []),
        ("ecg", [CHIP, "network.recurrent_constraint={bits:6}", "noise.train.drop=0.1", "noise.train.add=0.01"]),
    ],
)
def test_an_update_takes_at_most_forty_operations(triton, command, name, settings):
    (plan,) = experiments.plans_of(command, name, *settings)
    launches = watched_epochs(lambda: make_trainer(plan, meta_engine("triton"), range(plan.networks))).launches
    between_updates = np.diff([index for index, each in enumerate(launches) if each == "_update"])
    assert len(between_updates) >= 2
    assert between_updates.max() <= 40


@pytest.mark.parametrize("backend", ["torch", "triton"])
@pytest.mark.parametrize("method", [Method(), ADAM], ids=["paper", "gradient"])
def test_the_host_sends_only_the_keys_of_the_noise(triton, backend, method):
    logic = st.Logic(bank_size=100, duration=30, train_duration=28, target_spikes=1, target_onset=8)
    plain = watched(backend, 1, method, logic=logic)
    noisy = watched(backend, 1, method, logic=logic, train_noise=NOISE, test_noise=NOISE)
    assert 0 < noisy.uploaded - plain.uploaded < 1000
