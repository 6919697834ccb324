"""Each run keeps its best epoch on its validation set, whatever the test trials say."""

import dataclasses

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.model.cost import COSTS
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
X, Y = samples.sequences(30)
NEURON = st.LIF(rest=0, threshold=1, reset=0, tau=5)
LAYERS = st.Architecture(
    hidden=(9,), delays=4, recurrent=True, learn_delays=True, initial_gain=2, readout_mode="steps", weight_limit=99
)


def train(runs=3, epochs=25, y=Y, **options):
    task = st.Sequences(x=X, y=y, validation_fraction=0.2).draw(runs)
    optimizer = st.Adam(learning_rate=0.1, batch=8, schedule="constant", clip_norm=1)
    options = {"optimizer": optimizer, "regularizer": st.Regularizer(dropout=0.3)} | options
    return task, st.fit(LAYERS.draw(task, NEURON), task, epochs=epochs, **options)


def parameters(network):
    return [*network.weights, network.recurrent_weights[0], *network.learned_delays]


def test_the_result_is_the_network_of_the_last_best_epoch():
    task, result = train()
    scores, best = result.curves["validation_accuracy"], result.curves["best_epoch"][-1]
    assert best.tolist() == (len(scores) - 1 - scores[::-1].argmax(0)).tolist() and best.min() < len(scores) - 1
    again = st.evaluate(result.network, task)
    np.testing.assert_allclose(again["validation_accuracy"], scores.max(0))
    np.testing.assert_allclose(again["test_accuracy"], result.curves["test_accuracy"][-1])
    assert result.summary["validation_accuracy"] == pytest.approx(scores.max(0).mean())
    _, shorter = train([best.argmin()], best.min() + 1)
    torch.testing.assert_close(
        parameters(shorter.network), parameters(result.network.select([best.argmin()])), rtol=0, atol=0
    )


def test_the_labels_of_the_test_trials_change_no_network():
    task, result = train()
    _, other = train(y=np.where(task.held_out.numpy()[0, :, None] & (Y >= 0), (Y + 1) % 3, Y))
    torch.testing.assert_close(parameters(other.network), parameters(result.network), rtol=0, atol=0)
    assert other.summary["test_accuracy"] < result.summary["test_accuracy"]


def test_patience_stops_each_run_on_its_own_and_the_job_with_the_last():
    _, result = train(4, 200, patience=3)
    stops = result.curves["validation_accuracy"].argmax(0) + 4
    assert len(result.curves["test_loss"]) == stops.max() < 200 and stops.min() < stops.max()
    _, alone = train([stops.argmin()], 200, patience=3)
    assert len(alone.curves["test_loss"]) == stops.min()
    torch.testing.assert_close(
        parameters(alone.network), parameters(result.network.select([stops.argmin()])), rtol=0, atol=0
    )


def test_dropout_and_clipping_depend_neither_on_other_runs_nor_on_threads():
    torch.set_num_threads(2)
    _, whole = train(5, 6)
    torch.set_num_threads(1)
    _, part = train([3, 0], 6)
    torch.testing.assert_close(parameters(part.network), parameters(whole.network.select([3, 0])), rtol=0, atol=0)
    np.testing.assert_equal(part.curves["train_loss"], whole.curves["train_loss"][:, [3, 0]])


def test_the_backends_learn_the_same_delays_and_keep_the_same_epoch():
    ours, theirs = (train(2, 6, dtype="float64", backend=name)[1] for name in ("numba", "torch"))
    torch.testing.assert_close(parameters(ours.network), parameters(theirs.network), rtol=0, atol=1e-9)
    for name, curve in ours.curves.items():
        np.testing.assert_allclose(curve, theirs.curves[name], atol=1e-9)
    initial = train(2, 0)[1].network.learned_delays[0]
    assert (ours.network.learned_delays[0] != initial).any() and (ours.network.learned_delays[0] % 1 == 0).all()
    fixed = train(2, 6, optimizer=st.Adam(learning_rate=0.1, delay_rate=0, penalty=1))[1].network
    assert (fixed.learned_delays[0] == initial).all() and fixed.weights[0].abs().max() < 9


def test_recurrent_output_neurons_learn_target_trains_alike_on_both_backends():
    task = st.Logic(outputs=2).draw(2)
    network = st.Architecture(hidden=(5,), recurrent=[1, 2], initial_max=0.4, recurrent_gain=0.5).draw(task)
    ours, theirs = (st.fit(network, task, epochs=3, dtype="float64", backend=name) for name in ("numba", "torch"))
    torch.testing.assert_close(ours.network.recurrent_weights, theirs.network.recurrent_weights, rtol=0, atol=1e-9)
    assert (ours.network.recurrent_weights[1] != network.recurrent_weights[1]).any()
    assert ours.summary["spikes_per_trial"] == theirs.summary["spikes_per_trial"]


@pytest.mark.parametrize("kind", [st.Decoding, st.Classification])
def test_labelled_trials_get_a_validation_set_of_each_class_outside_the_test(kind):
    plain = kind(spikes=samples.timed_trials())
    task = dataclasses.replace(plain, validation_fraction=0.25).draw(4)
    assert (task.held_out == plain.draw(4).held_out).all() and not (task.validation & task.held_out).any()
    assert all(task.labels[each].bincount().eq(2).all() for each in task.validation)
    result = st.decode(task, epochs=5) if kind is st.Decoding else st.fit(st.Architecture().draw(task), task, epochs=5)
    assert result.summary["validation_accuracy"] == pytest.approx(result.curves["validation_accuracy"].max(0).mean())


def test_a_validation_file_is_neither_trained_on_nor_tested(tmp_path):
    first, second = (samples.write_features(tmp_path / f"{seed}.csv", seed=seed) for seed in range(2))
    task = st.Decoding(path=first, validation_path=second).draw(2)
    half = len(task.labels) // 2
    assert task.validation[:, half:].all() and not task.validation[:, :half].any() and task.held_out.any(1).all()
    with pytest.raises(st.InputError, match=r"same file as task\.test_path"):
        st.Decoding(path=first, test_path=second, validation_path=second).draw(2)


def test_the_cost_counts_each_spike_once_for_each_weight_that_is_not_zero():
    weights, recurrent = torch.tensor([[2.0, 2, 0]]).view(1, 1, 3, 1), torch.zeros(1, 3, 3, 1)
    recurrent[0, 0, 2] = 0.01
    network = st.Network(
        [weights, torch.ones(1, 3, 2, 4)], neuron=NEURON, recurrent_weights=[recurrent, None], readout_gain=1,
        biases=[torch.zeros(1, 3), None],
    )  # fmt: skip
    inputs = torch.zeros(1, 2, 20, 1)
    inputs[0, 0, [2, 9, 14]] = inputs[0, 1, 5] = 1  # two a trial, which make two neurons fire
    expected = {"parameters": 3 + 9 + 3 + 24, "spikes_per_trial": 4, "synaptic_operations": 2 * 2 + 2 * 1 + 4 * 8}
    expected |= {"accumulates": expected["synaptic_operations"], "multiply_accumulates": 0}
    assert {name: each.item() for name, each in st.cost(network, inputs).items()} == expected


@pytest.mark.parametrize("sequences", [False, True])
def test_the_cost_in_the_summary_is_that_of_the_test_trials(sequences):
    if sequences:
        task, result = train(2, 3)
    else:
        task = st.Logic().draw(2)
        result = st.fit(st.Architecture(initial_max=0.4).draw(task), task, epochs=3)
    found = st.cost(result.network, task.inputs[:, task.held_out[0]] if sequences else task.inputs)
    assert found.keys() - result.summary.keys() == {"accumulates", "multiply_accumulates"}
    assert [result.summary[name] for name in COSTS] == pytest.approx([found[name].mean() for name in COSTS])


@pytest.mark.filterwarnings("error")
def test_a_recurrent_network_that_saturates_is_reported_with_the_setting_to_change():
    task = st.Sequences(x=X, y=Y).draw(2)
    network = LAYERS.draw(task, NEURON)
    excited = dataclasses.replace(network, recurrent_weights=[network.recurrent_weights[0].abs() + 1, None])
    with pytest.warns(st.InputWarning, match=r"2 of 2 runs .* saturated.* network\.recurrent_gain"):
        st.fit(excited, task, epochs=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("clip_norm", [None, 1])
def test_a_gradient_that_overflows_is_reported_and_with_clipping_changes_no_weight(backend, clip_norm):
    x, y = samples.sequences(10, steps=400)
    task = st.Sequences(x=x, y=y).draw(1)
    network = dataclasses.replace(LAYERS, recurrent_gain=20).draw(task, NEURON)
    with pytest.warns(st.InputWarning, match="1 of 1 runs .* diverged"):
        options = {"hidden_rule": st.Surrogate(slope=0.01), "optimizer": st.Adam(clip_norm=clip_norm)}
        result = st.fit(network, task, epochs=1, backend=backend, **options)
    assert torch.equal(result.network.weights[0], network.weights[0].float()) == bool(clip_norm)


@pytest.mark.parametrize("clip_norm", [None, 1])
def test_a_gradient_that_explodes_without_overflow_is_reported(clip_norm):
    x, y = samples.sequences(10, steps=16)
    task = st.Sequences(x=x, y=y).draw(1)
    network = dataclasses.replace(LAYERS, recurrent_gain=20).draw(task, NEURON)
    with pytest.warns(st.InputWarning, match=r"diverged.* network\.recurrent_gain"):
        st.fit(network, task, epochs=1, hidden_rule=st.Surrogate(slope=0.01), optimizer=st.Adam(clip_norm=clip_norm))
