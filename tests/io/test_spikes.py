"""Simulators' files, Neo objects, and the time grid."""

import numpy as np
import pytest
from hypothesis import given, strategies as some

import spiketorch as st


def lists(spikes, trial=0):
    return [train.round(9).tolist() for train in spikes.trains(trial)]


@pytest.mark.parametrize(
    ("name", "content", "options", "expected"),
    [
        ("nest2.gdf", "10002\t7.5\t\n10001\t29.0\t\n10001\t3.0\t\n", {"time_unit": "ms"}, [[3, 29], [7.5]]),
        ("nest3.dat", "# NEST version: 3.6\n# version: 2\nsender\ttime_ms\n2\t7.500\n1\t3.000\n", {}, [[3], [7.5]]),
        ("pyspike.txt", "# two trains\n\n3 29\n# the other\n7.5\n", {"time_unit": "ms"}, [[3, 29], [7.5]]),
        ("neo.txt", "0.003\t0.029\t\n\n0.0075\t\n", {"time_unit": "s"}, [[3, 29], [], [7.5]]),
        ("column.txt", "# gain: 2\n3000\n29000\n", {"time_unit": "us", "layout": "column"}, [[3, 29]]),
    ],
)
def test_each_text_layout_is_read(tmp_path, name, content, options, expected):
    (tmp_path / name).write_text(content)
    assert lists(st.read_spikes(tmp_path / name, **options)) == expected


def test_brian2_arrays_need_their_unit(tmp_path):
    np.savez(tmp_path / "b.npz", i=[1, 0], t=[0.0075, 0.029])
    assert lists(st.read_spikes(tmp_path / "b.npz", time_unit="s")) == [[29], [7.5]]
    with pytest.raises(st.InputError, match="Set time_unit"):
        st.read_spikes(tmp_path / "b.npz")


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.savez(tmp_path / "b.npz", i=np.array([{}], object), t=[1.0])
    with pytest.raises(st.InputError, match="plain arrays"):
        st.read_spikes(tmp_path / "b.npz", time_unit="s")


def test_an_ambiguous_layout_names_its_setting(tmp_path):
    (tmp_path / "pairs.txt").write_text("1 5\n2 7\n")
    with pytest.raises(st.InputError, match="layout=nest"):
        st.read_spikes(tmp_path / "pairs.txt", time_unit="ms")


def test_neo_trains_go_both_ways():
    neo = pytest.importorskip("neo")
    spikes = st.Spikes.from_neo([neo.SpikeTrain(times, 1, "s") for times in ([0.003, 0.029], [])])
    assert lists(spikes) == lists(st.Spikes.from_neo(spikes.to_neo())) == [[3, 29], []]


@given(some.integers(0, 20_000), some.sampled_from([1, 0.1, 0.25]), some.sampled_from([np.float32, np.float64]))
def test_a_time_on_the_grid_lands_in_its_own_bin(step, dt, precision):
    seconds = float(precision(f"{step * dt / 1000:.6f}"))
    grid = st.Spikes.from_trains([[[seconds * 1000]]]).to_tensor(dt=dt)
    assert grid.flatten().nonzero().tolist() == [[step]]


def test_times_before_the_stimulus_are_kept():
    grid = st.Spikes.from_trains([[[-5, 2]]]).to_tensor()
    assert lists(st.Spikes.from_tensor(grid, start=-5)) == [[-5, 2]]


@pytest.mark.parametrize(
    ("times", "words"), [([-1, 3, 50], "2 of 3 spikes lie outside the window"), ([3.2, 3.7], "1 of 2 spikes share")]
)
def test_no_spike_is_lost_without_a_word(times, words):
    with pytest.warns(st.InputWarning, match=words):
        assert st.Spikes.from_trains([[times]]).to_tensor(start=0, duration=10).sum() == 1
