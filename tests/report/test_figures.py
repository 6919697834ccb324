import numpy as np
import pytest

import spiketorch as st
from spiketorch.report import figures, score_figures
from spiketorch.report.style import render


def test_curves_show_the_mean_over_runs():
    ste = np.random.default_rng(0).random((30, 4))
    axes = st.plot_curves({"ste": ste, "le": ste.round()}).axes
    assert axes[0].lines[0].get_ydata() == pytest.approx(ste.mean(1))
    assert all(each.get_xlabel() and each.get_ylabel() for each in axes)


def test_a_recorded_spike_is_drawn_at_its_epoch_and_time():
    outputs = np.zeros((40, 4, 120, 1), bool)
    outputs[20, 3, 50] = outputs[25, 0, 70] = True
    curve = np.arange(40.0)
    figure = figures.single_network(
        {"ste": curve, "le": curve}, outputs, outputs[0, :2], np.array([0, 1, 1, 0]), 0.5, ""
    )
    assert figure.axes[-1].lines[0].get_xydata().tolist() == [[20, 25], [25, 35]]


def test_the_labels_of_the_decision_regions_stay_on_the_page():
    figure = score_figures.regions(np.zeros((20, 20), int), np.full((3, 2), 0.5), np.arange(3), ["dot", "yang", "yin"])
    render(figure, "png")
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) >= 0
