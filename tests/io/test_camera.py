"""Events of a camera become the frames and the spikes that a count, event by event, gives."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, strategies as some

import spiketorch as st

SIZE = 250, 3, 2


def events_of(seed, count=300, coordinate=np.uint8, time=np.int64, off=0, polarity=np.int8):
    rng = np.random.default_rng(seed)
    events = np.zeros(count, [("t", time), ("y", coordinate), ("p", polarity), ("x", coordinate)])
    events["t"] = rng.integers(0, 60, count) * 100  # many lie on the edge of a step
    events["x"] = rng.integers(0, SIZE[0], count)
    events["y"] = rng.integers(0, SIZE[1], count)
    events["p"] = rng.choice([off, 1], count)
    return events


class DataSet:
    """It has what a data set of tonic has."""

    sensor_size = SIZE

    def __len__(self):
        return 3

    def __getitem__(self, index):
        return events_of(index, 300 * (index != 1)), index + 7


@given(
    coordinate=some.sampled_from([np.uint8, np.int16, np.uint64, np.float32]),
    time=some.sampled_from([np.uint16, np.uint32, np.uint64, np.float32]),
    polarity=some.sampled_from([(0, bool), (0, np.uint8), (-1, np.int8), (-1, float)]),
    microseconds=some.sampled_from([100, 300, 700, 2500]),
    form=some.sampled_from([np.array, pd.DataFrame]),
)
def test_frames_and_spikes_count_each_event_once(coordinate, time, polarity, microseconds, form):
    trials = [events_of(seed, count, coordinate, time, *polarity) for seed, count in enumerate([200, 0, 50])]
    expected = torch.zeros(3, 5900 // microseconds + 1, 2, 3, 250)
    for trial, events in enumerate(trials):
        for t, y, p, x in events.tolist():
            expected[trial, int(t) // microseconds, int(p > 0), int(y), int(x)] += 1
    given = list(map(form, trials))

    frames = st.event_frames(given, dt=microseconds / 1000, sensor_size=SIZE)
    spikes = st.Spikes.from_events(given, sensor_size=SIZE)

    assert frames.equal(expected[:, : frames.shape[1]]) and frames.sum() == 250
    assert spikes.to_tensor(dt=0.1).equal(st.event_frames(given, dt=0.1, sensor_size=SIZE).flatten(2) > 0)


def test_a_data_set_brings_its_sensor_and_its_labels():
    spikes = st.Spikes.from_events(DataSet())
    assert spikes.labels == ("7", "8", "9") and len(spikes.neuron_names) == 1500
    frames = st.event_frames(DataSet())
    assert frames.sum((1, 2, 3, 4)).tolist() == [300, 0, 300]
    assert st.event_frames(DataSet()[2], sensor_size=SIZE).equal(frames[2:])


def test_the_times_of_a_clock_need_a_start_and_other_units_their_name():
    events = events_of(0)
    expected = st.event_frames(events, sensor_size=SIZE, start="first")
    events["t"] += 1_700_000_000_000_000
    with pytest.raises(st.InputError, match='start="first"'):
        st.event_frames(events, sensor_size=SIZE)
    assert st.event_frames(events, sensor_size=SIZE, start="first").equal(expected)
    in_seconds = pd.DataFrame(events_of(0)).assign(t=lambda table: table.t / 1e6)
    with pytest.raises(st.InputError, match="time_unit"):
        st.event_frames(in_seconds, sensor_size=SIZE)
    assert st.event_frames(in_seconds, sensor_size=SIZE, start="first", time_unit="s").equal(expected)


def test_what_is_left_out_or_guessed_is_named():
    with pytest.warns(st.InputWarning, match="duration=2 leaves out"):
        assert st.event_frames(events_of(0), sensor_size=SIZE, duration=2).sum() == (events_of(0)["t"] < 2000).sum()
    with pytest.warns(st.InputWarning, match=r"reach sensor_size=\(\d+, 3\)"):
        st.event_frames(events_of(0))


@pytest.mark.parametrize(
    ("events", "size", "message"),
    [
        (events_of(0), (3, 250), r"x runs from \d+ to \d+, but sensor_size=\(3, 250\)"),
        (events_of(0, off=255, polarity=np.uint8), SIZE, r"values \[1, 255\]"),
        (events_of(0), (250, 3, 1), "one polarity"),
        (np.zeros((5, 4)), SIZE, "fields x, y, t and p"),
        ([], SIZE, "structured array"),
    ],
)
def test_events_that_cannot_be_right_are_refused(events, size, message):
    with pytest.raises(st.InputError, match=message):
        st.event_frames(events, sensor_size=size)


@pytest.mark.parametrize("window", [300, 1000, 7000])
def test_the_frames_are_those_of_tonic(window):
    tonic = pytest.importorskip("tonic")
    events = events_of(0, 2000, np.int16, polarity=bool)
    events["t"] += np.random.default_rng(1).integers(40, 140, 2000)
    to_frame = tonic.transforms.ToFrame(SIZE, time_window=window, include_incomplete=True)
    theirs = to_frame(np.sort(events, order="t"))
    np.testing.assert_array_equal(st.event_frames(events, dt=window / 1000, sensor_size=SIZE, start="first")[0], theirs)
