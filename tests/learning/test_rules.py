import math

import numpy as np
import pytest
import torch

import spiketorch as st

LAGS = torch.linspace(-30, 30, 61, dtype=torch.float64)
TIME = np.arange(-40, 400, 0.002) + 0.001


def test_resume_counts_lag_zero_as_causal():
    window = st.ReSuMe(learning_rate=2, acausal_ratio=0.5, offset=0.1).window(torch.tensor([-4.0, 0, 4]))
    assert window.tolist() == pytest.approx([0.1 - 1 / math.e, 2.1, 0.1 + 2 / math.e])


def psp(s):
    return np.where(s > 0, 4 * (np.exp(-s / 10) - np.exp(-s / 5)), 0)


def test_inst_is_the_postsynaptic_potential():
    np.testing.assert_allclose(st.INST(learning_rate=1).window(LAGS), psp(LAGS.numpy()))


def test_filt_is_the_potential_times_a_filtered_spike():
    integrals = [(psp(TIME) * (lag < TIME) * np.exp((lag - TIME) / 10)).sum() * 0.002 / 10 for lag in LAGS.numpy()]
    np.testing.assert_allclose(st.FILT(learning_rate=1).window(LAGS), integrals, atol=1e-6)


def test_span_is_the_overlap_of_two_alpha_kernels():
    def alpha(s):
        return s.clip(0) * np.exp(-s.clip(0) / 5)

    overlaps = np.array([alpha(TIME) @ alpha(TIME - lag) for lag in LAGS.numpy()])
    np.testing.assert_allclose(st.SPAN(learning_rate=1).window(LAGS), overlaps / overlaps.max(), atol=1e-6)


@pytest.mark.parametrize("rule", [st.ReSuMe, st.INST, st.FILT, st.SPAN])
def test_each_rule_learns_a_spike_mapping(rule):
    task = st.Mapping(classes=2, target_spikes=1).draw(runs=10)
    network = st.Architecture(hidden=()).draw(task, st.LIF(tau_synapse=5))
    result = st.fit(network, task, epochs=400, rule=rule(learning_rate=0.01))
    assert result.curves["matched"][0].mean() < 0.2 < 0.8 < result.curves["matched"][-1].mean()


@pytest.mark.parametrize(
    ("window", "words"),
    [(lambda lag: lag / 0, "NaN or infinity"), (lambda lag: lag[:3], "one value for each"), (math.exp, "failed")],
)
def test_a_faulty_window_is_named(window, words):
    task = st.Logic().draw(runs=1)
    rule = type("Mine", (), {"window": staticmethod(window)})()
    with pytest.raises(st.InputError, match=f"Mine.window.*{words}"):
        st.fit(st.Architecture().draw(task), task, epochs=1, rule=rule)
