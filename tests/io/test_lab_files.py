"""Files as labs have them. Each is read as what it holds, or the error names a setting that does so."""

import datetime
import gzip
import re
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import spiketorch as st
from spiketorch.io.formats import long_text, text_files
from tests.io import test_formats as formats
from tests.io.test_misreadings import FAULTS, sizes

pytestmark = [
    pytest.mark.filterwarnings("ignore::spiketorch.InputWarning"),
    pytest.mark.usefixtures("unrendered_figures"),
]
MS, S = {"time_unit": "ms"}, {"time_unit": "s"}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("savetxt_pairs.txt", MS, (1, 12, 300)),
        ("two_rows.csv", MS, (1, 12, 300)),
        ("ragged_one_unit.mat", MS, (20, 1, 147)),
        ("ragged_one_unit.mat", MS | {"layout": "raster"}, (20, 1, 147)),
        ("ragged_units.mat", MS, (20, 5, 699)),
        ("fieldtrip.mat", {}, (40, 3, 440)),
        ("fieldtrip.mat", S | {"trial_column": "trial"}, (40, 3, 440)),
        ("cell_of_structs_v73.mat", S, (1, 3, 75)),
        ("nested_cells.mat", S, (1, 3, 75)),
        ("one_file_a_unit", MS, (40, 3, 721)),
        ("one_file_a_unit/unit*.mat", MS, (40, 3, 721)),
        ("sonata.h5", {}, (1, 12, 300)),
        ("sonata.h5.gz", {}, (1, 12, 300)),
        ("merged_cells.xlsx", {}, (10, 12, 300)),
        ("r_write_table.txt", {}, (10, 12, 300)),
    ],
)
def test_a_file_gives_its_trials_neurons_and_spikes(name, options, expected):
    assert sizes(name, **options) == expected


def test_neurons_keep_the_names_that_the_file_means():
    assert st.read_spikes(FAULTS / "savetxt_header.csv").neuron_names == tuple(map(str, range(12)))
    fieldtrip = st.read_spikes(FAULTS / "fieldtrip.mat")
    assert fieldtrip.neuron_names == ("sig1a", "sig2a", "sig3a") and fieldtrip.labels is None


def test_several_readings_are_listed_with_their_settings_and_results(tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(
        tmp_path / "a.csv", np.c_[rng.integers(10, size=300), rng.integers(12, size=300), rng.random(300)], "%g", ","
    )
    words = "time_column=3 neuron_column=2 trial_column=1 (300 spikes of 12 neurons in 10 trials)"
    with pytest.raises(st.InputError, match=re.escape(words)):
        st.read_spikes(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("name", "column", "trials"), [("cue_in_first_block", "cue_time", 24), ("cue_in_ms", "cue_onset_ms", 100)]
)
def test_a_cue_lands_in_its_own_trial(name, column, trials):
    spikes = st.read_spikes(FAULTS / f"{name}.nwb", onset_column=column, duration=200)
    assert [spikes.trains(trial)[0].tolist() for trial in range(len(spikes.trial_names))] == [[50]] * trials


def test_labels_that_differ_in_spaces_rounding_or_quotes_are_one_class(tmp_path):
    (tmp_path / "a.csv").write_text("onset_s,label\n1,0.3\n2,0.30000000000000004\n3,'car'\n4,car\n")
    for events, classes in (
        (FAULTS / "events_spellings.csv", {"go left", "go right"}),
        (tmp_path / "a.csv", {"0.3", "car"}),
    ):
        with pytest.warns(st.InputWarning, match="count as one"):
            assert set(st.read_spikes(FAULTS / "noise.csv", trials=events, duration=500).labels) == classes


@pytest.mark.parametrize(
    ("last", "words"),
    [("# end", None), (",,,", None), ("1,right,12,", "is not a finite"), ("1,right,12,5,5", "line 102 has more cells"),
     ("1,right,12,x", "line 102, column time_ms"), ("8,left,,", None), ('1,"right",12,"5.5"', None)],
)  # fmt: skip
def test_a_long_text_follows_the_rules_of_a_short_one(tmp_path, monkeypatch, last, words):
    (tmp_path / "a.csv").write_text(formats.ROWS[:100].to_csv(index=False) + last + "\n")
    short = None if words else st.read_spikes(tmp_path / "a.csv")
    for module, name in ((text_files, "_LONG"), (long_text, "_HEAD"), (long_text, "_BLOCK")):
        monkeypatch.setattr(module, name, 200)
    if words:
        with pytest.raises(st.InputError, match=words):
            st.read_spikes(tmp_path / "a.csv")
    else:
        long = st.read_spikes(tmp_path / "a.csv")
        assert long._lines is None and (long.neuron_names, long.labels) == (short.neuron_names, short.labels)
        assert formats.trains(long) == formats.trains(short)


def nwb(path, *, scale=1, units_in=None, table="trials", **columns):
    """Two good units fire 50 ms into each of 12 trials, and a third is noise."""
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    starts, units, trials = (
        5.0 + 10 * np.arange(12),
        pynwb.misc.Units(name="units"),
        pynwb.epoch.TimeIntervals(name=table),
    )
    units.add_column("quality", "test")
    for quality in ("good", "mua", "noise"):
        units.add_unit(spike_times=(starts + 0.05) * scale, quality=quality)
    for start in starts:
        trials.add_interval(start, start + 0.2)
    for name, values in columns.items():
        trials.add_column(name, "test", values(starts).tolist())
    file.create_processing_module(units_in, "test").add(units) if units_in else setattr(file, "units", units)
    setattr(file, table, trials)
    with pynwb.NWBHDF5IO(path / "a.nwb", "w") as writer:
        writer.write(file)
    return path / "a.nwb"


def test_nwb_spike_times_are_in_seconds_whatever_the_trials_are_in(tmp_path):
    pd.DataFrame({"onset": 150_000 + 300_000 * np.arange(12)}).to_csv(tmp_path / "a.csv", index=False)
    found = st.read_spikes(nwb(tmp_path), trials=tmp_path / "a.csv", sample_rate=30_000, duration=200)
    assert found.times.tolist() == [50] * 24
    with pytest.raises(st.InputError, match="stored in ms where s are expected"):
        st.read_spikes(nwb(tmp_path, scale=1000))


def test_nwb_tables_are_found_wherever_they_are(tmp_path):
    with pytest.warns(st.InputWarning, match="cut by intervals.epochs"):
        assert sizes(nwb(tmp_path, units_in="ecephys", table="epochs")) == (12, 2, 24)
    with h5py.File(tmp_path / "a.nwb", "a") as file:
        file["events/licks/id"], file["events/licks/timestamp"] = [0, 1], [5.0, 15.0]
    assert sizes(tmp_path / "a.nwb", trials="licks", duration=100) == (2, 2, 4)


def test_an_nwb_trial_ends_at_its_stop_time_and_a_labs_own_column_takes_its_unit(tmp_path):
    path = nwb(tmp_path, stim_off=lambda start: start + 0.01, cue=lambda start: 0 * start + 40)
    assert sizes(path) == (12, 2, 24)
    with pytest.raises(st.InputError, match="Set time_unit"):
        st.read_spikes(path, onset_column="cue")
    assert st.read_spikes(path, onset_column="cue", time_unit="ms").times.tolist() == [10] * 24


def test_trials_and_units_are_kept_by_their_values_and_the_rest_is_counted(tmp_path):
    path = nwb(tmp_path, correct=lambda start: start < 60, stimulus=lambda _: np.array(["face", "car", "cow"] * 4))
    with pytest.warns(st.InputWarning) as notes:
        found = st.read_spikes(
            path, keep_trials={"correct": [1], "stimulus": ["face", "car"]}, keep_units={"quality": "good"}
        )
    assert (found.trial_names, found.labels, found.neuron_names) == (("0", "1", "3", "4"), ("face", "car") * 2, ("0",))
    words = "leaves out 2 of 3 units.*leaves out 8 of 12 trials"
    assert re.search(words, " ".join(str(each.message) for each in notes))
    assert st.read_spikes(path, keep_units={"quality": ["noise"]}).neuron_names == ("2",)
    for keep, words in (
        ({"corect": [1]}, "no column 'corect'"),
        ({"correct": ["> 0"]}, "leaves none"),
        ([1], "must be like"),
    ):
        with pytest.raises(st.InputError, match=words):
            st.read_spikes(path, keep_trials=keep)


@pytest.mark.parametrize("name", formats.WRITERS)
def test_trials_are_kept_in_each_format(tmp_path, name):
    options = formats.WRITERS[name](tmp_path / name)
    label = options.get(
        "label_column", {"raster.mat": "y"}.get(name, "label" if "csv" in name or "npy" in name else "labels")
    )
    assert (
        formats.trains(st.read_spikes(tmp_path / name, keep_trials={label: ["right"]}, **options))
        == formats.TRIALS[1::2]
    )


def test_units_are_kept_in_each_format_that_describes_them(tmp_path):
    formats.CONTINUOUS.assign(area=lambda rows: np.where(rows.unit == 7, "V2", "V1")).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert st.read_spikes(tmp_path / "a.csv", keep_units={"area": ["V1"]}).neuron_names == ("3", "12")
    formats.phy(tmp_path / "phy")
    np.save(file := tmp_path / "phy/spike_clusters.npy", np.load(file).astype(float))
    assert st.read_spikes(tmp_path / "phy", keep_units={"group": ["good"]}).neuron_names == ("3",)
    scipy.io.savemat(tmp_path / "a.mat", {"spikes": formats.cells(formats.UNITS), "depth": [5, 9, 5]})
    assert sizes(tmp_path / "a.mat", keep_units={"depth": [9]}, **MS) == (1, 1, 40)


def test_the_commands_take_a_list_of_files_and_what_to_keep(command):
    files = f"[{','.join(map(str, sorted(FAULTS.glob('one_file_a_unit/*'))))}]"
    keep = "keep_units={file: [unit0, unit2]}"
    task = f"task.path={files}", "task.time_unit=ms", f"task.{keep}"
    assert "40 trials, 2 neurons, 485 spikes" in command("train", "+experiment=classify", *task, "runs=1", "out=a")
    assert "already complete" in command("train", "resume=true", "out=a")
    assert "Labelled 40 trials" in command("predict", "model=a", f"data={files}", "time_unit=ms", keep)


def test_files_that_are_not_of_one_recording_are_not_joined(tmp_path):
    shutil.copytree(FAULTS / "one_file_a_unit", tmp_path, dirs_exist_ok=True)
    content = {name: each for name, each in scipy.io.loadmat(tmp_path / "unit1.mat").items() if name[0] != "_"}
    scipy.io.savemat(tmp_path / "unit1.mat", content | {"label": content["label"][:, ::-1]})
    with pytest.raises(st.InputError, match=r"unit1.mat has the label .* in trials$"):
        st.read_spikes(tmp_path, **MS)
    (tmp_path / "labels.csv").write_text("label\n" + "x\ny\n" * 20)
    assert st.read_spikes(tmp_path, trials=tmp_path / "labels.csv", **MS).labels == ("x", "y") * 20
    with pytest.raises(st.InputError, match="several kinds"):
        st.read_spikes(tmp_path, **MS)
    scipy.io.savemat(tmp_path / "unit1.mat", {"raster": content["raster"][:39]})
    with pytest.raises(st.InputError, match="has 39 trials"):
        st.read_spikes(tmp_path / "*.mat", **MS)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_struct_matrix_has_a_class_in_each_column(tmp_path, version):
    trials = np.empty((4, 2), [("spikes", object)])
    for row, column in np.ndindex(trials.shape):
        trials[row, column] = (formats.RASTER[2 * row + column, :, : 200 - row * (row < 2)],)
    formats.save_matlab(tmp_path / "a.mat", {"trial": trials}, version)
    found = st.read_spikes(tmp_path / "a.mat", **MS)
    assert found.labels == ("1", "2") * 4
    assert found.to_tensor(duration=199).numpy().tolist() == formats.RASTER.swapaxes(1, 2)[:, :199].tolist()


def test_matlab_strings_are_named_and_never_taken_for_numbers(tmp_path):
    formats.save_matlab(
        tmp_path / "a.mat",
        {"spikes": formats.RASTER, "labels": formats.cells([[3707764736, 2, *range(i)] for i in range(8)])},
        "7.3",
    )
    with h5py.File(tmp_path / "a.mat", "a") as file:
        for reference in file["labels"][()].flat:
            file[reference].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with pytest.warns(st.InputWarning, match="labels holds a MATLAB string"):
        assert st.read_spikes(tmp_path / "a.mat", **MS).labels is None


def test_hidden_sheets_and_unrelated_pickles_are_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        formats.ROWS[:9].to_excel(book, sheet_name="old", index=False)
        formats.ROWS.to_excel(book, sheet_name="new", index=False)
        book.sheets["old"].sheet_state = "hidden"
    np.savez(tmp_path / "a.npz", **formats.ROWS.to_dict("list"), about={"day": 3})
    (tmp_path / "a.npz.gz").write_bytes(gzip.compress((tmp_path / "a.npz").read_bytes()))
    assert all(
        formats.trains(st.read_spikes(tmp_path / name)) == formats.TRIALS for name in ("a.xlsx", "a.npz", "a.npz.gz")
    )


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"neuron": np.arange(200) % 4, "time_ms": np.arange(200) % 7 // 6}, "nearly all lie at 0 and 1 ms"),
        ({"neuron": np.arange(200), "time_ms": np.arange(200) * 1.5}, "hardly any neuron fires twice"),
        ({"neuron": np.arange(200) + 0.5, "time_ms": np.arange(200) * 7 % 12}, "hardly any neuron fires twice"),
    ],
)
def test_what_no_recording_looks_like_is_refused_unless_the_user_insists(tmp_path, columns, words):
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(st.InputError, match=f"{words}.*guards=false"):
        st.read_spikes(tmp_path / "a.csv")
    assert len(st.read_spikes(tmp_path / "a.csv", guards=False).times) == 200


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("a.nwb", {"sample_rate": 30_000}), ("a.nwb", {"time_unit": "ms"}), ("a.nwb", {"layout": "raster"}),
        ("a.nwb", {"trial_column": "id"}), ("phy", {"time_column": "t"}), ("phy", {"axes": ["neuron"]}),
        ("cells.mat", {"encoding": "latin-1"}), ("cells.mat", {"layout": "events"}),
        ("cells.mat", {"neuron_column": "a"}), ("units.csv", {"neuron_column": "a"}),
        ("raster.npz", {"trial_column": "labels"}), ("a.csv.gz", {"ignore_columns": ["tral"]}),
        ("a.csv.gz", {"sample_rate": 1000}), ("wide.csv", {"axes": ["trial", "time"]}),
    ],
    ids=str,
)  # fmt: skip
def test_a_setting_that_cannot_apply_is_an_error(tmp_path, name, setting):
    options = formats.WRITERS[name](tmp_path / name)
    with pytest.raises(st.InputError, match=next(iter(setting))):
        st.read_spikes(tmp_path / name, **options | setting)
