"""The memory of one launch, which checks each access.

Each cell remembers its last reader and its last writer. Two accesses by different threads, with no barrier between
them, are a race unless both read or both write the same value. Both orders of the warps together find such pairs.
"""

from typing import NamedTuple

import numpy as np
import torch

from tests.kernels.ptx.ptx_code import LOCAL_WINDOW

_REGION_BITS = 44  # tensors lie so far apart that an overrun cannot land in another one


class Fault(Exception):
    """The kernel did something that has no defined result on a GPU."""


class Cells:
    """Bytes in cells of one size. The stamp of an access is `phase << 32 | thread`, and each barrier ends a phase."""

    def __init__(self, data, cell_size, block_size):
        self._data = data
        self._cell_size = cell_size
        self._block_size = block_size
        self._reader = np.full(len(data) // cell_size, -1)
        self._writer = self._reader.copy()

    def require_order(self, earlier, stamps, kind, matters=True):
        other = earlier & 0xFFFFFFFF
        own = stamps & 0xFFFFFFFF
        is_unordered = (earlier >> 32 == stamps >> 32) | (other // self._block_size != own // self._block_size)
        is_race = (earlier >= 0) & (other != own) & is_unordered & matters
        if is_race.any():
            first, second = (divmod(int(each[is_race][0]), self._block_size) for each in (other, own))
            raise Fault(f"race, {kind}: (block, thread) {first} and {second}")

    def _cells(self, offsets, size):
        return (offsets // self._cell_size + part for part in range(max(1, size // self._cell_size)))

    def load(self, offsets, dtype, stamps):
        for cells in self._cells(offsets, dtype.itemsize):
            self.require_order(self._writer[cells], stamps, "load after store")
            self._reader[cells] = stamps
        return self._data.view(dtype)[offsets // dtype.itemsize]

    def store(self, offsets, values, stamps):
        view = self._data.view(values.dtype)
        index = offsets // values.itemsize
        differs = view[index] != values
        view[index] = values
        for cells in self._cells(offsets, values.itemsize):
            self.require_order(self._reader[cells], stamps, "store after load")
            self.require_order(self._writer[cells], stamps, "store after store", differs)
            self._writer[cells] = stamps
            self.require_order(self._writer[cells], stamps, "simultaneous stores", view[index] != values)


class _Region(NamedTuple):
    """The bytes of some `Cells` that one address space, or one tensor, spans."""

    name: str
    cells: Cells
    start: int
    end: int
    stride: int = 0  # between the copies that each block or each thread has


class Memory:
    """Shared and local memory start with all bits set, which reads as NaN or as -1."""

    def __init__(self, *, blocks, block_size, shared_size, local_size):
        self.block_size = block_size
        self._shared = self._scratch("shared memory", shared_size, blocks)
        self._local = self._scratch("local memory", local_size, blocks * block_size)
        self._nothing = self._scratch("no tensor", 0, 1)
        self._tensors = {}
        self._storages = {}

    def _scratch(self, name, size, copies):
        stride = -(-size // 16) * 16
        return _Region(name, Cells(np.full(copies * stride, 0xFF, np.uint8), 1, self.block_size), 0, size, stride)

    def map(self, name, tensor):
        """Return the address of a CPU tensor. Views of one storage share their cells."""
        storage = tensor.untyped_storage()
        size = tensor.element_size()
        if storage.data_ptr() not in self._storages:
            data = torch.empty(0, dtype=torch.uint8).set_(storage).numpy()
            self._storages[storage.data_ptr()] = Cells(data, size, self.block_size)
        start = tensor.storage_offset() * size
        span = 1 + sum((length - 1) * stride for length, stride in zip(tensor.shape, tensor.stride(), strict=True))
        end = start + span * size if tensor.numel() else start
        number = len(self._tensors) + 1
        self._tensors[number] = _Region(name, self._storages[storage.data_ptr()], start, end)
        return (number << _REGION_BITS) + start

    def locate(self, space, addresses, size, threads):
        """Return the cells that some threads access, and their offsets in those."""
        if space == "global":
            number = round(int(addresses[0]) / 2**_REGION_BITS)
            region = self._tensors.get(number, self._nothing)
            addresses = addresses - (number << _REGION_BITS)
        else:  # only local memory is ever given a generic address
            region = self._shared if space == "shared" else self._local
            addresses = addresses if space else addresses - LOCAL_WINDOW
        is_outside = (addresses < region.start) | (addresses + size > region.end)
        if is_outside.any():
            byte = addresses[is_outside][0] - region.start
            raise Fault(f"out of bounds: byte {byte} of {region.name}, which has {region.end - region.start}")
        if (addresses % size).any():
            raise Fault(f"misaligned address in {region.name}")
        owners = threads // self.block_size if space == "shared" else threads
        return region.cells, addresses + owners * region.stride
