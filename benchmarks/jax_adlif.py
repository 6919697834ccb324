"""A hidden layer of AdLIF neurons with four learned fields, in JAX. All updates of a call are one jitted scan."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import spyx
import torch
from torch.nn.functional import cross_entropy

from benchmarks.problems import Problem

_FIELDS = ("a", "b", "tau", "tau_w")


def trainer(problem: Problem, runs: int, updates: int) -> Callable[[], None]:
    """A call makes so many updates of so many runs."""
    (counts, labels), network = problem.batches(updates), problem.network
    low, high = torch.tensor([getattr(network.neuron, name).bounds for name in _FIELDS]).T[..., None]
    fractions = (torch.stack([network.fields[0][name][:runs] for name in _FIELDS], 1).float() - low) / (high - low)
    arrays = problem.arrivals(counts), labels.int(), problem.curves, low, high, *problem.peer_weights(runs), fractions
    arrivals, classes, curves, lowest, highest, *initial = (jnp.asarray(each.numpy()) for each in arrays)
    spike, adam = spyx.axn.superspike(problem.surrogate.slope), optax.adam(problem.adam.learning_rate)

    def loss(parameters: list[jax.Array], arrivals: jax.Array, classes: jax.Array) -> jax.Array:
        a, b, tau, tau_w = lowest + (highest - lowest) * parameters[2]
        alpha, beta = jnp.exp(-network.dt / tau), jnp.exp(-network.dt / tau_w)

        def cell(state: Any, drive: jax.Array) -> tuple[Any, jax.Array]:
            u = alpha * state[0] + (1 - alpha) * (drive - state[1])
            z = spike(u - 1)
            u = u * (1 - jax.lax.stop_gradient(z))
            return (u, beta * state[1] + (1 - beta) * (a * u + b * z)), z

        drive = arrivals @ parameters[0]
        _, spikes = jax.lax.scan(cell, (jnp.zeros_like(drive[0]),) * 2, drive)
        logits = jnp.einsum("kt,tbh->bkh", curves, spikes).reshape(len(classes), -1) @ parameters[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, classes).mean()

    def update(carried: Any, batch: Any) -> tuple[Any, None]:
        change, state = adam.update(jax.grad(loss)(carried[0], *batch), carried[1])
        *weights, fields = optax.apply_updates(carried[0], change)
        return ([*weights, fields.clip(0, 1)], state), None

    def run(parameters: list[jax.Array], batches: Any) -> Any:
        return jax.lax.scan(update, (parameters, adam.init(parameters)), batches)[0]

    model, theirs = problem.modules(), jax.grad(loss)([each[0] for each in initial], arrivals[0], classes[0])[2]
    own = [getattr(model[0], f"{name}_fraction") for name in _FIELDS]
    ours = torch.cat(torch.autograd.grad(cross_entropy(model(counts[0])[0], labels[0]), own)).numpy()
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(ours), "the peer must compute what spiketorch does"
    train = jax.jit(jax.vmap(run, (0, None)))
    return lambda: jax.block_until_ready(train(initial, (arrivals, classes)))
