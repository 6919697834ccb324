"""What the release with format version 3 stored, at a small size and in float64.

The run folders have recurrent layers, learned delays, a user's neuron, sequences and a signal. Most have a twin that a
signal stopped after four epochs, some with a validation set and with clipping. `commands.json` has the arguments. The
archive also has a `state_dict` and some pickled objects, with their outputs. The pictures are empty files.
"""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import spiketorch as st
from spiketorch import nn
from tests import folders, samples
from tests.own_neurons import Rotating

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
ARCHIVE = folders.ROOT / "tests/store/format_3.zip"
COMMANDS = json.loads(zipfile.Path(ARCHIVE, "commands.json").read_text())
INTERRUPTED = [name for name in COMMANDS if name != "signal"]
DATA = {
    "recurrent": "steps.npz",
    "lengths": "trials.npz",
    "values": "values.npz",
    "signal": "spikes.csv",
    "trials": "events.csv",
}


@pytest.fixture(autouse=True)
def released(command):
    shutil.unpack_archive(ARCHIVE)


def assert_same_results(new, old):
    """Up to rounding, in which processors differ. Some arrays of a signal are computed in float32."""
    tolerance = 1e-4 if old == "signal" else 1e-8
    ours = folders.arrays(new)
    for name, theirs in folders.arrays(old).items():
        if name == "format_version" or name.startswith(("logistic_", "neurons_")):  # float32, and numbers as text
            assert name in ours
        elif old == "signal" and name.endswith("_r2"):  # the release divided by the variance of each stretch alone
            assert ours[name].shape == theirs.shape
        elif theirs.dtype.kind == "f":
            np.testing.assert_allclose(ours[name], theirs, rtol=tolerance, atol=tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(ours[name], theirs, err_msg=name, strict=True)
    assert folders.summary(old).keys() <= folders.summary(new).keys()


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.usefixtures("unrendered_figures")
def test_a_command_gives_the_released_results(command, name):
    command("train", *COMMANDS[name], "device=cpu", "out=new")
    assert_same_results("new", name)


@pytest.mark.parametrize("name", INTERRUPTED)
@pytest.mark.usefixtures("unrendered_figures")
def test_an_interrupted_run_resumes_to_the_released_results(command, name):
    own_class = [each for each in COMMANDS[name] if each.startswith("neuron._target_")]
    assert "Resuming at epoch 4" in command("train", *own_class, "resume=true", "device=cpu", f"out={name}_interrupted")
    assert_same_results(f"{name}_interrupted", name)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_run_opens_whole(name):
    run = st.load_run(name)
    stored = folders.arrays(name)
    assert run.summary == folders.summary(name)
    np.testing.assert_equal({key: run.arrays[key] for key in stored}, stored)
    network = run.network
    by_layer = {
        "weights": network.weights,
        "recurrent_weights": network.recurrent_weights,
        "learned_delays": network.learned_delays,
        "bias": network.biases,
    }
    for kind, tensors in by_layer.items():
        for layer, tensor in enumerate(tensors):
            np.testing.assert_equal(None if tensor is None else tensor.numpy(), stored.get(f"{kind}_{layer}"))
    for layer, fields in enumerate(network.fields):
        for field, values in fields.items():
            np.testing.assert_array_equal(values, stored[f"field_{layer}_{field}"])


@pytest.mark.parametrize("name", ["recurrent", "values", "delays", "own_neuron", "signal"])
def test_a_run_gets_the_same_figures(command, name):
    command("plot", name, "out=redrawn")
    assert {path.name for path in Path("redrawn").iterdir()} == {path.name for path in Path(name, "figures").iterdir()}


@pytest.mark.parametrize("name", DATA)
def test_a_run_gives_the_same_answers(command, name):
    command("predict", f"model={name}", f"data={DATA[name]}", "out=answers.csv")
    pd.testing.assert_frame_equal(pd.read_csv("answers.csv"), pd.read_csv(f"{name}/answers.csv"), atol=1e-4)


def test_a_state_dict_gives_the_same_outputs_and_gradients():
    saved = torch.load("state_dict.pt", weights_only=True)
    adaptive = st.AdLIF(tau=st.PerNeuron(5, 25), b=st.PerNeuron(0, 240))
    model = nn.Stack(
        nn.SpikingLayer(5, 7, delays=3, neuron=adaptive, recurrent=2, bias=True, runs=2),
        nn.SpikingLayer(7, 6, delays=4, neuron=Rotating(angle=st.PerNeuron(0.1, 0.6)), learn_delays=True, runs=2),
        nn.Readout(6, 3, delays=2, mode="max", bias=True, runs=2),
    )
    model.double().load_state_dict(saved["state_dict"])

    outputs = model(saved["inputs"])
    outputs.square().sum().backward()

    torch.testing.assert_close(outputs, saved["outputs"])
    torch.testing.assert_close({name: each.grad for name, each in model.named_parameters()}, saved["grads"])


@pytest.fixture
def pickled():
    return torch.load("pickles.pt", weights_only=False)


def test_pickled_modules_and_networks_still_work(pickled):
    inputs = pickled["inputs"]
    torch.testing.assert_close(pickled["modules"](inputs), pickled["outputs"])
    torch.testing.assert_close(pickled["network"].simulate(inputs[None]), pickled["spikes"])
    _, states = pickled["stepped"].step(torch.ones(1, 1, 2), pickled["state"])
    torch.testing.assert_close(states[0].voltage, pickled["voltage"])


def test_pickled_tasks_still_answer_new_data_and_train(pickled):
    task = pickled["task"]
    assert st.classify(pickled["decoder"], task, pickled["trials"]).labels == pickled["labels"]
    for drawn in (task, pickled["spec"].draw(2)):
        trained = st.decode(drawn, epochs=5, dtype="float64").network
        torch.testing.assert_close(trained.weights, pickled["decoder"].weights, rtol=1e-4, atol=1e-4)
    answers = st.predict_sequences(pickled["recurrent"], pickled["sequences"], samples.sequences()[0])
    np.testing.assert_allclose(answers.outputs, pickled["answers"], atol=1e-9)
    assert pickled["architecture"].draw(pickled["sequences"]).recurrent_weights[0].shape == (2, 3, 3, 1)
