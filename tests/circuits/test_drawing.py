"""Which pairs a connection joins, their delays and weights, and the spikes of Poisson populations."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

import spiketorch as st
from spiketorch.circuits import Circuit, Connection, Input, Normal, Poisson, Population, Uniform
from tests.circuits.parts import Leaky, recurrent
from tests.own_neurons import Derived


def drawn(runs=3, size=40, post="b", **options):
    connection = Connection("a", post, **{"weight": 1.0} | options)
    return Circuit({"a": Input(size), "b": Input(30)}, {"c": connection}).draw(runs, backend="torch")


@pytest.mark.parametrize("degree", [0, 3, 25, 39])
@pytest.mark.parametrize(("name", "dimension"), [("in_degree", 1), ("out_degree", 2)])
def test_a_degree_is_exact_even_and_new_in_each_run(name, dimension, degree):
    weights = drawn(100, post="a", autapses=False, **{name: degree}).weights("c")[..., 0]
    assert (weights.sum(dimension) == degree).all()
    assert not weights.diagonal(0, 1, 2).any()
    if 0 < degree < 39:
        assert stats.chisquare(weights.sum((0, 3 - dimension)).double()).pvalue > 0.01
        assert len(weights.unique(dim=0)) == 100


def test_a_probability_joins_each_pair_independently():
    weights = drawn(400, probability=0.1).weights("c")[..., 0].double()
    assert weights.mean() == pytest.approx(0.1, abs=0.0015)
    assert weights.sum((1, 2)).var() == pytest.approx(1200 * 0.09, rel=0.2)
    assert stats.chisquare(weights.sum(0).flatten()).pvalue > 0.01
    assert [drawn(1, probability=each).weights("c").mean() for each in (0, 1)] == [0, 1]


def test_all_pairs_include_a_neurons_own_and_one_to_one_has_only_those():
    assert drawn(post="a").weights("c").all()
    assert drawn(1, post="a", one_to_one=True).weights("c")[0, ..., 0].equal(torch.eye(40))


def test_weights_and_delays_have_their_distributions_and_their_places():
    table = drawn(weight=Normal(2, 0.5), delay=Uniform(0, 3)).synapses("c")
    assert stats.kstest(table.weight, "norm", (2, 0.5)).pvalue > 0.01
    assert sorted(set(table.delay)) == [0, 1, 2, 3]
    assert stats.chisquare(table.delay.value_counts()).pvalue > 0.01
    weights = torch.rand(3, 40, 30, 2)
    simulation = drawn(weight=weights, delay=[5, 2])
    assert simulation.weights("c").equal(weights)
    assert simulation.synapses("c").iloc[0].tolist() == [0, 0, 0, 2, weights[0, 0, 0, 1]]


@pytest.mark.parametrize("options", [{"delay": Uniform(1, 4), "probability": 0.2}, {"delay": [1, 3], "in_degree": 2}])
def test_a_table_of_synapses_makes_the_same_connection_and_sets_its_weights(options):
    simulation = drawn(weight=Uniform(0, 1), **options)
    table = simulation.synapses("c")
    twin = drawn(None, weight=None, synapses=table.sample(frac=1, random_state=0))
    assert twin.synapses("c").equals(table)
    assert twin.weights("c").equal(simulation.weights("c"))
    twin.set_weights("c", table.assign(weight=2 * table.weight))
    assert twin.weights("c").equal(2 * simulation.weights("c"))


def test_setting_the_weights_of_a_connection_that_had_one_number_takes_effect(backend):
    connection = Connection("given", "cells", weight=0.1, delay=0)
    simulation = Circuit(
        {"given": Input(1), "cells": Population(2, Leaky(), initial={"v": [0, 0.5]})}, {"c": connection}
    ).draw(**backend)
    simulation.set_weights("c", [[0.2, 0.3]])
    simulation.run(1, {"given": [[[1.0]]]})
    assert simulation.state["cells.v"].tolist() == [pytest.approx([0.2, 0.75])]
    simulation.reset()
    assert simulation.state["cells"]["v"].tolist() == [[0, 0.5]]


def poisson_spikes(rate, *calls):
    simulation = Circuit({"noise": Poisson(50, rate)}).draw(4)
    parts = []
    for duration, inputs in calls:
        start = round(simulation.time)
        parts.append(simulation.run(duration, inputs, record=["noise"]).spikes["noise"] + torch.tensor([0, start, 0]))
    grid = torch.zeros(4, round(simulation.time), 50, dtype=torch.float64)
    grid[tuple(torch.cat(parts).T)] = 1
    return grid


def test_poisson_spikes_have_their_rates_and_are_independent():
    rates = np.linspace(10, 900, 50)
    spikes = poisson_spikes(rates, (5000, None))
    chances = torch.from_numpy(rates / 1000)
    scores = (spikes - chances) / (chances * (1 - chances)).sqrt()
    assert stats.kstest(scores.sum(1).flatten() / 5000**0.5, "norm").pvalue > 0.01
    for dimension in range(3):
        assert (scores * scores.roll(1, dimension)).mean().abs() < 0.004


def test_a_rate_holds_until_it_is_changed_and_its_form_changes_no_spike():
    expected = poisson_spikes(20, (100, None), (100, {"noise": 300}), (100, None))
    by_time = np.array([20] * 100 + [300] * 50)[None, :, None]
    assert poisson_spikes(1, (150, {"noise": by_time}), (150, None)).equal(expected)
    assert poisson_spikes(20, (40, {"noise": [20] * 50}), (60, None), (200, {"noise": 300})).equal(expected)
    assert expected[:, 200:].mean() == pytest.approx(0.3, abs=0.02)
    # A neuron with another rate in the last step makes all steps take the walk by neuron.
    by_neuron = by_time.repeat(50, 2)
    by_neuron[0, -1, -1] = 0
    assert poisson_spikes(1, (150, {"noise": by_neuron}))[:, :-1].equal(expected[:, :149])


@pytest.mark.parametrize(
    ("layers", "neuron"),
    [
        ({}, st.LIF()),
        (
            {"recurrent": (2, 0), "bias": True, "first_delay": 0, "readout_gain": 2, "delays": 3},
            Derived(angle=st.PerNeuron(0.1, 0.5)),
        ),
    ],
)
def test_a_network_as_a_circuit_fires_the_same_spikes(layers, neuron, backend):
    task = st.Logic().draw(2)
    network = st.Architecture(initial_min=-0.2, initial_max=0.6, **layers).draw(task, neuron)
    network = dataclasses.replace(network, weights=[each.double() for each in network.weights])
    circuit = network.circuit()
    assert next(iter(circuit.connections)) == "input->layer_0"
    simulation = circuit.draw(**backend)
    for pattern in (0, 3):
        simulation.reset()
        activity = simulation.run(task.steps, {"input": task.inputs[:, pattern]}, record=["layer_0", "layer_1"])
        for found, expected in zip(
            activity.spikes.values(), network.simulate(task.inputs, backend="torch"), strict=True
        ):
            assert found.equal(expected[:, pattern].nonzero())
    assert len(activity.spikes["layer_0"]) > 20


def test_a_large_sparse_connection_is_never_made_dense():
    connection = Connection("cells", "cells", weight=Uniform(0, 1), probability=2e-6)
    simulation = Circuit({"cells": Input(300_000)}, {"c": connection}).draw(backend="torch")
    assert len(simulation.synapses("c")) == pytest.approx(180_000, rel=0.01)
    with pytest.raises(st.InputError, match=r"360\.0 GB.*synapses\(name\)"):
        simulation.weights("c")


def test_the_state_is_read_and_set_by_name():
    simulation = recurrent().draw(2)
    simulation.state["cells.v"] = [[0.25], [0.5]]
    assert list(simulation.state) == ["cells.v"]
    assert simulation.state["cells.v"].mean(1).tolist() == [0.25, 0.5]
