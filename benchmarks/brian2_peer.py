"""The XOR networks in Brian2's C++ standalone mode: the four patterns of all runs side by side.

It only simulates. Learning, the errors, code generation and compiling are all left out, in Brian2's favour.
"""

import tempfile

import brian2 as b2
import numpy as np
import torch

import spiketorch as st

_SAMPLE = 50  # epochs that are timed. Each takes the same work


def seconds(network: st.Network, task: st.Task, epochs: int, threads: bool) -> float:
    runs, patterns, steps, inputs = task.inputs.shape
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.device.reinit()
    b2.device.activate(build_on_run=False)
    b2.prefs.devices.cpp_standalone.openmp_threads = torch.get_num_threads() if threads else 0
    b2.defaultclock.dt = b2.ms
    trial, step, neuron = task.inputs.flatten(0, 1).nonzero().T.numpy()
    groups = [
        b2.SpikeGeneratorGroup(runs * patterns * inputs, trial * inputs + neuron, step * b2.ms, period=steps * b2.ms)
    ]
    synapses = []
    for weights in network.weights:
        _, sources, size, delays = weights.shape
        equation = "dv/dt = (-60 - v) / (10*ms) : 1"
        group = b2.NeuronGroup(runs * patterns * size, equation, "euler", threshold="v > -55", reset="v = -65")
        group.run_regularly("v = -60", dt=steps * b2.ms)
        links = b2.Synapses(groups[-1], group, "w : 1 (constant)", on_pre="v += w")
        trial, pre, post, k = np.indices((runs * patterns, sources, size, delays)).reshape(4, -1)
        links.connect(i=trial * sources + pre, j=trial * size + post)
        # Arrivals precede the threshold, so a spike is handed on a step after it is fired.
        links.w, links.delay = weights.numpy()[trial // patterns, pre, post, k], k * b2.ms
        groups.append(group)
        synapses.append(links)
    monitor = b2.SpikeMonitor(groups[-1])
    brian = b2.Network(groups, synapses, monitor)
    brian.schedule = ["start", "groups", "synapses", "thresholds", "resets", "end"]
    brian.run(_SAMPLE * steps * b2.ms, namespace={})
    with tempfile.TemporaryDirectory() as folder:
        b2.device.build(folder, with_output=False)
        times, trials = np.rint(monitor.t / b2.ms).astype(int), np.array(monitor.i)

    exact = st.Network([weights.double() for weights in network.weights]).simulate(task.inputs)[-1]
    first = np.zeros((runs * patterns, steps), bool)
    first[trials[times < steps], times[times < steps]] = True
    np.testing.assert_array_equal(first, exact.reshape(first.shape), "the peer must compute what spiketorch does")
    return b2.device._last_run_time / _SAMPLE * epochs
