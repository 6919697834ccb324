"""Runs the PTX that Triton compiles for a GPU on CPU tensors, lane by lane, and checks each access to memory.

Each warp runs up to its next barrier before the next warp starts, so a missing barrier changes the results. What the
assembler makes of the PTX is not seen. Triton compiles only in a process where TRITON_INTERPRET is not 1.
"""

import contextlib
import functools
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from spiketorch.kernels import selection
from spiketorch.kernels.triton import jit
from tests.kernels.ptx.ptx_code import Code
from tests.kernels.ptx.ptx_memory import Fault, Memory
from tests.kernels.ptx.ptx_operations import WARP
from tests.kernels.ptx.ptx_warp import Warp


class _Driver(NamedTuple):
    """As much of a driver as Triton needs to specialise and to compile a launch."""

    target: GPUTarget

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return self.target  # Triton uses it only as the key of a cache

    def get_current_stream(self, device):
        return 0


class Simulator:
    """A GPU of one `capability`, such as 80. With `reverse`, the last warp of each block runs first."""

    def __init__(self, capability, reverse=False, parse=Code):
        self._driver = _Driver(GPUTarget("cuda", capability, WARP))
        self._order = slice(None, None, -1 if reverse else 1)
        self._parse = functools.cache(parse)
        self.binaries = {}  # that have run, by their hashes

    def launch(self, kernel, blocks, *arguments, **options):
        """Do what `kernel[(blocks,)](*arguments, **options)` does. Give all of the kernel's arguments by position."""
        triton.runtime.driver.set_active(self._driver)
        try:
            binary = kernel.warmup(*arguments, grid=(blocks,), **options)
        finally:
            triton.runtime.driver.set_active(None)
        self.binaries[binary.hash] = binary
        code = self._parse(binary.asm["ptx"])
        warps = binary.metadata.num_warps
        memory = Memory(
            blocks=blocks, block_size=warps * WARP, shared_size=binary.metadata.shared, local_size=code.local_size
        )
        symbols = _symbols(code, memory, binary.src.signature, arguments)
        block_numbers = np.arange(blocks)[self._order]
        with np.errstate(all="ignore"):
            _run(code, [Warp(code, memory, symbols, index, block_numbers) for index in range(warps)[self._order]])

    @contextlib.contextmanager
    def as_the_gpu(self):
        """Within the block, `backend="triton"` works on the CPU, and its launches come here."""

        def run(launches):
            for kernel, programs, arguments in launches.launches:
                if programs:
                    self.launch(kernel, programs, *arguments, **jit.OPTIONS)

        with mock.patch.object(jit.Launches, "__call__", run), mock.patch.object(selection, "_require_triton"):
            yield


def _symbols(code, memory, signature, arguments):
    """Return the value of each of the kernel's parameters, and the address of each of its variables."""
    values = [
        memory.map(name, value) if torch.is_tensor(value) else value
        for (name, kind), value in zip(signature.items(), arguments, strict=True)
        if kind != "constexpr"
    ]
    values += [0] * (len(code.parameters) - len(values))  # Triton adds pointers to scratch memory
    tables = {name: torch.frombuffer(bytearray(data), dtype=torch.uint8) for name, data in code.tables.items()}
    addresses = {name: memory.map(name, table) for name, table in tables.items()}
    return dict(zip(code.parameters, values, strict=True)) | addresses | {"global_smem": 0}


def _run(code, warps):
    while any(warp.ready for warp in warps):
        by_block = np.hstack([warp.run_to_barrier().reshape(-1, WARP) for warp in warps])
        if (by_block != by_block[:, :1]).any():
            raise Fault(f"{code.name}: the threads of a block do not all reach the same barrier")
