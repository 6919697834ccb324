"""Each kind of labelled data is answered through its codec, which a run folder stores and names."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import spiketorch as st
from spiketorch.decoding.kinds import stored_codec
from spiketorch.decoding.outputs import Batch
from spiketorch.kernels.selection import select_engine
from spiketorch.training.trainer import Trainer, make_tester
from tests import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


def trials(kind):
    spec = {"readout": st.Decoding, "trains": st.Classification}[kind]
    task = spec(spikes=samples.timed_trials(4), dt=1).draw(2)
    layers = st.Architecture(
        hidden=(), delays=2, initial_sd=(1,), initial_mean=(0.8,), readout_gain=1 if kind == "readout" else None
    )
    return layers.draw(task), task


@pytest.mark.parametrize("kind", ["readout", "trains"])
def test_unlabelled_trials_get_the_distances_that_the_test_of_a_training_gives(engine, kind, monkeypatch):
    network, task = trials(kind)
    tester = make_tester(network, task, select_engine(engine["backend"], engine["device"], network.weights[0].dtype))
    expected = tester.evaluation(range(2)).distances[task.held_out]
    monkeypatch.delattr(Trainer, "__init__")  # from here on, none can be built

    outputs = task.codec.responder(network, **engine).respond(Batch(task.events))

    assert np.ptp(expected) > 0
    np.testing.assert_allclose(outputs.values[task.held_out], expected, rtol=1e-9)
    assert len(st.classify(network, task, samples.timed_trials(1), **engine).labels) == 3


def test_networks_of_another_task_are_refused():
    _, task = trials("readout")
    other, _ = trials("trains")
    with pytest.raises(st.InputError, match="the network has 32 input neurons, but the task has 13"):
        st.classify(other, task, samples.timed_trials(1))


@pytest.mark.usefixtures("unrendered_figures")
def test_a_run_states_its_kind_and_other_kinds_are_refused_with_the_method_to_use(command):
    files = samples.write_signal(Path(), *samples.heading())
    settings = f"task.path={files['path']}", f"task.signal={files['signal']}", "runs=1", "epochs=1"
    command("train", "+experiment=regress", *settings, "out=run")
    run = st.load_run("run")

    assert folders.arrays("run")["codec"] == "signal"
    answer = run.model.predict(files["path"])
    np.testing.assert_equal(tuple(answer), run.signal_decoder().decode(files["path"]))
    with pytest.raises(st.InputError, match=r"trained on a signal, not on labelled trials\. Use signal_decoder"):
        run.classify(files["path"])
    with pytest.raises(st.InputError, match="its codec is 'video'"):
        stored_codec(run.arrays | {"codec": np.array("video")}, run.folder)


@pytest.mark.parametrize(
    ("module", "name", "present"),
    [
        ("tasks.regression", "Regression", "Regression"),
        ("tasks.signal_coding", "SignalCoding", "SignalCodec"),
        ("tasks.yinyang", "YinYangTask", "YinYangTask"),
        ("training.prediction", "Prediction", "Prediction"),
        ("training.sequence_prediction", "SequencePrediction", "SequencePrediction"),
    ],
)
def test_pickle_finds_a_class_under_its_released_name(module, name, present):
    assert pickle.loads(f"cspiketorch.{module}\n{name}\n.".encode()).__name__ == present
