"""Cross-checks that run if the extra `peers` is installed: `make test-peers`."""

import math

import numpy as np
import pytest
import torch

import spiketorch as st


def test_van_rossum_distance_agrees_with_elephant():
    measures = pytest.importorskip("elephant.spike_train_dissimilarity")
    from quantities import ms

    task = st.Logic(duration=400, outputs=2).draw(runs=5)  # long enough for each trace to fade
    network = st.Architecture(hidden=(), initial_max=0.5).draw(task)
    (outputs,) = network.simulate(task.inputs)
    assert outputs.any()

    for run, ste in enumerate(st.evaluate(network, task)["ste"]):
        actual, desired = (
            [train for trial in st.Spikes.from_tensor(spikes).to_neo(t_stop=400) for train in trial]
            for spikes in (outputs[run], task.targets[run, task.labels])
        )
        squares = sum(
            measures.van_rossum_distance([*pair], 10 * ms)[0, 1] ** 2 for pair in zip(actual, desired, strict=True)
        )
        assert ste == pytest.approx(squares / (1 - math.exp(-2 / 10)) / 10, rel=1e-9)


@pytest.mark.parametrize(("dt", "tau_synapse"), [(1, 0), (0.5, 4)], ids=["pulses", "currents"])
def test_dynamics_agree_with_brian2(dt, tau_synapse):
    b2 = pytest.importorskip("brian2")
    b2.prefs.codegen.target = "numpy"
    task = st.Logic(dt=dt).draw(runs=1)
    network = st.Architecture(initial_min=-0.2, initial_max=0.6).draw(task, st.LIF(tau_synapse=tau_synapse))
    clock = b2.Clock(dt * b2.ms)
    step, neuron = task.inputs[0, 1].nonzero().T.numpy()
    groups, synapses = [b2.SpikeGeneratorGroup(12, neuron, step * clock.dt, clock=clock)], []
    for weights in network.weights:
        if tau_synapse:
            equations = f"dv/dt = (-60 - v) / (10*ms) + g / ({tau_synapse}*ms) : 1\ndg/dt = -g / ({tau_synapse}*ms) : 1"
            method, arrival = "exact", "g += w"
        else:
            equations, method, arrival = "dv/dt = (-60 - v) / (10*ms) : 1", "euler", "v += w"
        group = b2.NeuronGroup(weights.shape[2], equations, method, threshold="v > -55", reset="v = -65", clock=clock)
        group.v = -60
        links = b2.Synapses(groups[-1], group, "w : 1", on_pre=arrival, clock=clock)
        pre, post, k = np.indices(weights.shape[1:]).reshape(3, -1)
        links.connect(i=pre, j=post)
        # Here arrivals precede the threshold, so Brian2 hands a spike on one step after it is fired.
        links.w, links.delay = weights.flatten().numpy(), (k + 1 - dt) * b2.ms
        groups.append(group)
        synapses.append(links)
    monitors = [b2.SpikeMonitor(group) for group in groups[1:]]
    brian = b2.Network(groups, synapses, monitors)
    brian.schedule = ["start", "groups", "synapses", "thresholds", "resets", "end"]
    brian.run(120 * b2.ms, namespace={})

    for monitor, ours in zip(monitors, network.simulate(task.inputs), strict=True):
        theirs = torch.zeros_like(ours[0, 1])
        theirs[np.rint(monitor.t / clock.dt).astype(int), np.array(monitor.i)] = True
        assert theirs.any()
        assert torch.equal(ours[0, 1], theirs)
