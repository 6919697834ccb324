"""Faults that users of other simulators have met."""

import math

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.circuits import Circuit, Connection, Input, Normal, Plasticity, Poisson, Population, Uniform
from tests.circuits.parts import Leaky, Pairs, at, forced, recurrent


def weight(simulation):
    return simulation.weights("synapse").item()


def test_a_weight_is_current_without_a_further_spike(backend):
    simulation = forced(Pairs()).draw(**backend)
    activity = simulation.run(12, {"pre": at([0], 12), "post": at([11], 12)}, record=["synapse.w"])
    assert weight(simulation) == pytest.approx(0.01 * math.exp(-10 / 20), rel=1e-12)
    assert activity.traces["synapse.w"].flatten().tolist() == [0] * 11 + [weight(simulation)]


def test_a_pause_loses_neither_a_trace_nor_a_spike_on_its_way_but_a_reset_does(backend):
    found = {}
    for keep in ("pause", ["y"], ["synapse.y"], []):
        simulation = forced(Pairs(), delay=4).draw(**backend)
        simulation.run(2, {"pre": at([1], 2), "post": at([0], 2)})
        if keep != "pause":
            simulation.reset(keep)
        simulation.run(8, {"pre": at([2], 8)})
        found[str(keep)] = weight(simulation) / -0.012
    late = math.exp(-8 / 20)
    assert list(found.values()) == pytest.approx([math.exp(-5 / 20) + late, late, late, 0], rel=1e-12)


def test_a_pair_in_one_step_counts_once_and_as_causal(backend):
    simulation = forced(Pairs()).draw(**backend)
    simulation.run(5, {"pre": at([1], 5), "post": at([2], 5)})
    assert weight(simulation) == pytest.approx(0.01, rel=1e-12)


@pytest.mark.parametrize("delay", [0.25, [0.1, 0.15], Uniform(0.1, 0.55), np.full((1, 1, 1), 0.33), -0.1])
def test_a_delay_off_the_grid_is_not_rounded(delay):
    with pytest.raises(st.InputError, match=r"the connection synapse: delay=.* must be a multiple of dt=0\.1"):
        forced(None, dt=0.1, delay=delay).draw()


def test_a_rate_may_reach_one_spike_a_step_but_not_pass_it():
    simulation = Circuit({"noise": Poisson(3, [0, 2000, 2000])}, dt=0.5).draw(2, backend="torch")
    assert simulation.run(20).counts["noise"].tolist() == [[0, 40, 40]] * 2
    for make in (lambda: simulation.run(1, {"noise": 2001}), Circuit({"noise": Poisson(3, 2001)}, dt=0.5).draw):
        with pytest.raises(st.InputError, match="population noise: rate=2001 Hz is above one spike a step"):
            make()


def test_weights_stay_within_their_bounds_and_no_missing_synapse_comes_into_being(backend):
    high = np.linspace(0.2, 0.4, 24).reshape(6, 4)
    mask = np.arange(24).reshape(6, 4) % 3 > 0
    rules = [Pairs(up=0.5, down=0), Pairs(up=0, down=0.5)]
    connection = Connection("noise", "cells", weight=Normal(0.2, 0.3), mask=mask, bounds=(0.05, high), rule=rules)
    simulation = Circuit(
        {"noise": Poisson(6, 300), "cells": Population(4, Leaky(), 0.3)}, {"synapse": connection}
    ).draw(**backend)
    weights = simulation.run(100, record=["synapse.w"]).traces["synapse.w"][..., 0].numpy()
    assert ((weights >= 0.05) & (weights <= high) == mask).all()
    np.testing.assert_array_equal(weights[:, -1], [high * mask, 0.05 * mask])
    with pytest.raises(st.InputError, match=r"synapse: a weight=0\.3 lies outside the bounds from 0\.05 to 0\.2"):
        simulation.set_weights("synapse", 0.3)
    simulation.set_weights("synapse", 0.1)
    np.testing.assert_array_equal(simulation.weights("synapse")[0, ..., 0], 0.1 * mask)


def test_traces_keep_their_precision_for_hours_in_single_precision():
    class Slow(Pairs):
        def traces(self):
            return {"x": 20.0, "y": 1e7}

    simulation = forced(Slow(up=1, down=0), dt=0.5).draw()
    simulation.run(0.5, {"pre": at([0], 1), "post": at([0], 1)})
    simulation.run(3 * 3_600_000)
    traces = simulation.run(10.5, {"pre": at([0], 21), "post": at([20], 21)}, record=["synapse.y"]).traces
    assert weight(simulation) == pytest.approx(math.exp(-9.5 / 20), rel=3e-7)
    assert traces["synapse.y"][0, 0].item() == pytest.approx(math.exp(-(3 * 3_600_000 + 0.5) / 1e7), rel=3e-7)


def test_a_run_that_blows_up_stops_and_the_others_go_on(backend):
    circuit = recurrent(np.array([[80.0], [80.0], [80.0], [1000.0]]))
    simulation = circuit.draw(max_rate=100, **backend)
    simulation.run(5)
    simulation.state["cells.v"][1, 3] = math.nan
    with pytest.warns(st.InputWarning) as notes:
        activity = simulation.run(150, record=["cells.v"])
    assert [
        "run 1" in str(notes[0].message),
        "run 3" in str(notes[1].message),
        "max_rate" in str(notes[1].message),
    ] == [True] * 3
    assert simulation.stopped.tolist() == [False, True, False, True]
    assert activity.traces["cells.v"][:, -1, 0].isnan().tolist() == [False, True, False, True]
    weights = simulation.weights("feed")
    assert simulation.run(20).counts["noise"].any(1).tolist() == [True, False, True, False]
    assert simulation.weights("feed")[1::2].equal(weights[1::2])
    healthy = recurrent().draw([2], **backend)
    healthy.run(175)
    assert simulation.weights("feed")[2].equal(healthy.weights("feed")[0])


def test_a_weight_that_is_no_number_stops_its_run(backend):
    class Dividing(Plasticity):
        def on_post(self, w):
            return {"w": w / w}

    simulation = forced(Dividing(), np.array([1.0, 0.0]).reshape(2, 1, 1, 1), bounds=(0, 2)).draw(**backend)
    with pytest.warns(st.InputWarning, match="1 of 2 runs have stopped"):
        simulation.run(2, {"post": at([0], 2)})
    assert simulation.stopped.tolist() == [False, True]


def test_spike_times_fall_into_their_steps_and_two_in_one_step_are_refused():
    simulation = Circuit({"given": Input(2)}, dt=0.1).draw(2, backend="torch")
    simulation.run(1)
    times = [[np.float32([0.7, 20.3]), [0.0]], [[], [0.29, 0.3]]]
    activity = simulation.run(21, {"given": st.Spikes.from_trains(times)}, record=["given"])
    assert activity.spikes["given"].tolist() == [[0, 0, 1], [0, 7, 0], [0, 203, 0], [1, 2, 1], [1, 3, 1]]
    with pytest.raises(
        st.InputError, match=r"population given: the neuron 1 of trial 0 has two spikes in the step at 0\.3 ms"
    ):
        simulation.run(1, {"given": st.Spikes.from_trains([[[], [0.31, 0.35]]])})
    assert simulation.time == pytest.approx(22)
    assert torch.equal(simulation.stopped, torch.zeros(2, dtype=torch.bool))
