import dataclasses

import numpy as np
import pytest
import torch

import spiketorch as st
from tests import samples


def trained(task, epochs=60, **engine):
    network = st.Architecture(hidden=(), delay_step=4, initial_min=0, initial_max=0, weight_limit=1000).draw(task)
    return st.fit(network, task, epochs=epochs, rule=st.SPAN(learning_rate=0.3, tau=25), **engine)


def test_each_run_has_its_own_stratified_split():
    task = st.Classification(spikes=samples.timed_trials()).draw(runs=8)
    for label in range(3):
        assert task.held_out[:, task.labels == label].sum(1).tolist() == [2] * 8
    assert len(task.held_out.unique(dim=0)) == 8
    assert len(task.inputs) == 1


def test_timing_is_learned_where_counts_say_nothing():
    task = st.Classification(spikes=samples.timed_trials()).draw(runs=5)
    assert trained(task).curves["test_accuracy"][-1].mean() > 0.9
    assert task.baseline.mean() < 0.5


def test_shuffled_labels_are_tested_at_chance():
    spikes = samples.timed_trials(per_class=30)
    shuffled = dataclasses.replace(spikes, labels=tuple(np.random.default_rng(0).permutation(spikes.labels)))
    assert trained(st.Classification(spikes=shuffled).draw(runs=10)).curves["test_accuracy"][-1].mean() < 0.5


@pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
def test_test_trials_have_no_part_in_training():
    spikes = samples.timed_trials()
    task = st.Classification(spikes=spikes, duration=100).draw(runs=1)
    tested = task.held_out[0].numpy()[spikes.trial]
    moved = dataclasses.replace(spikes, times=np.where(tested, 0.0, spikes.times))
    other = st.Classification(spikes=moved, duration=100).draw(runs=1)
    assert torch.equal(trained(task, 10).network.weights[0], trained(other, 10).network.weights[0])


def test_feature_ranges_come_from_training_trials(tmp_path):
    task = st.Classification(path=samples.write_features(tmp_path / "f.csv")).draw(runs=30)
    assert len(np.unique(task.encoder.high, axis=0)) > 1
    assert trained(task).curves["test_accuracy"][-1].mean() > 0.9


def test_the_vote_labels_new_trials(engine, slow):
    task = st.Classification(spikes=samples.timed_trials()).draw(runs=1 if slow else 5)
    new = samples.timed_trials(per_class=1, seed=1)
    found = st.classify(trained(task).network, task, new, spikes=True, **engine)
    assert found.labels == new.labels
    assert found.agreement.min() > 0.5 and found.spikes.any()


def test_untrained_networks_abstain():
    task = st.Classification(spikes=samples.timed_trials()).draw(runs=2)
    found = st.classify(trained(task, 0).network, task, samples.timed_trials(per_class=1))
    assert found.labels == ("",) * 3 and not found.agreement.any()
