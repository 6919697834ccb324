"""What the release with format version 2 stored, at a small size and in float64.

The archive has a run folder for each kind of experiment, two that were killed in mid-training, and the `state_dict`s
of two models with their outputs and gradients. `commands.json` has the arguments. The pictures are empty files.
"""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.nn import Readout, SpikeTimeLoss, SpikingLayer
from tests import folders

ARCHIVE = folders.ROOT / "tests/store/format_2.zip"
COMMANDS = json.loads(zipfile.Path(ARCHIVE, "commands.json").read_text())
DATA = {name: each[10:] for name, arguments in COMMANDS.items() for each in arguments if each.startswith("task.path=")}
SERIES = ("capacity", "noise")


@pytest.fixture(autouse=True)
def released(command):
    shutil.unpack_archive(ARCHIVE)


def assert_same_results(new, old):
    """Up to rounding, in which processors differ. `classify` fits its threshold in float32, so it differs more."""
    tolerance = 1e-4 if old == "classify" else 1e-9
    for path in Path(old).rglob("results.npz"):
        part = Path(new, path.parent.relative_to(old))
        ours = folders.arrays(part)
        for name, theirs in folders.arrays(path.parent).items():
            if name in ("format_version", "logistic_accuracy"):  # the baseline is fitted in float32
                assert name in ours
            elif theirs.dtype.kind == "f":
                np.testing.assert_allclose(ours[name], theirs, rtol=tolerance, atol=tolerance, err_msg=name)
            else:
                np.testing.assert_array_equal(ours[name], theirs, err_msg=name, strict=True)
        assert folders.summary(path.parent).keys() <= folders.summary(part).keys()


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.usefixtures("unrendered_figures")
def test_a_command_gives_the_released_results(command, name):
    command("train", *COMMANDS[name], "device=cpu", "out=new")
    assert_same_results("new", name)


@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in SERIES])
def test_a_run_opens_whole(name):
    run, stored = st.load_run(name), folders.arrays(name)
    assert run.summary == folders.summary(name)
    np.testing.assert_equal({key: run.arrays[key] for key in stored}, stored)
    for index, weights in enumerate(run.network.weights):
        np.testing.assert_array_equal(weights, stored[f"weights_{index}"], strict=True)


@pytest.mark.parametrize("name", ["xor", "xor_exact", "yinyang", "classify", "sweep", "paper", *SERIES])
def test_a_run_gets_the_same_figures(command, name):
    command("plot", name, "out=redrawn")
    assert {path.name for path in Path("redrawn").iterdir()} == {path.name for path in Path(name, "figures").iterdir()}


@pytest.mark.parametrize("name", DATA)
def test_a_classifier_gives_the_same_labels(command, name):
    command("predict", f"model={name}", f"data={DATA[name]}", "out=labels.csv")
    assert folders.rows("labels.csv") == folders.rows(f"{name}/labels.csv")


@pytest.mark.parametrize("name", ["xor", "yinyang"])
@pytest.mark.usefixtures("unrendered_figures")
def test_an_interrupted_run_resumes_to_the_released_results(command, name):
    assert 0 < folders.saved_epoch(f"{name}_interrupted") < 20
    assert "Resuming" in command("train", "resume=true", "device=cpu", f"out={name}_interrupted")
    assert_same_results(f"{name}_interrupted", name)
    tag = "test/ste" if name == "xor" else "test/loss"
    assert [point.step for point in folders.board(f"{name}_interrupted").Scalars(tag)] == list(range(20))


@pytest.mark.parametrize("name", ["sweep", "classify_trains", *SERIES])
@pytest.mark.usefixtures("unrendered_figures")
def test_a_finished_run_is_extended_as_its_settings_repeat_it(command, name):
    command("train", "--config-path", name, "device=cpu", "epochs=25", "out=again")
    command("train", "resume=true", "device=cpu", "epochs=25", f"out={name}")
    assert folders.summary(name)["epochs"] == 25
    assert_same_results(name, "again")


@pytest.mark.parametrize("kind", ["classes", "trains"])
def test_a_state_dict_gives_the_same_outputs_and_gradients(kind):
    saved = torch.load("modules.pt", weights_only=True)
    if kind == "classes":
        options = {"delays": 3, "delay_step": 2.0, "neuron": st.LIF(tau_synapse=2)}
        model = torch.nn.Sequential(SpikingLayer(6, 9, **options), Readout(9, 4, time=20.0, **options))
    else:
        model = torch.nn.Sequential(SpikingLayer(6, 9, runs=2), SpikingLayer(9, 6, runs=2))
    model.double().load_state_dict(saved[kind]["state_dict"])

    outputs = model(saved["inputs"])
    (outputs.square().sum() if kind == "classes" else SpikeTimeLoss()(outputs, saved["inputs"])).backward()

    ours = outputs, [each.grad for each in model.parameters()]
    torch.testing.assert_close(ours, (saved[kind]["outputs"], saved[kind]["grads"]), rtol=1e-9, atol=1e-12)


def test_pickled_modules_and_networks_still_work():
    stored = torch.load(Path(__file__).with_name("format_2_objects.pt"), weights_only=False)
    torch.testing.assert_close(stored["modules"](stored["inputs"]), stored["logits"])
    assert stored["spikes"].any() and stored["network"].simulate(stored["inputs"][None])[0].equal(stored["spikes"])
