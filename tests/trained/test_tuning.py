"""A model learns on from its own weights, with its own codec and settings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import spiketorch as st
from tests import folders, samples
from tests.trained.kinds import KINDS, ramps, write_sequences

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_tuning_starts_from_the_same_weights_and_keeps_the_codec(train, kind):
    own = train(kind)
    before = own.model.predict(own.data).scores

    unchanged = own.model.tune(own.data, own.y, epochs=0)
    tuned = own.model.tune(own.data, own.y, epochs=2)

    np.testing.assert_allclose(unchanged.model.predict(own.data).scores, before, rtol=1e-5, atol=1e-6)
    np.testing.assert_equal(tuned.model.codec.to_arrays(), own.model.codec.to_arrays())
    assert not torch.equal(tuned.network.weights[-1], own.model.network.weights[-1])
    assert "best_epoch" in tuned.curves
    np.testing.assert_array_equal(own.model.predict(own.data).scores, before)


def test_tuning_on_some_of_the_classes_mends_a_shift_of_the_data(train):
    model = train("trial labels").model
    x, y = ramps(180, seed=2)
    x = (50 + (x - 50) / 4 + 25)[y != "flat"]
    y = y[y != "flat"]
    tuned = model.tune(x[:80], y[:80], epochs=30).model
    assert tuned.classes == model.classes
    assert model.evaluate(x[80:], y[80:])["accuracy"].mean() < 0.7
    assert tuned.evaluate(x[80:], y[80:])["accuracy"].mean() > 0.9


def test_the_readout_alone_can_learn_new_classes(train):
    own = train("trial labels")
    x, y = ramps(120, seed=2)
    y = np.where(y == "up", "up", "not up")
    with pytest.raises(st.InputError, match="'not up'"):
        own.model.tune(x, y, epochs=1)

    start = own.model.tune(x, y, epochs=0, new_classes=True).network
    tuned = own.model.tune(x, y, epochs=20, readout_only=True, new_classes=True).model

    assert tuned.classes == ("not up", "up")
    torch.testing.assert_close(start.weights[1][:, :, 1], own.model.network.weights[1][:, :, 2])
    np.testing.assert_array_equal(tuned.activity(x)["layer_0/spikes"], own.model.activity(x)["layer_0/spikes"])
    assert tuned.evaluate(x, y)["accuracy"].min() > 0.9


def test_tuning_refuses_a_setting_that_the_codec_has_fixed(train):
    own = train("trial labels")
    with pytest.raises(st.InputError, match=r"task\.normalise=False has no effect"):
        own.model.tune(own.data, own.y, normalise=False)


@pytest.mark.usefixtures("unrendered_figures")
@pytest.mark.parametrize("kind", KINDS)
def test_the_commands_take_a_saved_model_and_start_equals_tune(train, kind, command):
    own = train(kind)
    own.model.save("saved.model")
    data = own.data if isinstance(own.data, str) else write_sequences("new.npz", own.data, own.y)
    signal = [f"task.signal={own.y}"] * (kind == "signal")

    command("train", "start=saved.model", f"task.path={data}", *signal, "epochs=2", "out=tuned")
    command("predict", "model=saved.model", f"data={data}", "out=answers.csv")
    drawn = command("plot", "run=saved.model")

    expected = own.model.tune(data, own.y if signal else None, epochs=2).model.predict(data).scores
    np.testing.assert_array_equal(st.load_run("tuned").model.predict(data).scores, expected)
    assert folders.rows("answers.csv")
    assert "learning_curves.png" in drawn


@pytest.mark.usefixtures("unrendered_figures")
def test_a_tuned_folder_resumes_exports_and_refuses_settings_of_the_networks(command):
    pytest.importorskip("nir")
    write_sequences("a.npz", *ramps())
    write_sequences("b.npz", *ramps(seed=1))
    small = "network.hidden=[6]", "neuron=lif", "runs=2", "optimizer.schedule=constant"
    command("train", "+experiment=sequence", "task.path=a.npz", *small, "epochs=2", "out=first")
    tune = "start=first", "task.path=b.npz"

    command("train", *tune, "epochs=4", "out=whole")
    command("train", *tune, "epochs=2", "out=parts")
    command("train", "resume=true", "epochs=4", "out=parts")

    folders.assert_same_run("whole", "parts")
    st.load_run("whole").model.save("whole.model")
    assert "whole_run_0.nir" in command("export", "model=whole.model")
    assert "network.hidden has no effect" in command("train", *tune, "network.hidden=[9]", "out=x", status=2)
    assert "more than the 2 networks" in command("train", *tune, "runs=3", "out=x", status=2)
    assert "start=nowhere cannot be used" in command("train", "start=nowhere", "task.path=b.npz", status=2)


@pytest.mark.usefixtures("unrendered_figures")
def test_test_groups_are_tested_and_never_trained_on(command):
    table = pd.read_csv(samples.write_events(Path("trials.csv")))
    table.assign(speaker=table.trial % 5).to_csv("trials.csv", index=False)
    settings = "+experiment=classify", "task.path=trials.csv", "runs=2", "epochs=1"

    command("train", *settings, "task.test_groups={speaker: [3, 4]}", "out=run")

    arrays = folders.arrays("run")
    speakers = np.array([int(name.split()[-1]) % 5 for name in arrays["trial_names"]])
    np.testing.assert_array_equal(arrays["held_out"], [speakers >= 3] * 2)
    assert "speaker has the values 0, 1" in command(
        "train", *settings, "task.test_groups={speaker: [9]}", "out=x", status=2
    )
    assert "voice" in command("train", *settings, "task.test_groups={voice: [1]}", "out=x", status=2)


def test_test_groups_of_sequences_name_an_array_of_the_file(tmp_path):
    x, y = ramps(30)
    np.savez(tmp_path / "all.npz", x=x, y=y, speaker=np.arange(30) // 6)
    task = st.Sequences(path=str(tmp_path / "all.npz"), test_groups={"speaker": [4]}).draw(2)
    result = st.decode(task, hidden=(6,), epochs=2)
    assert task.held_out.sum(1).unique().tolist() == [6]
    assert result.model.evaluate(x[24:], y[24:])["loss"].mean() == pytest.approx(result.summary["test_loss"], rel=1e-4)
