"""The network of `ecg` in JAX. A trial is a scan over time, and all updates of a call are one jitted scan."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.ecg_problem import DROPOUT, READOUT_TAU, Ecg


def trainer(ecg: Ecg, runs: int, updates: int) -> Callable[[], None]:
    """A call makes so many updates of so many runs."""
    adam, surrogate, low, high = ecg.problem.adam, ecg.problem.surrogate, ecg.low.numpy(), ecg.high.numpy()
    optimizer = optax.chain(optax.clip_by_global_norm(adam.clip_norm), optax.adam(adam.learning_rate))

    @jax.custom_gradient
    def spike(x: jax.Array) -> Any:
        return (x > 0).astype(x.dtype), lambda grad: grad * surrogate.height / (1 + surrogate.slope * jnp.abs(x)) ** 2

    def layer(x: jax.Array, weights: jax.Array, recurrent: jax.Array, bias: jax.Array, fields: jax.Array) -> jax.Array:
        tau, tau_w, a, b = low + (high - low) * fields
        alpha, beta, drive = jnp.exp(-1 / tau), jnp.exp(-1 / tau_w), x @ weights + bias

        def cell(state: Any, now: jax.Array) -> tuple[Any, jax.Array]:
            u, w, z = state
            u = alpha * u + (1 - alpha) * (now + z @ recurrent - w)
            z = spike(u - 1)
            u = u * (1 - jax.lax.stop_gradient(z))
            return (u, beta * w + (1 - beta) * (a * u + b * z), z), z

        return jax.lax.scan(cell, (jnp.zeros_like(drive[0]),) * 3, drive)[1]

    def loss(parameters: list[jax.Array], x: jax.Array, y: jax.Array, key: jax.Array, dropout: float) -> jax.Array:
        for index, own in enumerate(jax.random.split(key)):
            x = layer(x, *parameters[4 * index : 4 * index + 4])
            x = x * jax.random.bernoulli(own, 1 - dropout, x.shape) / (1 - dropout)
        drive, decay = x @ parameters[-2] + parameters[-1], np.exp(-1 / READOUT_TAU).item()
        _, logits = jax.lax.scan(lambda out, now: (decay * out + (1 - decay) * now,) * 2, 0 * drive[0], drive)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def update(carried: Any, batch: Any) -> tuple[Any, None]:
        change, state = optimizer.update(jax.grad(loss)(carried[0], *batch, DROPOUT), carried[1])
        moved = optax.apply_updates(carried[0], change)
        return ([each.clip(0, 1) if index % 4 == 3 else each for index, each in enumerate(moved)], state), None

    def run(parameters: list[jax.Array], key: jax.Array, x: jax.Array, y: jax.Array) -> Any:
        return jax.lax.scan(update, (parameters, optimizer.init(parameters)), (x, y, jax.random.split(key, len(x))))[0]

    initial, key = [jnp.asarray(each.numpy()) for each in ecg.checked_parameters()], jax.random.key(0)
    checked = (jnp.asarray(each.transpose(0, 1).numpy()) for each in ecg.checked_batch())
    ecg.require_gradients(jax.grad(loss)(initial, *checked, key, 0.0))
    arguments = [jnp.stack([each] * runs) for each in initial], jax.random.split(key, runs)
    batches = [jnp.asarray(each.numpy()) for each in ecg.batches(updates)]
    train = jax.jit(jax.vmap(run, (0, 0, None, None)))
    return lambda: jax.block_until_ready(train(*arguments, *batches))
