"""A checkpoint and a run's results store each tensor by its name, and a missing one is refused by that name."""

from pathlib import Path

import numpy as np
import pytest
import torch

import spiketorch as st
from tests import folders, samples

pytestmark = pytest.mark.usefixtures("unrendered_figures")


@pytest.fixture
def trained(command):
    x, y = samples.sequences(20)
    np.savez("steps.npz", x=x, y=y)
    layers = "network.hidden=[4]", "network.delays=2", "optimizer.schedule=constant", "backend=torch"
    command("train", "+experiment=sequence", "task.path=steps.npz", *layers, "runs=2", "epochs=1", "out=run")


@pytest.mark.usefixtures("trained")
def test_a_checkpoint_with_a_missing_unfit_or_unknown_tensor_is_refused(command):
    saved = torch.load("run/checkpoint.pt", weights_only=True)
    state = saved["state"]
    name = "second_moment/layer_0/recurrent_weights"
    others = {key: each for key, each in state.items() if key != name}
    for damaged, words in (
        (others, f"it lacks the tensor {name}"),
        (others | {name: state[name][:, :1]}, f"its tensor {name} has the shape"),
        (others | {name: state[name][:1]}, "at least 2 runs"),
        (state | {"layer_0/gain": state[name]}, "no use for its tensors layer_0/gain"),
    ):
        torch.save(saved | {"state": damaged}, "run/checkpoint.pt")
        before = Path("run/checkpoint.pt").read_bytes()
        assert words in command("train", "resume=true", "epochs=2", "out=run", status=2)
        assert Path("run/checkpoint.pt").read_bytes() == before


@pytest.mark.usefixtures("trained")
def test_results_that_lack_an_array_are_refused():
    arrays = folders.arrays("run")
    for name in ("recurrent_weights_0", "field_0_tau", "sequence_input_unit"):
        np.savez("run/results.npz", **{key: each for key, each in arrays.items() if key != name})
        with pytest.raises(st.InputError, match=name):
            st.load_run("run").predict_sequences("steps.npz")
