import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as some

import spiketorch as st
from spiketorch.tasks.truth_tables import BINARY


def labels(operation, **options):
    return st.Logic(operation=operation, **options).draw(runs=1).labels.tolist()


def test_patterns_count_up_with_j0_first():
    assert [labels(name) for name in ("xor", "and", "j0", True)] == [[0, 1, 1, 0], [0, 0, 0, 1], [0, 0, 1, 1], [1] * 4]


def test_the_sixteen_binary_operations_all_differ():
    assert {tuple(labels(name)) for name in BINARY} == set(itertools.product((0, 1), repeat=4))


def test_functions_of_more_bits_count_their_ones():
    ones = [pattern.bit_count() for pattern in range(32)]
    assert labels("parity", bits=5) == [count % 2 for count in ones]
    assert labels("majority", bits=5) == [count >= 3 for count in ones]
    assert labels("full_adder") == ones[:8]


@given(some.integers(1, 4).flatmap(lambda n: some.text("01", min_size=2**n, max_size=2**n)))
def test_a_truth_table_is_its_own_labels(table):
    assert labels(table) == list(map(int, table))


def test_a_bank_shows_the_trains_of_its_own_bit():
    inputs = st.Logic().draw(runs=3).inputs.numpy()
    j0, j1 = inputs[..., :6], inputs[..., 6:]
    assert (j0[:, [0, 2]] == j0[:, [1, 3]]).all() and (j0[:, 0] != j0[:, 2]).any()
    assert (j1[:, [0, 1]] == j1[:, [2, 3]]).all() and (j1[:, 0] != j1[:, 1]).any()


def test_input_trains_have_the_papers_statistics():
    pairs = st.Logic().draw(runs=1000).inputs.numpy()[:, [0, 3]]
    assert pairs.sum(2).mean() == pytest.approx(3.69, abs=0.02)
    assert not pairs[:, :, 100:].any()
    assert np.lib.stride_tricks.sliding_window_view(pairs.sum(1), 10, 1).sum(-1).max() == 1


@given(some.integers(1, 4), some.integers(0, 29), some.integers(1, 10), some.integers(0, 2**62))
def test_targets_obey_their_constraints_however_tight(spikes, onset, gap, seed):
    spec = st.Logic(target_spikes=spikes, target_onset=onset, min_interval=gap, outputs=2)
    targets = spec.draw(runs=3, seed=seed).targets.numpy()
    assert (targets.sum(2) == spikes).all()
    assert not targets[:, :, :onset].any() and not targets[:, :, 100:].any()
    assert np.lib.stride_tricks.sliding_window_view(targets.sum(1), gap, 1).sum(-1).max() == 1


def test_targets_are_distributed_as_if_redrawn():
    random, wait = np.random.default_rng(0), np.zeros(1_000_000, int)
    fired = np.zeros((100, len(wait)), bool)
    for t in range(100):
        fired[t] = (random.random(len(wait), np.float32) < 0.06) & (wait <= t)
        wait[fired[t]] = t + 10
    kept = fired[:, (fired.sum(0) == 6) & ~fired[:20].any(0)].T
    ours = st.Logic().draw(runs=5000).targets.numpy().any(1)[:, :100, 0]

    theirs, ours = (spikes.nonzero()[1].reshape(-1, 6) for spikes in (kept, ours))
    error = theirs.std(0) * np.sqrt(1 / len(theirs) + 1 / len(ours))
    assert (abs(ours.mean(0) - theirs.mean(0)) < 4 * error).all()


def test_each_output_of_a_bank_has_its_own_targets():
    targets = st.Logic(outputs=5).draw(runs=1).targets.numpy()
    assert np.unique(targets, axis=3).shape[3] == 5
