"""Whole training runs, computed elsewhere pair by pair in float64."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import spiketorch as st
from tests import reference

CASES = sorted((Path(__file__).parents[1] / "cases").glob("*.json"))


def spike_lists(network, task, engine):
    layers = network.simulate(task.inputs, **engine)
    return [[reference.trains(layer[0, pattern]) for layer in layers] for pattern in range(4)]


def test_all_three_cases_are_present():
    assert len(CASES) == 3


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_training_gives_the_known_answer(path, engine, slow):
    case = json.loads(path.read_text())
    expected = case["expected"]
    task = st.Task(
        inputs=np.stack([reference.dense(lists, 120) for lists in case["inputs"]])[None],
        targets=np.stack([reference.dense(lists, 120) for lists in case["targets"]])[None],
        labels=case["labels"],
        presentations=torch.tensor(case["presentations"])[:, None],
    )
    network = st.Network([torch.tensor([w], dtype=torch.float64) for w in case["weights"]])
    scaling = st.Scaling(rate_min=case["rate_min"], rate_max=case["rate_max"])
    epochs = 3 if slow else len(case["presentations"])

    result = st.fit(network, task, epochs=epochs, scaling=scaling, dtype="float64", **engine)

    assert spike_lists(network, task, engine) == expected["first_spikes"]
    assert result.curves["le"][:, 0].tolist() == expected["le"][:epochs]
    np.testing.assert_allclose(result.curves["ste"][:, 0], expected["ste"][:epochs], rtol=0, atol=1e-9)
    if not slow:
        assert spike_lists(result.network, task, engine) == expected["last_spikes"]
        for ours, known in zip(result.network.weights, expected["weights"], strict=True):
            np.testing.assert_allclose(ours[0], known, rtol=0, atol=1e-9)
