"""The experiments `stdp` and `balance` in Brian2's C++ standalone mode, and `stdp` as a JAX scan under `vmap`."""

import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import brian2 as b2
import jax
import jax.numpy as jnp
import numpy as np
from brian2 import ms

from spiketorch.circuits import Circuit

_TRACES = "w : 1\ndx/dt = -x / (20*ms) : 1 (event-driven)\ndy/dt = -y / (20*ms) : 1 (event-driven)"


@contextmanager
def _standalone() -> Iterator[str]:
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.device.reinit()
    b2.device.activate(build_on_run=False)
    b2.prefs.core.default_float_dtype = np.float32
    b2.defaultclock.dt = 0.1 * ms
    b2.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        yield folder


def brian2_stdp() -> dict[str, float]:
    with _standalone() as folder:
        inputs = b2.PoissonGroup(1000, 15 * b2.Hz)
        equations = "dv/dt = (-74 - v - g * v) / (10*ms) : 1\ndg/dt = -g / (5*ms) : 1"
        cell = b2.NeuronGroup(1, equations, "euler", threshold="v > -54", reset="v = -60")
        cell.v = -60
        on_pre = "g += w; x += 1; w = clip(w - 1.05e-4 * y, 0, 0.01)"
        synapses = b2.Synapses(inputs, cell, _TRACES, on_pre=on_pre, on_post="y += 1; w = clip(w + 1e-4 * x, 0, 0.01)")
        synapses.connect()
        synapses.w = "0.01 * rand()"
        spikes = b2.SpikeMonitor(cell)
        b2.Network(inputs, cell, synapses, spikes).run(100_000 * ms, namespace={})
        b2.device.build(folder, with_output=False)
        return {
            "seconds": b2.device._last_run_time,
            "last_10_s_hz": (spikes.t[:] >= 90_000 * ms).sum() / 10,
            "weak": (synapses.w[:] < 0.001).mean(),
            "strong": (synapses.w[:] > 0.009).mean(),
        }


def brian2_balance(size: int) -> dict[str, float]:
    """One call of `run` covers both phases, since Brian2 reports only the time of the last."""
    with _standalone() as folder:
        equations = """
            dv/dt = (-60 - v - ge * v + gi * (-80 - v) + 20) / (20*ms) : 1 (unless refractory)
            dge/dt = -ge / (5*ms) : 1
            dgi/dt = -gi / (10*ms) : 1"""
        cells = b2.NeuronGroup(size, equations, "euler", threshold="v > -50", reset="v = -60", refractory=5 * ms)
        cells.v = "-60 + 10 * rand()"
        count = size * 4 // 5
        excitatory = cells[:count]
        inhibitory = cells[count:]
        rate = "1e-3 * int(t >= 1000*ms)"
        plastic = b2.Synapses(
            inhibitory,
            excitatory,
            _TRACES,
            on_pre=f"gi += w; x += 1; w = clip(w + {rate} * (y - 0.12), 0, 10)",
            on_post=f"y += 1; w = clip(w + {rate} * x, 0, 10)",
        )
        fixed = [
            b2.Synapses(excitatory, cells, on_pre="ge += 0.03"),
            b2.Synapses(inhibitory, inhibitory, on_pre="gi += 0.3"),
        ]
        for each in (plastic, *fixed):
            each.connect(p=200 / size)
        spikes = b2.SpikeMonitor(excitatory)
        b2.Network(cells, plastic, fixed, spikes).run(10_000 * ms, namespace={})
        b2.device.build(folder, with_output=False)
        return {
            "seconds": b2.device._last_run_time,
            "first_second_hz": (spikes.t[:] < 1000 * ms).sum() / count,
            "last_second_hz": (spikes.t[:] >= 9000 * ms).sum() / count,
            "mean_weight": 10 * plastic.w[:].mean(),
        }


def _step(state: tuple[Any, ...], arriving: Any) -> tuple[Any, ...]:
    w, x, y, v, g = state
    x = x * math.exp(-0.1 / 20) + arriving
    y = y * math.exp(-0.1 / 20)
    g = g + (w * arriving).sum()
    w = jnp.clip(w - 1.05e-4 * y * arriving, 0, 0.01)
    v = v + 0.01 * (-74 - v - g * v)
    fired = v > -54
    return jnp.clip(w + 1e-4 * x * fired, 0, 0.01), x, y + fired, jnp.where(fired, -60, v), g * 0.98


def _start(weights: Any) -> tuple[Any, ...]:
    return weights, jnp.zeros_like(weights), jnp.float32(0), jnp.float32(-60), jnp.float32(0)


def _check_jax(circuit: Circuit) -> None:
    """Given our input spikes, the scan must end with our weights."""
    simulation = circuit.draw(1)
    first = simulation.weights("synapses").flatten().numpy()
    _, steps, neurons = simulation.run(200, record=["inputs"]).spikes["inputs"].numpy().T
    arriving = np.zeros((2001, 1000), np.float32)
    arriving[steps + 1, neurons] = 1
    (weights, *_), _ = jax.lax.scan(
        lambda state, now: (_step(state, now), None), _start(jnp.array(first)), arriving[:-1]
    )
    ours = simulation.weights("synapses").flatten().numpy()
    assert np.abs(ours - first).max() > 1e-4
    np.testing.assert_allclose(weights, ours, atol=1e-6)


def jax_stdp_seconds(circuit: Circuit, steps: int = 3000) -> float:
    """Return the CPU seconds of one run of 100 s, from so many steps at the better of two batch sizes."""
    _check_jax(circuit)

    def one_run(key: Any) -> Any:
        def step(state: Any, own_key: Any) -> tuple[Any, None]:
            return _step(state, jax.random.bernoulli(own_key, 15e-4, (1000,))), None

        return jax.lax.scan(step, _start(0.01 * jax.random.uniform(key, (1000,))), jax.random.split(key, steps))[0][0]

    batched = jax.jit(jax.vmap(one_run))
    times = []
    for runs in (8, 100):
        keys = jax.random.split(jax.random.key(0), runs)
        batched(keys).block_until_ready()
        began = time.process_time()
        batched(keys).block_until_ready()
        times.append((time.process_time() - began) / runs / steps * 10**6)
    return min(times)
