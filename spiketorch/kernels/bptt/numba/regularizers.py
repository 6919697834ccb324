"""Dropout and the penalty on rates, in one trial of one layer. `kernels/regularizers.py` has their equations."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spiketorch.kernels.bptt.numba.trial import GradSpikes, Sizes, SpikeList, bits_of, dense_grad
from spiketorch.kernels.bptt.protocol import RegularizerSettings
from spiketorch.kernels.noise import WORD
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.noise import INT32, counting, emit_hash, repeated
from spiketorch.kernels.numba.records import record_loader
from spiketorch.kernels.numba.simd import NATIVE, Pointer, fma, load_native, shift, splat_native, store
from spiketorch.kernels.numba.vectors import fill

_load_settings = record_loader(RegularizerSettings)


class LayerRegularizer(NamedTuple):
    key: int
    dropout: float
    penalty: float
    max_rate: float


@intrinsic
def _hash(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.zext(emit_hash(builder, builder.trunc(arguments[0], INT32)), ir.IntType(64))

    return types.int64(types.int64), code


@intrinsic
def _where_kept(_: Any, vector: Any, key: Any, codes: Any, threshold: Any) -> Any:
    """Set a vector's lanes to 0 where the hash is below the threshold. `codes` points to theirs, or is the first."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.VectorType(INT32, vector.lanes)
        values, own_key, own_codes, lowest = arguments
        if isinstance(codes, types.CPointer):
            each = builder.load(builder.bitcast(own_codes, kind.as_pointer()), align=4)
        else:
            each = counting(builder, own_codes, vector.lanes)
        draws = emit_hash(builder, builder.add(repeated(builder, own_key, vector.lanes), each))
        is_kept = builder.icmp_unsigned(">=", draws, repeated(builder, lowest, vector.lanes))
        return builder.select(is_kept, values, values.type(None))

    return vector(vector, types.int64, codes, types.int64), code


@helper
def of_layer(settings: Pointer, key: int, slot: int, layer: int) -> LayerRegularizer:
    own = _load_settings(settings)
    return LayerRegularizer(
        key=_hash(_hash(key + slot) + layer), dropout=own.dropout, penalty=own.rate_penalty, max_rate=own.max_rate
    )


@helper
def drop_spikes(spikes: SpikeList, r: LayerRegularizer, out: Pointer) -> None:
    """Write the size that each spike has after dropout. It reads and writes up to a vector past the list's end."""
    factor = splat_native(out, 1 / (1 - r.dropout))
    for i in range(0, spikes.length, NATIVE):
        scaled = load_native(spikes.sizes, i) * factor if spikes.stride else factor
        store(out, i, _where_kept(scaled, r.key, shift(spikes.codes, i), int(r.dropout * WORD)))


@helper
def backward(
    grad: GradSpikes, spikes: SpikeList, n: Sizes, r: LayerRegularizer, out: Pointer, extra: Pointer
) -> GradSpikes:
    """Take the gradient of the kept spikes back to all `spikes`, and add the penalty's. `extra` is a row of scratch."""
    bits = bits_of(n.post)
    rows = grad.rows
    fill(extra, n.width, 0.0)
    for i in range(spikes.length * (r.penalty > 0)):
        extra[spikes.codes[i] & (1 << bits) - 1] += spikes.sizes[i * spikes.stride]
    for i in range(n.post):
        extra[i] = 2 * r.penalty * max(0.0, extra[i] / n.steps - r.max_rate) / (n.steps * n.post)
    threshold = int(r.dropout * WORD)
    factor = splat_native(out, 1 / (1 - r.dropout))
    if grad.terms:
        rows = _write_out(grad, n, out)
    for t in range(n.steps):
        for i in range(0, n.post, NATIVE):
            kept = _where_kept(load_native(rows, t * n.width + i) * factor, r.key, t << bits | i, threshold)
            store(out, t * n.width + i, kept + load_native(extra, i))
    return dense_grad(out)


@helper
def _write_out(grad: GradSpikes, n: Sizes, out: Pointer) -> Pointer:
    for t in range(n.steps):
        for i in range(0, n.post, NATIVE):
            total = splat_native(out, 0)
            for k in range(grad.terms):
                factor = splat_native(out, grad.factors[t * grad.stride + k])
                total = fma(factor, load_native(grad.rows, k * n.width + i), total)
            store(out, t * n.width + i, total)
    return out
