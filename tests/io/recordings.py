"""Writes a small recording in each layout, container and dialect that we claim to read.

A recording is `[trial][neuron]` lists of whole ms, to which `offset` is added. `pick` chooses among its arguments.
"""

import csv
import gzip

import h5py
import numpy as np
import pandas as pd

from tests.io.test_formats import save_matlab

BINS = 80


def rows_of(trials, offset):
    """A table with a row for each spike. With one trial, that is a continuous recording."""
    rows = [
        (i + 1, n + 1, t + offset) for i, trial in enumerate(trials) for n, train in enumerate(trial) for t in train
    ]
    table = pd.DataFrame(rows, columns=["trial", "neuron", "time"])
    return table if len(trials) > 1 else table.drop(columns="trial")


def labels_of(trials):
    return {"labels": np.array(["ab"[i % 2] for i in range(len(trials))])} if len(trials) > 1 else {}


def cells(items, *shape):
    return np.fromiter(items, object).reshape(shape or -1)


def trains_of(trials, offset):
    return [np.array(train, float) + offset for trial in trials for train in trial]


def raster_of(trials):
    return np.array([[np.isin(range(BINS), train) for train in trial] for trial in trials], np.uint8)


def save_arrays(path, arrays, pick):
    container = pick("5", "7.3", *["npz", "h5"] * all(each.dtype != object for each in arrays.values()))
    if container == "npz":
        with path.open("wb") as file:
            np.savez(file, **arrays)
    elif container == "h5":
        with h5py.File(path, "w") as file:
            file.update({name: each.astype("S") if each.dtype.kind == "U" else each for name, each in arrays.items()})
    else:
        texts = {name: each.astype(object) for name, each in arrays.items() if each.dtype.kind == "U"}
        save_matlab(path, arrays | texts, container)


def events_with_header(path, trials, offset, pick):
    table = rows_of(trials, offset).rename(
        columns={"neuron": pick("neuron", "Unit", "node_id"), "time": pick("time_ms", "t")}
    )
    table = table[pick(table.columns, table.columns[::-1])].sample(frac=1, random_state=pick(0, 1))
    dialect = pick("csv", "semicolons", "R", "savetxt", "index", "xlsx", "records")
    if dialect == "savetxt":
        np.savetxt(path, table, header=(mark := pick(",", " ", "\t")).join(table), delimiter=mark)
    elif dialect == "xlsx":
        with path.open("wb") as file:
            table.sort_values(list(table)).set_index(list(table)[:-1]).to_excel(file, engine="openpyxl")
    elif dialect == "records":
        save_arrays(path, {name: each.to_numpy() for name, each in table.items()}, pick)
    else:
        options = {"semicolons": {"sep": ";", "decimal": ","}, "index": {"index": True}}
        options["R"] = {"sep": " ", "index": True, "index_label": False, "quoting": csv.QUOTE_NONNUMERIC}
        table.rename(index=str).to_csv(path, **{"index": False} | options.get(dialect, {}))


def events_without_header(path, trials, offset, pick):
    table = rows_of(trials, offset)
    table = table[pick(table.columns, table.columns[::-1])].sort_values(pick("time", "neuron"), kind="stable")
    matrix = table.to_numpy().T if pick(False, True) else table.to_numpy()
    if pick("text", "arrays") == "text":
        np.savetxt(path, matrix, pick("%.18e", "%g"), pick(" ", ",", "\t"))
    else:
        save_arrays(path, {"data": matrix}, pick)


def lines(path, trials, offset, pick):
    end = pick("", "\t")
    path.write_text("".join("\t".join(map(str, each)) + end + "\n" for each in trains_of(trials, offset)))


def columns_of_units(path, trials, offset, pick):
    pd.DataFrame({f"sig{n}a": pd.Series(each) for n, each in enumerate(trains_of(trials, offset))}).to_csv(
        path, index=False
    )


def cells_of_trains(path, trials, offset, pick):
    trains, shape, kind = (
        trains_of(trials, offset),
        (len(trials), len(trials[0])),
        pick("cells", "nested", "structs", "padded"),
    )
    if kind == "padded":
        spikes = np.array([np.pad(each, (0, 13 - len(each)), constant_values=np.nan) for each in trains]).reshape(
            *shape, 13
        )
    elif kind == "structs":
        spikes = cells(({"times": each, "depth": 1.0} for each in trains), *shape)
    else:
        spikes = cells(trains, *shape) if kind == "cells" else cells(cells(trains, *shape))
    save_arrays(path, {"spikes": spikes} | labels_of(trials), pick)


def fieldtrip(path, trials, offset, pick):
    units = [each for _, each in rows_of(trials, offset).groupby("neuron")]
    fields = {
        name: cells(each[name].to_numpy(float) / scale for each in units)
        for name, scale in (("time", 1000), ("trial", 1))
    }
    fields |= {"label": cells(f"sig{n}" for n in range(len(units))), "timestamp": fields["time"] * 30_000}
    save_matlab(path, {"spike": fields | {"trialtime": np.tile([0, 0.1], (len(trials), 1))}}, pick("5", "7.3"))


def raster(path, trials, offset, pick):
    counts, kind = raster_of(trials), pick("array", "turned", "ragged")
    if kind == "ragged":
        counts = cells(np.pad(each, ((0, 0), (0, i))) for i, each in enumerate(counts))
    save_arrays(path, {"spikes": counts.T if kind == "turned" else counts} | labels_of(trials), pick)


def raster_table(path, trials, offset, pick):
    index = pd.MultiIndex.from_product(map(range, raster_of(trials).shape), names=["trial", "neuron", "time_ms"])
    long = pd.Series(raster_of(trials).ravel(), index, name="count")
    pick(long, long.unstack().rename(columns="{}ms".format)).to_csv(path)


def one_file_for_each_unit(path, trials, offset, pick):
    path.mkdir()
    write, answers = pick(raster, raster_table, events_with_header, cells_of_trains), {}

    def alike(*values):
        return values[answers.setdefault(len(values), pick(*range(len(values))))]

    for neuron in range(len(trials[0])):
        write(path / f"unit{neuron}.dat", [[trial[neuron]] for trial in trials], offset, alike)


def packed(path):
    if path.is_file():
        path.write_bytes(gzip.compress(path.read_bytes()))


WITH_TRIALS = [
    events_with_header,
    events_without_header,
    cells_of_trains,
    fieldtrip,
    raster,
    raster_table,
    one_file_for_each_unit,
]
CONTINUOUS = [
    events_with_header,
    events_without_header,
    cells_of_trains,
    lines,
    columns_of_units,
    one_file_for_each_unit,
]
