"""A hidden layer that learns, in JAX with Spyx's surrogate. All updates of a call are one jitted scan, under vmap.

Spyx's own LIF resets by subtraction and fires a step late, so the cell is written out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import spyx
import torch

from benchmarks.problems import Problem


def trainer(problem: Problem, runs: int, updates: int, device: str) -> Callable[[], None]:
    """A call makes so many updates of so many runs, on JAX's default device."""
    counts, labels = problem.batches(updates)
    arrays = problem.arrivals(counts), labels.int(), problem.curves, *problem.peer_weights(runs)
    arrivals, labels, curves, *initial = (jnp.asarray(each.numpy()) for each in arrays)
    spike, adam = spyx.axn.superspike(problem.surrogate.slope), optax.adam(problem.adam.learning_rate)
    decay = problem.membrane.decay

    def cell(voltage: jax.Array, drive: jax.Array) -> tuple[jax.Array, jax.Array]:
        voltage = voltage * decay + drive
        return jnp.where(voltage > 1, 0, voltage), spike(voltage - 1)

    def loss(weights: list[jax.Array], arrivals: jax.Array, labels: jax.Array) -> jax.Array:
        drive = arrivals @ weights[0]
        _, spikes = jax.lax.scan(cell, jnp.zeros_like(drive[0]), drive)
        logits = jnp.einsum("kt,tbh->bkh", curves, spikes).reshape(len(labels), -1) @ weights[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def update(carried: Any, batch: Any) -> tuple[Any, None]:
        change, state = adam.update(jax.grad(loss)(carried[0], *batch), carried[1])
        return (optax.apply_updates(carried[0], change), state), None

    def run(weights: list[jax.Array], batches: Any) -> Any:
        return jax.lax.scan(update, (weights, adam.init(weights)), batches)[0]

    first = jax.grad(loss)([each[0] for each in initial], arrivals[0], labels[0])
    problem.require_gradients([torch.from_numpy(np.array(each)) for each in first])
    train = jax.jit(jax.vmap(run, (0, None)))
    return lambda: jax.block_until_ready(train(initial, (arrivals, labels)))
