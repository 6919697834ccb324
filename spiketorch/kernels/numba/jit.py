"""How the CPU kernels are compiled, cached and spread over threads.

A kernel is a C function of a block of arguments, a worker's number and the number of workers. One small
threaded function calls them all through their address. That compiles several times faster than a threaded
loop in each kernel, and a kernel still runs where threads cannot be had.
"""

import contextlib
import ctypes
import functools
import gc
import hashlib
import math
import struct
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba import types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic
from torch import Tensor

from spiketorch.kernels.numba.simd import LANES, NATIVE
from spiketorch.kernels.threads import used_threads

# Helpers are only ever called from compiled code; leaving out their wrappers shortens the compile.
HELPER_OPTIONS = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
    "_nrt": False,
}
helper = numba.njit(**HELPER_OPTIONS)
# A helper is optimised on its own, and again within each caller. A long one with a single caller is pasted there.
pasted = numba.njit(inline="always", **HELPER_OPTIONS)

_FILES = (path for name in ("kernels", "tracing") for path in (Path(__file__).parents[2] / name).rglob("*.py"))
_SOURCES = b"".join(path.read_bytes() for path in sorted(_FILES))
_DIGEST = hashlib.sha256(_SOURCES + bytes([NATIVE])).hexdigest()[:12]
_GAP = 2**17  # bytes between the buffers of two workers
_LARGE = 2**23  # bytes, from which a result asks for huge pages
_NO_WORDS = 0, 0  # in place of the `_words_of` a tensor
_SERIAL_CALL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)
_POOL_LOCK = threading.Lock()  # numba's workqueue layer aborts the process if two threads enter it


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not _CompileNotice.said:
            print("Compiling the CPU kernels (once; it takes some seconds) ...", file=sys.stderr, flush=True)
            _CompileNotice.said = True

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes so many objects that scanning all those of torch would take a quarter of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compiled(decorator: Any, signature: Any, function: Callable[..., None], **options: Any) -> Any:
    """Compile a function, with a cache on disk if any folder can hold one.

    numba watches only the function's own file, and names its cache after the function. So the name gets a digest of all
    that a kernel can be built from. The digest also covers the signature and the processor, since numba writes the
    index of a cache without a lock. With one entry in each cache, two jobs can write only the same.
    """
    processor = binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES, get_host_cpu_features()
    digest = hashlib.sha256(f"{_DIGEST} {signature} {processor} {numba.__version__}".encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"

    def build(cache: bool) -> Any:
        return decorator(signature, cache=cache, error_model="numpy", **options)(function)

    with event.install_listener("numba:run_pass", _CompileNotice()), _without_garbage_collection():
        with contextlib.suppress(Exception):  # a damaged file can fail in any way
            return build(cache=True)
        with contextlib.suppress(Exception):  # no folder may be writable
            for path in Path(FunctionCache(function).cache_path).glob(f"*{function.__qualname__}*"):
                path.unlink(missing_ok=True)
            return build(cache=True)
        return build(cache=False)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types(list(map(_numba_type, kind[1:])), kind[0])
    if kind in (int, float):
        return types.int64 if kind is int else types.float64
    element = getattr(types, "uint8" if kind is torch.bool else str(kind).removeprefix("torch."))
    return types.Tuple((types.CPointer(element), types.int64))


@functools.cache
def _kernel(function: Callable[..., None], kind: tuple[Any, ...]) -> Any:
    signature = types.void(types.CPointer(_numba_type(kind)), types.int64, types.int64)
    return compiled(numba.cfunc, signature, function, _nrt=False)


@intrinsic
def _call(_: Any, address: Any, block: Any, worker: Any, workers: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 3)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 4), code


def _each_worker(address: int, block: int, workers: int) -> None:
    for worker in numba.prange(workers):
        _call(address, block, worker, workers)


@functools.cache
def _pool() -> Callable[[int, int, int], None]:
    threads = torch.get_num_threads()
    spread = compiled(numba.njit, types.void(*[types.int64] * 3), _each_worker, parallel=True, nogil=True)
    spread(0, 0, 0)
    torch.set_num_threads(threads)  # starting numba's pool resets the OpenMP setting that torch shares
    return spread


def workers() -> int:
    """Return the number of threads for a kernel that is bound now. It is torch's number, which numba follows."""
    count = used_threads("numba")
    if count > 1:
        _pool()
        numba.set_num_threads(count)
    return count


def worker_buffers(dtype: torch.dtype, size: int, rows: int | None = None) -> Tensor:
    """Allocate a buffer for each worker, or so many `rows`.

    They lie far apart, or one core's prefetcher would take the next one's lines.
    """
    strides = round_up(size, LANES) + _GAP // dtype.itemsize, 1
    return torch.empty_strided((rows or workers(), size), strides, dtype=dtype, device="cpu")


def scratch(dtype: torch.dtype, *shape: int, rows: int | None = None) -> Tensor:
    """Allocate aligned `worker_buffers` of zeros. Their last dimension is rounded up to whole vectors."""
    shape = *shape[:-1], round_up(shape[-1], LANES)
    return worker_buffers(dtype, math.prod(shape), rows).zero_().unflatten(1, shape)


def new_result(dtype: torch.dtype, *shape: int) -> Tensor:
    """Allocate a tensor that a kernel will fill.

    A large one gets fresh pages, and faulting those in takes longer than most kernels. numpy asks for huge pages.
    """
    if (size := math.prod(shape) * dtype.itemsize) < _LARGE:
        return torch.empty(shape, dtype=dtype, device="cpu")
    memory = np.empty(size + 64, np.uint8)
    return torch.from_numpy(memory[-memory.ctypes.data % 64 :][:size].view(f"f{dtype.itemsize}").reshape(shape))


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


class Absent(NamedTuple):
    """Stands for a tensor of this type that a job does not have. The kernel gets a null pointer, and is the same."""

    dtype: torch.dtype


class Launch:
    """A kernel that is bound to a named tuple of numbers and tensors. It reaches a tensor's rows by `simd.row`.

    An argument that is None stands for `Absent(dtype)`. If `only_if` is given, a call does nothing while all of its
    flags are false. With `most_workers=1`, it wakes no other thread.
    """

    def __init__(
        self,
        function: Callable[..., None],
        arguments: Any,
        dtype: torch.dtype,
        only_if: Any = None,
        most_workers: int | None = None,
    ) -> None:
        self._dtype = dtype
        self._tensors: list[Tensor] = []  # they are kept alive
        self._words: list[int] = []
        self._function = _kernel(function, self._pack(arguments))
        self._block = np.array(self._words, np.int64)
        self._flags = None if only_if is None else only_if.numpy()
        self._call = self._function.address, self._block.ctypes.data, 1 if most_workers == 1 else workers()

    def _pack(self, value: Any) -> Any:
        """Append `value` to the block of arguments, in words of 8 bytes. Returns a description of its type."""
        if value is None or isinstance(value, Absent):
            self._words += _NO_WORDS
            return self._dtype if value is None else value.dtype
        if isinstance(value, int):
            self._words.append(value)
            return int
        if isinstance(value, float):
            self._words += struct.unpack("q", struct.pack("d", value))
            return float
        if isinstance(value, tuple):
            return type(value), *map(self._pack, value)
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(value)
        self._tensors.append(tensor)
        self._words += _words_of(tensor)
        return tensor.dtype

    def __call__(self, *leading: int) -> None:
        """Run the kernel. `leading` replaces its first arguments, which must be whole numbers."""
        if self._flags is not None and not np.count_nonzero(self._flags):
            return
        if leading:
            struct.pack_into(f"{len(leading)}q", self._block.data, 0, *leading)
        address, block, count = self._call
        if count > 1 and _POOL_LOCK.acquire(blocking=False):
            try:
                _pool()(address, block, count)
            finally:
                _POOL_LOCK.release()
        else:
            for worker in range(count):
                _SERIAL_CALL(address)(block, worker, count)

    def run_on(self, tensors: Sequence[Tensor | None], flattened: Sequence[Tensor | None] = ()) -> None:
        """Run the kernel on these tensors, in place of its first arguments, which must have been bound as None.

        The `flattened` ones come next. They are contiguous, and their first two dimensions count as one.
        """
        words: list[int] = []
        for tensor in tensors:
            words += _NO_WORDS if tensor is None else _words_of(tensor)
        for tensor in flattened:
            words += _NO_WORDS if tensor is None else (tensor.data_ptr(), math.prod(tensor.shape[2:]))
        self(*words)


def _words_of(tensor: Tensor) -> tuple[int, int]:
    """Return a tensor's address and the stride of its rows. That is 0 for a single row, which all runs then share."""
    return tensor.data_ptr(), tensor.stride(0) if tensor.shape[0] > 1 else 0


@helper
def worker_range(count: int, worker: int, workers: int) -> tuple[int, int]:
    """Return the first and the end of the items, out of `count`, that one worker takes."""
    return count * worker // workers, count * (worker + 1) // workers
