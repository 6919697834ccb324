"""Epochs on meta tensors, which hold no values: reading one on the host raises an error."""

import dataclasses

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import spiketorch as st
from spiketorch.kernels.selection import Engine
from spiketorch.learning.method import Method
from spiketorch.training.trainer import Trainer
from tests import samples


class Watch(TorchDispatchMode):
    """Collects the operations that would be launches, and those that mix devices."""

    def __init__(self):
        super().__init__()
        self.launches, self.mixed = [], []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        devices = {x.device.type for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim}
        if len(devices) > 1 and operation is not torch.ops.aten.copy_.default:
            self.mixed.append(operation)
        if "meta" in devices and not operation.is_view and "empty" not in str(operation):
            self.launches.append(operation)
        return result


class Lenient(TorchDispatchMode):
    """Setting up may wait for the device, to check its arguments. Here each such check passes."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            return True
        return operation(*args, **(kwargs or {}))


ADAM = Method(hidden=st.Surrogate(), optimizer=st.Adam(batch=None))


def watched(backend, epochs, method=None, runs=3, logic=None, **options):
    method, task = method or Method(), (logic or st.Logic()).draw(runs)
    network = st.Architecture(readout_gain=10 if method.rule is None else None).draw(task)
    with Lenient():
        engine = Engine(backend, torch.device("meta"), torch.float32)
        trainer = Trainer(network, task, engine, method, epochs=2, **options)
    with Watch() as watch:
        errors, _ = trainer._run_epochs(np.ones((epochs, runs, len(task.labels)), np.int32))
    assert errors.is_meta and len(errors) == epochs
    return watch


@pytest.mark.parametrize(
    "options",
    [{}, {"train_noise": st.Noise(jitter=1), "record": [1]}, {"method": ADAM}],
    ids=["plain", "noisy", "adam"],
)
def test_a_torch_epoch_stays_on_its_device_and_never_waits(options):
    watch = watched("torch", 1, **options)
    assert watch.mixed == []
    assert len(watch.launches) > 2 * 120


def test_a_triton_epoch_takes_twelve_launches_and_never_waits(monkeypatch):
    pytest.importorskip("triton")
    from spiketorch.kernels.triton import jit

    kernels, counts = [], []
    monkeypatch.setattr(jit.Launches, "__call__", lambda self: kernels.extend(self.launches))
    for epochs in (1, 2):
        kernels.clear()
        watch = watched("triton", epochs)
        counts.append(len(kernels) + len(watch.launches))
        assert watch.mixed == []
    assert counts[1] - counts[0] == 12


@pytest.mark.parametrize("method", [ADAM, dataclasses.replace(ADAM, rule=None)], ids=["trains", "classes"])
def test_the_launches_of_an_update_do_not_grow_with_runs_trials_or_steps(monkeypatch, method):
    pytest.importorskip("triton")
    from spiketorch.kernels.triton import jit

    kernels, counts = [], set()
    monkeypatch.setattr(jit.Launches, "__call__", lambda self: kernels.extend(self.launches))
    for runs, bits, duration in ((2, 2, 120), (20, 2, 120), (2, 5, 120), (2, 2, 1200)):
        kernels.clear()
        watch = watched("triton", 1, method, runs, st.Logic(bits=bits, duration=duration, presentations=None))
        counts.add(len(kernels) + len(watch.launches))
        assert watch.mixed == []
    assert len(counts) == 1


def test_a_recurrent_network_takes_as_many_triton_launches_for_a_long_trial_as_for_a_short_one(monkeypatch):
    pytest.importorskip("triton")
    from spiketorch.kernels.triton import jit

    kernels, counts = [], []
    monkeypatch.setattr(jit.Launches, "__call__", lambda self: kernels.extend(self.launches))
    optimizer, regularizer = st.Adam(batch=None, clip_norm=1), st.Regularizer(dropout=0.1, rate_penalty=1)
    method = Method(rule=None, hidden=st.Surrogate(), optimizer=optimizer, regularizer=regularizer)
    for steps in (10, 100):
        x, y = samples.sequences(12, steps)
        task = st.Sequences(x=x, y=y).draw(2)
        network = st.Architecture(recurrent=True, learn_delays=True, readout_mode="steps").draw(task)
        with Lenient():
            trainer = Trainer(network, task, Engine("triton", torch.device("meta"), torch.float32), method, epochs=2)
        kernels.clear()
        with Watch() as watch:
            trainer._run_epochs(task.trained_patterns()[None].astype(np.int32))
        counts.append((len(kernels), len(watch.launches)))
        assert watch.mixed == []
    assert counts[0] == counts[1]
