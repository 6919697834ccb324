"""Full-size trainings reach the errors of a separate implementation of the model."""

import numpy as np
import pytest

import spiketorch as st
from spiketorch.presets import preset


def last_epochs(network, operation, scaling, outputs=1):
    """STE and LE, `[100 epochs, 100 runs]`."""
    sizes = preset("network", network)
    task = st.Logic(operation=operation, bank_size=sizes.pop("bank_size", 6), outputs=outputs).draw(runs=100)
    curves = st.fit(st.Architecture(**sizes).draw(task), task, scaling=st.Scaling(**preset("scaling", scaling))).curves
    return curves["ste"][-100:], curves["le"][-100:]


@pytest.mark.parametrize(
    ("network", "operation", "scaling", "expected"),
    [
        ("hidden20", "xor", "ordered", (0.09, 0.006)),
        ("hidden20", "xor", "printed", (2.79, 0.103)),
        ("hidden20", "xor", "low", (2.10, 0.122)),
        ("hidden20", "and", "printed", (2.17, 0.039)),
        ("hidden12", "xor", "ordered", (0.24, 0.002)),
        ("hidden12", "xor", "printed", (4.72, 0.513)),
        ("direct20", "xor", "ordered", (5.10, 2.01)),
        ("direct20", "and", "ordered", (0.06, 0.0)),
        ("direct12", "and", "ordered", (1.60, 0.104)),
    ],
)
def test_errors_agree_within_sampling_error(network, operation, scaling, expected):
    for curve, theirs in zip(last_epochs(network, operation, scaling), expected, strict=True):
        error = curve.mean(0).std() / 10 * np.sqrt(2)  # theirs is a mean of 100 runs too
        assert curve.mean() == pytest.approx(theirs, abs=3 * error + 0.001)


def test_a_hidden_layer_solves_xor_in_97_percent_of_runs():
    assert (last_epochs("hidden20", "xor", "ordered")[1] == 0).mean() >= 0.97


def test_five_outputs_make_the_printed_reading_reliable():
    assert last_epochs("hidden20", "xor", "printed", outputs=5)[1].mean() <= 0.01
