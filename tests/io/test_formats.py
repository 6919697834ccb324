"""One recording, saved in each format by that format's own library, gives the same trials."""

import datetime
import gzip
import pickle
import re
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, strategies as some

import spiketorch as st

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
RANDOM, RATE, IDS = np.random.default_rng(0), 30_000, [3, 7, 12]
ONSETS, LABELS = 1000 + 150 * np.arange(8), ["left", "right"] * 4  # ms
UNITS = [np.sort(RANDOM.choice(np.arange(900, 2300), count, replace=False)) for count in (90, 40, 60)]
# Windows of 200 ms start 20 ms early, and overlap.
TRIALS = [[[t - onset for t in unit.tolist() if -20 <= t - onset < 180] for unit in UNITS] for onset in ONSETS.tolist()]
WINDOW = {"start": -20, "duration": 200}
CONTINUOUS = pd.DataFrame({"unit": np.repeat(IDS, list(map(len, UNITS))), "time_s": np.concatenate(UNITS) / 1000})
EVENTS = pd.DataFrame({"onset_s": ONSETS / 1000, "side": LABELS})
ROWS = pd.DataFrame(
    [(i, LABELS[i], IDS[n], t) for i, trial in enumerate(TRIALS) for n, train in enumerate(trial) for t in train],
    columns=["trial", "label", "neuron", "time_ms"],
)
RASTER = np.array([[np.isin(np.arange(-20, 180), train) for train in trial] for trial in TRIALS], np.uint8)


def cells(items, *shape):
    array = np.empty(len(items), object)
    array[:] = [np.array(item, float) for item in items]
    return array.reshape(shape or -1)


def save_matlab(path, content, version):
    if version == "5":
        return scipy.io.savemat(path, content)
    path.unlink(missing_ok=True)
    return pytest.importorskip("hdf5storage").savemat(str(path), content, appendmat=False, store_python_metadata=False)


def with_events(path):
    EVENTS.to_csv(path.with_name("events.csv"), index=False)
    return {"trials": path.with_name("events.csv"), "label_column": "side", **WINDOW}


def nwb(path, table="trials"):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    for number, unit in zip(IDS, UNITS, strict=True):
        file.add_unit(id=number, spike_times=unit / 1000)
    intervals = pynwb.epoch.TimeIntervals(name=table)
    intervals.add_column("side", "test")
    for onset, side in EVENTS.values:
        intervals.add_interval(onset, onset + 0.1, tags=["a", "b"], side=side)
    setattr(file, "trials", intervals) if table == "trials" else file.add_time_intervals(intervals)
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return {"label_column": "side", **WINDOW} | ({} if table == "trials" else {"trials": table})


def phy(path):
    path.mkdir()
    rows = pd.concat([CONTINUOUS, pd.DataFrame({"unit": [5], "time_s": [1.1]})]).sort_values("time_s")
    np.save(path / "spike_times.npy", np.rint(rows.time_s.to_numpy() * RATE).astype(np.uint64)[:, None])
    np.save(path / "spike_clusters.npy", rows.unit.to_numpy(np.uint32))
    (path / "params.py").write_text(f"raise SystemExit\ndat_path = r'C:\\raw.dat'\nsample_rate = {RATE}.\n")
    (path / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tgood\n5\tnoise\n7\tmua\n")
    return with_events(path)


def matlab_structs(path):
    units = np.array([(unit[:, None] / 1000, "V1") for unit in UNITS], [("SpikeTimes", object), ("Area", object)])
    scipy.io.savemat(path, {"sNeuron": units, "sStim": {"On": ONSETS / 1000, "Side": np.array(LABELS, object)}})
    return {"time_unit": "s", "onset_column": "sStim.On", "label_column": "sStim.Side", **WINDOW}


def matlab_cells(path):
    trains = cells([train for trial in TRIALS for train in trial], 8, 3).T
    scipy.io.savemat(path, {"spikes": trains, "labels": LABELS}, do_compression=True)
    return {"time_unit": "ms"}


def matlab_raster(path):
    scipy.io.savemat(path, {"X": RASTER.transpose(1, 2, 0), "t": np.arange(-20, 180), "y": np.array(LABELS, object)})
    return {"time_unit": "ms"}


def matlab_sparse(path):
    scipy.io.savemat(path, {"S": scipy.sparse.csc_array(np.array([np.isin(range(2400), u) for u in UNITS], float))})
    return with_events(path) | {"sample_rate": 1000}


def matlab_7_3(path):
    content = {
        "units": {"times": cells([u / 1000 for u in UNITS])},
        "on": ONSETS / 1000,
        "side": np.array(LABELS, object),
    }
    pytest.importorskip("hdf5storage").savemat(str(path), content, store_python_metadata=False)
    return {"time_unit": "s", "time_column": "units.times", "onset_column": "on", "label_column": "side", **WINDOW}


def hdf5_columns(path):
    with h5py.File(path, "w") as file:
        file["day1/spikes/t"], file["day1/spikes/clusters"] = CONTINUOUS.time_s, CONTINUOUS.unit
        file["day1/spikes/t"].attrs["unit"] = "seconds"
        file["day1/stim/onset_ms"], file["day1/stim/side"] = ONSETS, LABELS
    return {"onset_column": "/day1/stim/onset_ms", "label_column": "day1.stim.side", **WINDOW}


def hdf5_groups(path):
    with h5py.File(path, "w") as file:
        for number, unit in zip(IDS, UNITS, strict=True):
            file[f"units/unit_{number}/spike_times"] = unit / 1000
    return with_events(path) | {"time_unit": "s"}


def heidelberg(path):
    with h5py.File(path, "w") as file:
        for name, values in (("times", ROWS.time_ms / 1000), ("units", ROWS.neuron)):
            ragged = file.create_dataset(f"spikes/{name}", (8,), h5py.vlen_dtype(values.dtype))
            for trial in range(8):
                ragged[trial] = values[ROWS.trial == trial]
        file["labels"], file["extra/keys"] = np.arange(8) % 2, LABELS[:2]
    return {}


def npy_records(path):
    np.save(path, ROWS.to_records(index=False, column_dtypes={"label": "U5"}))
    return {}


def npy_pairs(path):
    np.save(path, CONTINUOUS.to_numpy())
    return with_events(path) | {"time_unit": "s", "neuron_column": "1", "time_column": "2"}


def npz_raster(path):
    np.savez(path, raster=RASTER, labels=LABELS, time_ms=np.arange(-20, 180))
    return {}


def workbook(path):
    with pd.ExcelWriter(path) as book:
        EVENTS.to_excel(book, sheet_name="events", index=False)
        CONTINUOUS.to_excel(book, sheet_name="spikes", index=False)
    return {"trials": path, "label_column": "side", **WINDOW}


def gzipped(path):
    ROWS.to_csv(path, index=False)
    return {}


def in_samples(path):
    CONTINUOUS.assign(time_s=np.concatenate(UNITS) * 30).rename(columns={"time_s": "at"}).to_csv(path, index=False)
    return with_events(path) | {"sample_rate": RATE, "time_column": "at"}


def wide(path):
    table = pd.DataFrame(RASTER.reshape(24, -1), columns=[f"{t}ms" for t in range(-20, 180)])
    table.assign(trial=np.arange(24) // 3, neuron=IDS * 8, label=np.repeat(LABELS, 3)).to_csv(path, index=False)
    return {}


def long(path):
    index = pd.MultiIndex.from_product([range(8), IDS, range(-20, 180)], names=["trial", "neuron", "time_ms"])
    pd.DataFrame({"spike": RASTER.ravel(), "label": np.repeat(LABELS, 600)}, index).to_csv(path)
    return {}


def column_for_each_unit(path):
    pd.DataFrame({f"sig{i}a": pd.Series(unit / 1000) for i, unit in enumerate(UNITS)}).to_csv(path, index=False)
    return with_events(path) | {"time_unit": "s"}


WRITERS = {
    "a.nwb": nwb, "other.nwb": lambda path: nwb(path, "flashes"), "phy": phy, "structs.mat": matlab_structs,
    "cells.mat": matlab_cells, "raster.mat": matlab_raster, "sparse.mat": matlab_sparse, "new.mat": matlab_7_3,
    "columns.h5": hdf5_columns, "groups.h5": hdf5_groups, "digits.h5": heidelberg, "records.npy": npy_records,
    "pairs.npy": npy_pairs, "raster.npz": npz_raster, "a.xlsx": workbook, "a.csv.gz": gzipped,
    "samples.csv": in_samples, "wide.csv": wide, "long.csv": long, "units.csv": column_for_each_unit,
}  # fmt: skip


def trains(spikes):
    return [[train.round(6).tolist() for train in spikes.trains(trial)] for trial in range(len(spikes.trial_names))]


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_trials_and_the_same_networks(tmp_path, name):
    options = WRITERS[name](tmp_path / name)
    spikes = st.read_spikes(tmp_path / name, **options)
    assert trains(spikes) == TRIALS and list(spikes.labels) == LABELS

    tasks = (
        st.Decoding(path=tmp_path / name, **options | WINDOW, independent_trials=True),
        st.Decoding(spikes=st.Spikes.from_trains(TRIALS, LABELS), **WINDOW),
    )
    ours, plain = (st.decode(task.draw(1), epochs=30).network for task in tasks)
    assert ours.weights[0].equal(plain.weights[0])
    assert list(st.classify(ours, tasks[0].draw(1), tmp_path / name, **options).true_labels) == LABELS


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".csv")])
def test_a_truncated_file_is_named(tmp_path, name):
    options = WRITERS[name](tmp_path / name)
    file = tmp_path / name / "spike_times.npy" if name == "phy" else tmp_path / name
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.raises(st.InputError, match="truncated"):
        st.read_spikes(tmp_path / name, **options)


def test_a_matrix_with_labels_is_a_table_of_features(tmp_path):
    np.savez(tmp_path / "a.npz", X=(values := np.random.default_rng(0).normal(size=(8, 3))), y=LABELS)
    task = st.Decoding(path=tmp_path / "a.npz").draw(1)
    assert task.encoder.class_names == ("left", "right") and sorted(task._values.tolist()) == sorted(values.tolist())


def test_a_phy_folder_names_the_noise_that_it_leaves_out(tmp_path):
    phy(tmp_path / "phy")
    with pytest.warns(st.InputWarning, match="marked as noise are left out, with 1 spikes: 5"):
        assert st.read_spikes(tmp_path / "phy").neuron_names == ("3", "7", "12")


@given(some.lists(some.integers(900, 2200), min_size=1, max_size=9), some.integers(-80, 50), some.integers(90, 400))
def test_any_windows_hold_just_their_spikes(tmp_path, onsets, start, duration):
    CONTINUOUS.to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"onset_ms": onsets}).to_csv(tmp_path / "b.csv", index=False)
    spikes = st.read_spikes(tmp_path / "a.csv", trials=tmp_path / "b.csv", start=start, duration=duration)
    assert trains(spikes) == [
        [[t - at for t in unit if 0 <= t - at - start < duration] for unit in UNITS] for at in onsets
    ]


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.nwb", {"label_column": "kind"}, "intervals.trials.side"),
        ("other.nwb", {"trials": "gratings"}, "flashes"),
        ("structs.mat", {"onset_column": "sStim.Start"}, "sStim.On (8)"),
        ("structs.mat", {"time_unit": None}, "Set time_unit"),
        ("groups.h5", {"time_column": "t"}, "units.unit_*.spike_times (3 cells)"),
        ("samples.csv", {"sample_rate": 30}, "outside the recording"),
    ],
)
def test_a_choice_is_asked_for_with_what_the_file_holds(tmp_path, name, options, words):
    with pytest.raises(st.InputError, match=re.escape(words)):
        st.read_spikes(tmp_path / name, **WRITERS[name](tmp_path / name) | options)


UNSUPPORTED = {
    "plexon": (b"PLEX" + bytes(99), "Plexon.*PlexonIO"),
    "neuralynx": (b"######## Neuralynx Data File Header" + bytes(99), "Neuralynx.*NeuralynxIO.folder"),
    "blackrock": (b"NEURALEV" + bytes(99), "Blackrock.*BlackrockIO"),
    "gzipped R": (gzip.compress(b"RDX3\nX\n" + bytes(99), mtime=0), "an R file"),
    **{f"pickle {protocol}": (pickle.dumps({"a": [1.5]}, protocol), "a pickle") for protocol in (0, 2, 5)},
    "random bytes": (np.random.default_rng(0).bytes(999), "is binary"),
    "raw samples": (np.arange(500, dtype=np.int16).tobytes(), "is binary"),
}


@pytest.mark.parametrize("kind", UNSUPPORTED)
def test_an_unsupported_file_is_named_for_what_it_is(tmp_path, kind):
    content, words = UNSUPPORTED[kind]
    (tmp_path / "file.dat").write_bytes(content)
    with pytest.raises(st.InputError, match=words) as refusal:
        st.read_spikes(tmp_path / "file.dat")
    assert "encoding" not in str(refusal.value)


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("spike_times", (10**11,), float, compression="gzip")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("t.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1 2 3\n" * 10**6) * 20)
    for name in ("a.h5", "a.npz", "a.gz"):
        with pytest.raises(st.InputError, match="the limit is"):
            st.read_spikes(tmp_path / name, time_unit="s")
