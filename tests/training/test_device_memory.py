"""The estimate of a GPU's memory against the peak of the live tensors on the meta device, and the size of chunks."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings, strategies as some

import spiketorch as st
from spiketorch.jobs.batch import make_trainer
from spiketorch.jobs.memory import estimate_of
from spiketorch.learning.method import Method
from spiketorch.memory import CardMemory
from spiketorch.model.network import chain_of
from spiketorch.store.checkpoint import CHUNK_SIZE, Checkpoint
from spiketorch.training.learner import Training
from spiketorch.training.memory_estimate import MemoryEstimate
from spiketorch.training.trainer import Trainer
from tests import experiments, folders
from tests.meta_device import META, Watch, meta_engine, run_epochs

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
ADAM = Method(rule=None, hidden=st.Surrogate(), optimizer=st.Adam(batch=32))


def peak_of(start):
    """Return the peak while a trainer is made, trains for an epoch, and tests all of its patterns."""
    with Watch(may_wait=True) as watch:
        trainer = start()
        run_epochs(trainer)
        trainer.learner.test(1, include_train=True)
    return watch.peak


def trainer_of(network, task, engine, training, **more):
    options = training._asdict()
    return Trainer(network, task, engine, options.pop("method"), **options, **more)


@pytest.mark.parametrize("backend", ["triton", pytest.param("torch", marks=pytest.mark.gpu_code)])
@pytest.mark.parametrize("name", experiments.NAMES)
def test_the_estimate_before_drawing_an_experiment_is_one_to_two_times_its_peak(command, name, backend):
    plan = experiments.plans_of(command, name, "epochs=1", f"backend={backend}")[-1]
    peak = peak_of(lambda: make_trainer(plan, meta_engine(backend), range(plan.networks)))
    assert peak <= estimate_of(plan, plan.networks, META).on_device() <= 2 * peak


@some.composite
def trainings(draw, longest):
    """Draw networks, a task, and how they learn."""

    def one_of(*values):
        return draw(some.sampled_from(values))

    rng = np.random.default_rng(0)
    kind = one_of("paper", "trains", "classes", "labels", "values")
    runs, trials, steps, inputs = one_of(3, 1, 20), one_of(12, 40), one_of(longest, 8), one_of(20, 2, 300)
    layers = {"hidden": one_of((64,), (), (8,), (300, 30)), "delays": one_of(3, 1, 10)}
    x = rng.random((trials, steps, inputs)) < one_of(0.1, 0.01)
    noise = one_of(None, st.Noise(jitter=1, drop=0.1, add=0.01))
    neuron = st.LIF()
    method = Method()
    if kind != "paper":
        optimizer = one_of(st.Adam, st.PlainSum)(batch=one_of(4, None, 1), average=one_of(None, 0.9), clip_norm=1)
        regularizer = st.Regularizer(dropout=one_of(0, 0.1) if layers["hidden"] else 0)
        hidden = one_of(st.Surrogate(), "frozen")
        method = Method(hidden=hidden, optimizer=optimizer, regularizer=regularizer)
        neuron = one_of(neuron, st.AdLIF(tau=st.PerNeuron(5, 25), a=st.PerNeuron(0, 1)))
        layers |= {"recurrent": one_of(0, 2) if layers["hidden"] else 0, "bias": one_of(False, True)}
        layers |= {"learn_delays": layers["delays"] > 1 and one_of(False, True)}
        layers |= {"constraint": one_of(None, st.Constraint(density=0.5, bits=8))}
    if kind in ("paper", "trains"):
        targets = rng.random((1, 3, steps, one_of(2, 30))) < 0.1
        sets = one_of(1, runs)
        task = st.Task(inputs=x[None].repeat(sets, 0), targets=targets, labels=np.arange(trials) % 3, runs=runs)
    else:
        method = dataclasses.replace(method, rule=None)
        size = one_of(2, 10)
        y = {
            "classes": np.arange(trials) % min(size, 3),
            "labels": rng.integers(size, size=(trials, steps)),
            "values": rng.random((trials, steps, size)),
        }[kind]
        is_real = noise is None and one_of(False, True)
        x = rng.random(x.shape) if is_real else x
        task = st.Sequences(x=x, y=y, normalise=False, validation_fraction=one_of(0, 0.2)).draw(runs)
        layers |= {"readout_gain": 1, "readout_mode": one_of("mean", "max") if kind == "classes" else "steps"}
    network = st.Architecture(**layers).draw(task, neuron)
    return network, task, Training(1, method, noise, one_of(None, noise)), one_of("float32", "float64")


@pytest.mark.parametrize(
    ("backend", "examples", "longest"),
    [
        ("triton", 40, 200),
        ("torch", 8, 12),  # each step of a trial takes it many operations
        pytest.param("triton", 600, 200, marks=pytest.mark.gpu_code),
        pytest.param("torch", 100, 20, marks=pytest.mark.gpu_code),
    ],
)
def test_the_estimate_for_generated_sizes_is_one_to_two_times_their_peak(backend, examples, longest):
    @settings(max_examples=examples, phases=[Phase.generate])  # shrinking a case would take many minutes
    @given(trainings(longest))
    def holds(case):
        network, task, training, dtype = case
        engine = meta_engine(backend, dtype)
        peak = peak_of(lambda: trainer_of(network, task, engine, training))
        assert peak <= MemoryEstimate.of(chain_of(network), task, engine, training).on_device() <= 2 * peak

    holds()


@pytest.fixture
def card(monkeypatch):
    """Gives the meta device so many bytes, of which all are free unless a second number is given."""

    def set_memory(total, free=None):
        for module in ("spiketorch.memory", "spiketorch.training.memory_estimate"):
            monkeypatch.setattr(f"{module}.card_memory", lambda device: CardMemory(free or total, total))

    return set_memory


@pytest.fixture
def yinyang():
    """Returns a function that makes a trainer. That needs 1 MB, and 3 MB more for each trial of a chunk."""
    task = st.YinYang(points=64, test_points=40).draw(10)
    network = st.Architecture(hidden=(64,), delays=4, readout_gain=10).draw(task)
    return functools.partial(trainer_of, network, task, meta_engine("triton"), Training(1, ADAM, None, None))


def chunk_size(start, **more):
    with Watch(may_wait=True):
        return start(**more).chunk_size


def test_a_smaller_card_takes_smaller_chunks_that_fit_until_even_one_trial_is_refused(card, yinyang):
    sizes = []
    for total in (10**9, 10**8, 3 * 10**7, 6 * 10**6):
        card(total)
        sizes.append(chunk_size(yinyang))
        assert peak_of(yinyang) < total
    assert sizes[0] == 32 > sizes[1] > sizes[2] > sizes[3] == 1
    card(3 * 10**6)
    with pytest.raises(st.InputError, match=r"GB of memory on meta.*Lower runs or network.hidden"):
        yinyang()


def test_the_chunks_follow_the_total_memory_or_the_stored_size_unless_too_little_is_free(card, yinyang):
    card(10**8)
    usual = chunk_size(yinyang)
    card(10**8, free=7 * 10**7)
    assert chunk_size(yinyang) == usual
    assert chunk_size(yinyang, stored_chunk_size=3) == 3
    card(10**8, free=2 * 10**7)
    with pytest.warns(st.InputWarning, match=f"and not {usual}. That changes the last bits"):
        assert chunk_size(yinyang) < usual


@pytest.mark.usefixtures("unrendered_figures")
def test_a_resumed_run_keeps_the_chunks_that_it_began_with(command, monkeypatch):
    """The CPU stands in for two cards, of which the second would take larger chunks."""

    def train(own_size, *settings):
        monkeypatch.setattr(MemoryEstimate, "chunk_size", lambda self, stored=None: stored or own_size)
        command("train", *job, *settings)

    job = ["+experiment=yinyang", "task.points=40", "task.test_points=8", "task.dt=10", "runs=2", "backend=torch"]
    job.append("optimizer.schedule=constant")
    train(3, "epochs=2", "out=whole")
    train(7, "epochs=2", "out=other")
    train(3, "epochs=1", "out=parts")
    train(7, "epochs=2", "out=parts", "resume=true")

    whole, other, parts = (folders.arrays(name)["weights_0"] for name in ("whole", "other", "parts"))
    assert np.array_equal(parts, whole)
    assert not np.array_equal(other, whole)
    assert torch.equal(Checkpoint.load(Path("parts/checkpoint.pt")).state[CHUNK_SIZE], torch.tensor([3, 3]))
