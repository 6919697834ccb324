"""`Adam(average=...)` keeps a running average of all learned values, which never steers the training."""

import numpy as np
import pytest
import torch

import spiketorch as st
from tests import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
X, Y = samples.sequences(8, steps=10)
NEURON = st.LIF(rest=0, threshold=1, reset=0, tau=st.PerNeuron(3, 9))
LAYERS = st.Architecture(hidden=(5,), delays=2, recurrent=True, bias=True, initial_gain=4, readout_mode="steps")


def learned(epochs, averages, engine):
    """Each epoch makes one update."""
    task = st.Sequences(x=X, y=Y, validation_fraction=0).draw([0, 0])
    adams = [st.Adam(learning_rate=0.02, batch=None, schedule="constant", average=each) for each in averages]
    network = st.fit(LAYERS.draw(task, NEURON), task, epochs=epochs, optimizer=adams, dtype="float64", **engine).network
    tensors = *network.weights, *network.biases, network.recurrent_weights[0], network.fields[0]["tau"]
    return torch.cat([each.flatten(1) for each in tensors], 1)


def test_the_result_is_the_weighted_mean_of_the_values_after_each_update(engine):
    plain = torch.stack([learned(epochs, [None, None], {})[0] for epochs in (1, 2, 3)])
    shares = torch.tensor([0.25, 0.5, 1], dtype=torch.float64) / 1.75

    averaged, last = learned(3, [0.5, None], engine)

    assert (plain[0] != plain[2]).float().mean() > 0.8
    torch.testing.assert_close(averaged, shares @ plain, rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(last, plain[2], rtol=1e-9, atol=1e-11)


@pytest.mark.usefixtures("unrendered_figures")
def test_the_average_is_tested_stored_and_resumed(command):
    np.savez("x.npz", x=X, y=Y)
    settings = "+experiment=sequence", "task.path=x.npz", "task.test_path=x.npz", "task.validation_fraction=0", "runs=2"
    settings += "network.hidden=[5]", "optimizer.schedule=constant", "optimizer.batch=2", "optimizer.average=0.9"
    command("train", *settings, "epochs=4", "out=whole")
    command("train", *settings, "epochs=2", "out=parts")
    command("train", "resume=true", "epochs=4", "out=parts")

    folders.assert_same_run("whole", "parts")
    run = st.load_run("whole")
    state = torch.load("whole/checkpoint.pt", weights_only=True)["state"]
    assert torch.equal(state["average/layer_1/weights"], run.network.weights[1])
    assert not torch.equal(state["layer_1/weights"], run.network.weights[1])
    np.testing.assert_allclose(run.model.evaluate(X, Y)["loss"], run.arrays["test_loss"][-1], rtol=1e-5)


def test_a_sequence_trains_on_while_its_validation_score_rises():
    task = st.Sequences(x=X.repeat(5, 0), y=Y.repeat(5, 0)).draw(1)
    result = st.decode(task, hidden=(5,))
    patience = result.model.recipe.settings["patience"]
    scores = result.curves["validation_accuracy"][:, 0]
    assert len(scores) - 1 - scores.argmax() >= patience
    assert scores.argmax() > 0
