"""The built-in rules against their papers' numbers, and against the paper's learning in the slow limit."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.circuits import (
    STDP,
    Circuit,
    Connection,
    InhibitorySTDP,
    Input,
    OnlineReSuMe,
    OnlineScaling,
    RewardSTDP,
    TripletSTDP,
)
from tests.circuits.parts import at, forced


def test_the_triplet_rule_gives_the_table_of_pairing_frequencies():
    expected = [[0.0000, 0.1321, 0.2470, 0.5337, 0.7409], [-0.3122, -0.3336, -0.3516, 0.1548, 0.7272]]
    arrivals = [20 + np.arange(60) * 1000 / frequency for frequency in (0.1, 10, 20, 40, 50)]
    pre = st.Spikes.from_trains([[each - 1] for _ in range(2) for each in arrivals])
    post = st.Spikes.from_trains([[each + lag] for lag in (10, -10) for each in arrivals])
    simulation = forced(TripletSTDP()).draw(10)
    simulation.run(600_000, {"pre": pre, "post": post})
    np.testing.assert_allclose(simulation.weights("synapse").view(2, 5), expected, atol=5.1e-5)


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        (STDP(up=0.1, down=0.2, tau_down=10), 0.1 * (math.exp(-0.5) + math.exp(-0.25)) - 0.2 * math.exp(-1)),
        (STDP(up=0.1, down=0, nearest=True), 0.1 * math.exp(-0.25)),
        (STDP(up=0.1, down=0, nearest=True, soft_bound=2), 0.1 * math.exp(-0.25) * 0.75),
        (STDP(up=0, down=0.2, soft_bound=2), -0.2 * math.exp(-0.5) * 0.25),
        (InhibitorySTDP(rate=0.1), 0.1 * (2 * math.exp(-0.5) + math.exp(-0.25) - 3 * 0.12)),
    ],
)
def test_three_arrivals_around_one_spike(rule, change):
    simulation = forced(rule, 0.5).draw(backend="torch", dtype="float64")
    simulation.run(22, {"pre": at([0, 5, 20], 22), "post": at([11], 22)})
    assert simulation.weights("synapse").item() == pytest.approx(0.5 + change, rel=1e-12)


def test_a_late_reward_turns_the_eligibility_into_a_change(backend):
    connection = Connection("pre", "post", weight=0.0, rule=RewardSTDP(), teacher="reward")
    simulation = Circuit({name: Input(1) for name in ("pre", "post", "reward")}, {"synapse": connection}).draw(
        **backend
    )
    simulation.run(20, {"pre": at([0], 20), "post": at([4], 20), "reward": 2.0 * at([15], 20)})
    eligibility = 0.1 * 0.95**3
    expected = 0.002 * eligibility + (0.002 + 0.995**4) * 0.99 * eligibility
    assert simulation.weights("synapse").item() == pytest.approx(expected, rel=1e-12)


def test_the_online_rules_sum_to_the_papers_update_in_the_slow_limit(backend):
    """The inputs end early, so no spike arrives after the trial. The hidden layer is silenced by then too."""
    logic = st.Logic(duration=70, train_duration=45, target_spikes=1).draw(2)
    task = st.Task(inputs=logic.inputs, targets=logic.targets, labels=logic.labels, runs=2)
    network = st.Architecture(hidden=(6,), initial_min=-0.2, initial_max=0.55).draw(task)
    window = {"learning_rate": 1e-10, "acausal_ratio": 0.7, "offset": 2e-11}
    scaling = {"rate_min": 0.03, "rate_max": 0.05}
    expected = st.fit(network, task, epochs=1, rule=st.ReSuMe(**window), scaling=st.Scaling(**scaling), dtype="float64")

    circuit = network.circuit()
    hidden, output = circuit.connections.items()
    connections = {
        hidden[0]: dataclasses.replace(hidden[1], rule=OnlineScaling(**scaling, period=4 * 70)),
        output[0]: dataclasses.replace(output[1], rule=OnlineReSuMe(**window), teacher="target"),
    }
    simulation = Circuit(circuit.populations | {"target": Input(1)}, connections).draw(**backend)
    for pattern, label in enumerate(task.labels):
        simulation.reset(keep=["count"])
        simulation.run(70, {"input": task.inputs[:, pattern], "target": task.targets[:, label]})
    for name, first, last in zip(connections, network.weights, expected.network.weights, strict=True):
        change = last - first
        assert change.any()
        torch.testing.assert_close(simulation.weights(name) - first, change, rtol=1e-4, atol=1e-14)
