"""Cross-checks that run if the extra `peers` is installed: `make test-peers`."""

import math

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch import circuits
from spiketorch.nn import SpikingLayer
from spiketorch.tracing.checking import checked_trace
from spiketorch.tracing.layer_graph import Variant, layer_graph
from spiketorch.tracing.program import Evaluator, Program, on_tensors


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


def driven(neuron, drive, dt):
    """The spikes and the traces of neurons under a drive `[time, neurons]`."""
    size = drive.shape[1]
    layer = SpikingLayer(size, size, delays=1, delay_step=dt, first_delay=0, dt=dt, neuron=neuron).double()
    layer.weight.data = torch.eye(size, dtype=torch.float64)[..., None]
    result = layer.run(drive[None], record=list(layer.run(drive[None]).state.variables))
    assert result.outputs.sum() > 3 * size
    return result.outputs[0].detach(), {name: each[0].detach() for name, each in result.traces.items()}


def in_brian2(drive, dt, equations, start, arrivals=None, **options):
    """`arrivals` has what is added to some variables at the start of each step."""
    b2 = pytest.importorskip("brian2")
    b2.prefs.codegen.target = "numpy"
    clock, namespace = b2.Clock(dt * b2.ms), {"drive": b2.TimedArray(drive.numpy(), dt * b2.ms)}
    group = b2.NeuronGroup(drive.shape[1], equations, "euler", clock=clock, namespace=namespace, **options)
    group.set_states(start)
    for name, values in (arrivals or {}).items():
        namespace[f"into_{name}"] = b2.TimedArray(values.numpy(), dt * b2.ms)
        group.run_regularly(f"{name} += into_{name}(t, i)")
    spikes, voltage = b2.SpikeMonitor(group), b2.StateMonitor(group, "v", True, when="end")
    b2.Network(group, spikes, voltage).run(len(drive) * clock.dt, namespace={})
    fired = torch.zeros_like(drive)
    fired[np.rint(spikes.t / clock.dt).astype(int), np.array(spikes.i)] = 1
    return fired, torch.from_numpy(np.array(voltage.v).T)


@pytest.mark.parametrize(("dt", "a", "c", "d"), [(1, 0.02, -65, 8), (0.25, 0.02, -50, 2), (0.5, 0.1, -65, 2)])
def test_izhikevich_agrees_with_brian2(dt, a, c, d):
    drive = 10 + 5 * torch.randn(round(200 / dt), 6, dtype=torch.float64)
    equations = f"dv/dt = (0.04*v**2 + 5*v + 140 - u + drive(t, i)) / ms : 1\ndu/dt = {a} * (0.2*v - u) / ms : 1"
    theirs = in_brian2(drive, dt, equations, {"v": c, "u": 0.2 * c}, threshold="v > 30", reset=f"v = {c}; u += {d}")
    spikes, traces = driven(st.Izhikevich(a=a, c=c, d=d), drive, dt)
    assert spikes.equal(theirs[0])
    torch.testing.assert_close(traces["v"], theirs[1], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("dt", "refractory", "mode"), [(1, 3, "value"), (0.1, 0.7, "value"), (1, 2.5, "subtract")])
def test_the_refractory_lif_agrees_with_brian2(dt, refractory, mode):
    ms = pytest.importorskip("brian2").ms
    drive = (2 + 4 * torch.randn(400, 6, dtype=torch.float64)) * dt**0.5
    equations = "dv/dt = (-60 - v) / (10*ms) + drive(t, i) / dt : 1 (unless refractory)"
    reset = "v = -65" if mode == "value" else "v -= 10"
    theirs = in_brian2(drive, dt, equations, {"v": -60}, threshold="v > -55", reset=reset, refractory=refractory * ms)
    spikes, traces = driven(st.LIF(refractory=refractory, reset_mode=mode), drive, dt)
    assert spikes.equal(theirs[0])
    torch.testing.assert_close(traces["v"] - 60, theirs[1])


@pytest.mark.parametrize(("dt", "refractory"), [(0.1, 2), (0.5, 0)])
def test_the_conductance_lif_agrees_with_brian2(dt, refractory):
    """A layer feeds only the drive. So the step's graph runs here with all three inputs."""
    b2 = pytest.importorskip("brian2")
    steps = round(200 / dt)
    drive = 2 * torch.randn(steps, 6, dtype=torch.float64)
    excitation, inhibition = (torch.rand(2, steps, 6) < 0.3 * dt) * torch.rand(2, steps, 6, dtype=torch.float64)
    equations = """
        dv/dt = (-60 - v + ge * (0 - v) + gi * (-80 - v) + drive(t, i)) / (10*ms) : 1 (unless refractory)
        dge/dt = -ge / (5*ms) : 1
        dgi/dt = -gi / (10*ms) : 1"""
    options = {"threshold": "v > -55", "reset": "v = -65", "refractory": refractory * b2.ms}
    theirs = in_brian2(drive, dt, equations, {"v": -60}, arrivals={"ge": excitation, "gi": inhibition}, **options)

    traced = checked_trace(st.ConductanceLIF(refractory=refractory), dt, 6, {})
    variant = Variant(traced.graph, traced.input_names, traced.state_names, "atan")
    program = Program(layer_graph([variant], has_bias=False, fed=traced.input_names)[0])
    step = Evaluator(program, on_tensors(torch.tensor([*traced.scalars, 1, 1, 1], dtype=torch.float64), drive))
    state = step.initial
    for now, inputs in enumerate(zip(drive, excitation, inhibition, strict=True)):
        fired, state, _ = step.forward(inputs, state, draw=None)
        torch.testing.assert_close((fired, state[0]), (theirs[0][now], theirs[1][now]))
    assert theirs[0].sum() > 50


@pytest.mark.parametrize(("dt", "reset", "b"), [(0.1, -70.6, 0.0805), (1, -70.6, 0.0805), (0.1, -48, 0.2)])
def test_the_adex_agrees_with_brian2(dt, reset, b):
    """Brian2 has the equations in the paper's units, which it checks."""
    drive = 1 + 0.5 * torch.randn(round(300 / dt), 6, dtype=torch.float64)
    equations = """
        dV/dt = (30*nS * (-70.6*mV - V) + 30*nS * 2*mV * exp((V + 50.4*mV) / (2*mV)) - w + I) / (281*pF) : volt
        dw/dt = (4*nS * (V + 70.6*mV) - w) / (144*ms) : amp
        I = drive(t, i) * nA : amp
        v = V / mV : 1"""
    start = {"V": -70.6 * pytest.importorskip("brian2").mV}
    theirs = in_brian2(drive, dt, equations, start, threshold="V > 20*mV", reset=f"V = {reset}*mV; w += {b}*nA")
    spikes, traces = driven(st.AdEx(reset=reset, b=b), drive, dt)
    assert spikes.equal(theirs[0])
    torch.testing.assert_close(traces["v"], theirs[1], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("rule", "into", "on_pre", "on_post"),
    [
        (circuits.STDP(up=0.002, down=0.0021), "excitation", "ge += w; w -= 0.0021 * y", "w += 0.002 * x"),
        (circuits.InhibitorySTDP(rate=0.002), "inhibition", "gi += w; w += 0.002 * (y - 0.12)", "w += 0.002 * x"),
    ],
    ids=["stdp", "inhibitory"],
)
def test_online_plasticity_agrees_with_brian2(rule, into, on_pre, on_post):
    """Brian2 hands a spike on in the next step. So it gets each delay one step shorter."""
    b2 = pytest.importorskip("brian2")
    b2.prefs.codegen.target = "numpy"
    cells = circuits.Population(5, st.ConductanceLIF(refractory=2), bias=25 * (into == "inhibition"))
    options = {"weight": circuits.Uniform(0, 0.05), "delay": circuits.Uniform(0.1, 1), "probability": 0.7}
    connection = circuits.Connection("inputs", "cells", into=into, bounds=(0, 0.05), rule=rule, **options)
    circuit = circuits.Circuit({"inputs": circuits.Poisson(40, 40), "cells": cells}, {"synapses": connection}, dt=0.1)
    simulation = circuit.draw(dtype="float64")
    table = simulation.synapses("synapses")
    ours = simulation.run(500, record=["inputs", "cells"]).spikes

    clock = b2.Clock(0.1 * b2.ms)
    _, steps, neurons = ours["inputs"].numpy().T
    inputs = b2.SpikeGeneratorGroup(40, neurons, steps * clock.dt, clock=clock)
    equations = f"""
        dv/dt = (-60 - v - ge * v + gi * (-80 - v) + {cells.bias}) / (10*ms) : 1 (unless refractory)
        dge/dt = -ge / (5*ms) : 1
        dgi/dt = -gi / (10*ms) : 1"""
    group = b2.NeuronGroup(
        5, equations, "euler", threshold="v > -55", reset="v = -65", refractory=2 * b2.ms, clock=clock
    )
    group.v = -60
    traces = "w : 1\ndx/dt = -x / (20*ms) : 1 (event-driven)\ndy/dt = -y / (20*ms) : 1 (event-driven)"
    clip = "w = clip(w, 0, 0.05)"
    links = b2.Synapses(
        inputs, group, traces, on_pre=f"{on_pre}; x += 1; {clip}", on_post=f"{on_post}; y += 1; {clip}", clock=clock
    )
    links.connect(i=table.pre.to_numpy(), j=table.post.to_numpy())
    links.w = table.weight.to_numpy()
    links.delay = (table.delay.to_numpy() - 0.1) * b2.ms
    links.pre.when = "before_groups"
    monitor = b2.SpikeMonitor(group)
    b2.Network(inputs, group, links, monitor).run(500 * b2.ms, namespace={})

    assert len(monitor.i) > 50
    assert ours["cells"][:, 1:].tolist() == np.stack([np.rint(monitor.t / clock.dt), monitor.i[:]], 1).tolist()
    np.testing.assert_allclose(simulation.synapses("synapses").weight, links.w[:], rtol=0, atol=1e-12)
