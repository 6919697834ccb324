"""A model codes all new data as its training data was coded."""

import json
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import spiketorch as st
from spiketorch.nn import to_nir
from tests import nir_euler, samples
from tests.trained.kinds import KINDS, NAMES, ramps, raw_steps

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


@pytest.mark.parametrize("kind", [each for each in KINDS if each != "signal"])
def test_evaluate_on_the_test_set_gives_the_scores_of_the_training(train, kind):
    own = train(kind)
    found = own.model.evaluate(own.data, own.y)
    measure = "r2" if kind == "values" else "accuracy"
    assert set(found) == {measure, "loss"}
    assert found[measure].shape == (2,)
    assert found[measure].mean() == pytest.approx(own.result.summary[f"test_{measure}"], abs=1e-5)
    assert found[measure].mean() > 0.5
    if kind != "trains":
        assert found["loss"].mean() == pytest.approx(own.result.summary["test_loss"], rel=1e-4)


def test_evaluate_on_a_signal_gives_the_r2_of_the_prediction(tmp_path):
    spikes, signal = samples.heading()
    files = samples.write_signal(tmp_path, spikes, signal.drop(columns="heading"))
    model = st.decode(st.Regression(**files).draw(2), hidden=(12,), epochs=4).model
    answer = model.predict(files["path"])
    true = np.interp(answer.times / 1000, signal.time_s, signal.x)
    expected = 1 - np.square(answer.scores[..., 0] - true).mean(1) / true.var()
    np.testing.assert_allclose(model.evaluate(files["path"], files["signal"])["r2"], expected, atol=0.005)
    assert expected.min() > 0.3


def test_data_at_another_contrast_is_not_scaled_anew(train):
    own = train("trial labels")
    faint = 50 + (own.data - 50) / 10
    found = own.model.evaluate(faint, own.y)["accuracy"]
    answers = np.array(own.model.classes)[own.model.predict(faint).scores.argmax(2)]
    np.testing.assert_allclose(found, (answers == own.y).mean(1))
    assert found.mean() < own.model.evaluate(own.data, own.y)["accuracy"].mean() - 0.2


def test_classes_are_matched_by_name_and_an_unknown_one_is_refused(train):
    own = train("trial labels")
    is_right = np.array(own.model.classes)[own.model.predict(own.data).scores.argmax(2)] == own.y
    for name in NAMES:
        chosen = own.y == name
        found = own.model.evaluate(own.data[chosen], own.y[chosen])
        np.testing.assert_allclose(found["accuracy"], is_right[:, chosen].mean(1))
    with pytest.raises(st.InputError, match=r"'steep'.*known ones are 'down', 'flat', 'up'"):
        own.model.evaluate(own.data[:2], ["up", "steep"])


def test_the_order_of_a_tables_columns_does_not_matter(train):
    own = train("features")
    table = pd.read_csv(own.data)
    found = own.model.evaluate(table[["mass", "width", "height"]], y=table.label)
    np.testing.assert_equal(found, own.model.evaluate(own.data))


@pytest.mark.parametrize("kind", KINDS)
def test_a_stream_ends_with_the_scores_of_predict(train, kind):
    own = train(kind)
    stream = own.model.stream()
    steps = raw_steps(kind, own, stream)
    scores = own.model.predict(own.data).scores
    for _ in range(2):
        found = np.array([stream.step(each) for each in steps])
        stream.reset()
        if kind == "signal":
            np.testing.assert_allclose(found.swapaxes(0, 1), scores[:, : len(steps)], rtol=1e-4, atol=1e-3)
        elif scores.ndim == 4:
            np.testing.assert_allclose(np.moveaxis(found, 0, 2), scores, rtol=1e-4, atol=1e-6)
        else:
            np.testing.assert_allclose(found[-1], scores[:, 0] if kind == "features" else scores, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(
    "layers",
    [
        {"recurrent": (2,), "delays": 3, "delay_step": 2, "readout_mode": "max"},
        {"learn_delays": (True,), "delays": 5, "readout_mode": "mean", "readout_tau": 3},
        {"delays": 2, "readout_time": 8},
    ],
)
def test_a_stream_follows_any_network(layers, backend):
    x, y = ramps(12)
    task = st.Sequences(x=x, y=y).draw(2)
    architecture = st.Architecture(
        hidden=(6, 5), initial_gain=(30,), weight_limit=99, readout_gain=1, bias=(True,), **layers
    )
    model = st.fit(architecture.draw(task, st.AdLIF()), task, epochs=1, dtype="float64").model
    stream = model.stream(backend=backend)
    *_, last = (stream.step(each) for each in x.astype(float).swapaxes(0, 1))
    answer = model.predict(x.astype(float))
    assert np.ptp(answer.scores, 1).min() > 0
    np.testing.assert_allclose(last, answer.scores, rtol=1e-9)
    assert stream.answer == answer.labels.tolist()


def test_a_stream_refuses_what_is_not_one_step(train):
    stream = train("trial labels").model.stream()
    for x, message in (([1, 2, 3], "one step of 2 inputs"), ([1, np.nan], "NaN"), ("a", "array of numbers")):
        with pytest.raises(st.InputError, match=message):
            stream.step(x)


def test_activity_gives_the_spikes_of_the_bare_network_and_the_state_that_is_asked_for(train):
    own = train("trial labels")
    found = own.model.activity(own.data, record="w")
    hidden, _ = own.model.network.simulate(torch.from_numpy(found["input"]))
    assert hidden.any()
    np.testing.assert_array_equal(found["layer_0/spikes"], hidden)
    assert found["layer_0/w"].shape == hidden.shape
    assert abs(found["input"].mean()) < 0.2
    with pytest.raises(st.InputError, match="record='calcium' is no state variable"):
        own.model.activity(own.data, record="calcium")


@pytest.mark.parametrize("kind", KINDS)
def test_some_runs_of_a_saved_model_give_the_same_scores(train, kind, tmp_path):
    own = train(kind)
    expected = own.model.predict(own.data).scores
    own.model.select([1]).save(tmp_path / "one.model")
    loaded = st.Model.load(tmp_path / "one.model")
    np.testing.assert_array_equal(loaded.predict(own.data).scores, expected[1:])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(own.model)).predict(own.data).scores, expected)
    assert loaded.classes == own.model.classes
    with pytest.raises(st.InputError, match="exists"):
        loaded.save(tmp_path / "one.model")


def test_a_model_file_holds_a_users_neuron_as_data(tmp_path, monkeypatch):
    source = """
import dataclasses
import spiketorch as st

@dataclasses.dataclass(frozen=True, kw_only=True)
class Leaky(st.Neuron):
    keep: float = 0.8

    def initial_state(self):
        return {"v": 0.0}

    def step(self, drive, dt, v):
        v = self.keep * v + drive
        fired = st.spike(v - 1)
        return fired, {"v": v - fired}
"""
    (tmp_path / "their_neuron.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    x, y = ramps()
    task = st.Sequences(x=x, y=y).draw(2)
    model = st.decode(task, hidden=(8,), neuron=__import__("their_neuron").Leaky(), epochs=2).model
    model.save(tmp_path / "own.model")
    del sys.modules["their_neuron"]

    loaded = st.Model.load(tmp_path / "own.model")
    tuned = loaded.tune(x, y, epochs=2).model
    tuned.save(tmp_path / "tuned.model")

    assert "their_neuron" not in sys.modules
    expected = model.tune(x, y, epochs=2).model.predict(x).scores
    np.testing.assert_array_equal(st.Model.load(tmp_path / "tuned.model").predict(x).scores, expected)


def test_a_file_that_is_no_whole_model_is_refused(train, tmp_path):
    path = tmp_path / "model.npz"
    train("values").model.save(path)
    with np.load(path) as file:
        arrays = dict(file)
    for changed, message in (
        (arrays | {"format_version": 99}, "format version 99, newer"),
        ({"x": np.zeros(3)}, "no file that Model.save has written"),
        (arrays | {"cell_of_run": np.zeros(5, int)}, "is damaged"),
        ({name: each for name, each in arrays.items() if name != "weights_1"}, "model.npz"),
    ):
        np.savez(path, **changed)
        with pytest.raises(st.InputError, match=message):
            st.Model.load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(st.InputError, match="is damaged"):
        st.Model.load(path)


def test_a_bare_network_warns_of_a_task_that_is_coded_otherwise(train):
    own = train("trial labels")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        st.evaluate(own.result.network, own.task)
    with pytest.warns(st.InputWarning, match="the scaling"):
        st.evaluate(own.result.network, st.Sequences(x=own.data / 2, y=own.y).draw(2))
    with pytest.warns(st.InputWarning, match=r"its classes \(\[0, 1, 2\]"):
        st.fit(own.result.network, st.Sequences(x=own.data, y=np.arange(60) % 3).draw(2), epochs=1)


def test_a_readout_that_never_fires_says_where_its_scores_are(train):
    own = train("spikes")
    inputs = torch.from_numpy(own.model.activity(own.data)["input"])
    with pytest.warns(st.InputWarning, match="predict"):
        own.model.network.simulate(inputs)
    with pytest.warns(st.InputWarning, match="predict"):
        own.model.network.step(inputs[:, :, 0], None)


def test_a_task_without_labelled_data_has_no_model():
    task = st.Logic().draw(1)
    with pytest.raises(st.InputError, match=r"use result\.network"):
        _ = st.fit(st.Architecture().draw(task), task, epochs=0).model


@pytest.mark.parametrize("targets", ["labels", "values"])
def test_an_exported_graph_takes_raw_inputs_and_names_its_classes(targets, tmp_path):
    nir = pytest.importorskip("nir")
    x, labels = ramps()
    task = st.Sequences(x=x, y=labels if targets == "labels" else 1000 + x[..., :1]).draw(2)
    mode = "mean" if targets == "labels" else "steps"
    layers = st.Architecture(hidden=(8,), delays=2, initial_gain=(3,), readout_gain=1, readout_mode=mode, readout_tau=3)
    neuron = st.LIF(rest=0, reset=0, threshold=1)
    model = st.fit(layers.draw(task, neuron), task, epochs=5, dtype="float64").model
    nir.write(tmp_path / "graph.nir", to_nir(model, run=1))
    graph = nir.read(tmp_path / "graph.nir")

    outputs = nir_euler.simulate(graph, x, 1e-3)

    expected = model.predict(x.astype(float)).scores[1]
    assert np.ptp(expected, 0).max() > 0.01
    np.testing.assert_allclose(outputs.mean(1).softmax(1) if targets == "labels" else outputs, expected, rtol=1e-6)
    assert json.loads(graph.metadata.get("spiketorch_classes", "[]")) == list(model.classes)
