import numpy as np
import pytest

import spiketorch as st


def test_the_capacity_task_has_one_spike_an_input_and_targets_apart():
    spec = st.Mapping(patterns=12, target_spikes=1, min_interval=7, separate_classes=True, scale_rate=True, dt=0.1)
    task = spec.draw(runs=3)
    assert (task.inputs.sum(2) == 1).all()
    assert task.labels.tolist() == [0, 1, 2, 3, 4] * 2 + [0, 1]
    assert task.rate_scale == pytest.approx(1 / (200 * 12))
    steps = np.sort(task.targets.numpy().nonzero()[2].reshape(3, 5))
    assert steps.min() >= 400 and np.diff(steps).min() >= 70


def test_targets_come_from_a_users_file(tmp_path):
    (tmp_path / "targets.txt").write_text("0.029 0.1\n0.05 0.07 0.15\n")
    task = st.Mapping(path=tmp_path / "targets.txt", time_unit="s").draw(runs=2)
    assert [train.flatten().nonzero().flatten().tolist() for train in task.targets[0]] == [[29, 100], [50, 70, 150]]


def test_targets_that_cannot_exist_are_refused():
    with pytest.raises(st.InputError, match="no target trains exist"):
        st.Mapping(target_spikes=17)
