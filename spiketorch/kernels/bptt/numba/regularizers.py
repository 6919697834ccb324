"""Dropout and the penalty on rates, in one trial of one layer. `kernels/regularizers.py` has their equations."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spiketorch.kernels.bptt.numba.trial import GradSpikes, Sizes, bits_of, dense_grad
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import NATIVE, Pointer, fma, load_native, splat_native, store
from spiketorch.kernels.numba.vectors import fill
from spiketorch.kernels.regularizers import HASH_STEPS, WORD

_WORD = ir.IntType(32)


class LayerRegularizer(NamedTuple):
    key: int
    dropout: float
    penalty: float
    max_rate: float


def _emit_hash(builder: Any, value: Any) -> Any:
    """Emit `hash32` on a 32-bit integer, or on a vector of them."""
    for shift, factor in HASH_STEPS:
        value = builder.mul(builder.xor(value, builder.lshr(value, value.type(shift))), value.type(factor))
    return value


@intrinsic
def _hash(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.zext(_emit_hash(builder, builder.trunc(arguments[0], _WORD)), ir.IntType(64))

    return types.int64(types.int64), code


@intrinsic
def _where_kept(_: Any, vector: Any, first: Any, threshold: Any) -> Any:
    """Set lane i of a vector to 0 if the hash of `first + i` is below the threshold."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind, values = ir.VectorType(_WORD, vector.lanes), arguments[0]
        firsts = (builder.insert_element(kind(None), builder.trunc(each, _WORD), _WORD(0)) for each in arguments[1:])
        start, lowest = (builder.shuffle_vector(each, each, kind(None)) for each in firsts)
        draws = _emit_hash(builder, builder.add(start, kind(list(range(vector.lanes)))))
        return builder.select(builder.icmp_unsigned(">=", draws, lowest), values, values.type(None))

    return vector(vector, types.int64, types.int64), code


@helper
def of_layer(settings: Pointer, key: int, slot: int, layer: int) -> LayerRegularizer:
    return LayerRegularizer(_hash(_hash(key + slot) + layer), settings[0], settings[1], settings[2])


@helper
def drop_spikes(spikes: Any, n: Sizes, r: LayerRegularizer, kept: Pointer, kept_sizes: Pointer) -> int:
    """Write the codes and the sizes of the spikes that dropout keeps. Returns their number."""
    (codes, (sizes, stride), count), bits = spikes, bits_of(n.post)
    threshold, factor, found = int(r.dropout * WORD), 1 / (1 - r.dropout), 0
    for i in range(count):
        kept[found], kept_sizes[found] = codes[i], sizes[i * stride] * factor
        found += _hash(r.key + (codes[i] >> bits) * n.post + (codes[i] & (1 << bits) - 1)) >= threshold
    return found


@helper
def backward(grad: GradSpikes, spikes: Any, n: Sizes, r: LayerRegularizer, out: Pointer, extra: Pointer) -> GradSpikes:
    """Take the gradient of the kept spikes back to all `spikes`, and add the penalty's. `extra` is a row of scratch."""
    (codes, (sizes, stride), count), neuron = spikes, (1 << bits_of(n.post)) - 1
    fill(extra, n.width, 0.0)
    for i in range(count * (r.penalty > 0)):
        extra[codes[i] & neuron] += sizes[i * stride]
    for i in range(n.post):
        extra[i] = 2 * r.penalty * max(0.0, extra[i] / n.steps - r.max_rate) / (n.steps * n.post)
    threshold, factor = int(r.dropout * WORD), splat_native(out, 1 / (1 - r.dropout))
    for t in range(n.steps):
        for i in range(0, n.post, NATIVE):
            total = splat_native(out, 0) if grad.terms else load_native(grad.rows, t * n.width + i)
            for k in range(grad.terms):
                term = splat_native(out, grad.factors[t * grad.stride + k])
                total = fma(term, load_native(grad.rows, k * n.width + i), total)
            kept = _where_kept(total * factor, r.key + t * n.post + i, threshold)
            store(out, t * n.width + i, kept + load_native(extra, i))
    return dense_grad(out)
