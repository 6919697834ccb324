"""Launches with known faults, which show that the simulator can fail. They need a process where Triton compiles."""

from unittest import mock

import torch
import triton
import triton.language as tl

from tests.kernels.ptx.ptx_cases import ADAPTIVE, spiking_layer
from tests.kernels.ptx.ptx_code import Code
from tests.kernels.ptx.ptx_memory import Cells
from tests.kernels.ptx.ptx_simulator import Simulator

SIZE = 128
ROTATION = 33


@triton.jit
def _rotate(scratch, result, has_barrier: tl.constexpr, size: tl.constexpr, rotation: tl.constexpr):
    lane = tl.arange(0, size)
    tl.store(scratch + lane, lane)
    if has_barrier:
        tl.debug_barrier()
    tl.store(result + lane, tl.load(scratch + (lane + rotation) % size))


@triton.jit
def _shift(source, result, offset, size: tl.constexpr):
    lane = tl.program_id(0) * size + tl.arange(0, size)
    tl.store(result + lane, tl.load(source + lane + offset))


@triton.jit
def _count(total, is_wanted):
    if is_wanted:
        tl.atomic_add(total, 1)


def _zeros(size):
    return torch.zeros(size, dtype=torch.int32)


def rotate(capability, reverse, has_barrier):
    """Each lane reads what a lane of another warp has stored."""
    result = _zeros(SIZE)
    Simulator(capability, reverse).launch(_rotate, 1, _zeros(SIZE), result, has_barrier, SIZE, ROTATION)
    return result.tolist()


def rotate_unchecked(capability, reverse):
    with mock.patch.object(Cells, "require_order"):
        return rotate(capability, reverse, has_barrier=False)


def read_beside_a_view(capability, offset):
    """The storage goes on at both ends, so only the bounds of the view can show the fault."""
    view = _zeros(2 * SIZE)[SIZE // 2 : -SIZE // 2]
    Simulator(capability).launch(_shift, 1, view, _zeros(SIZE), offset, SIZE)


def read_what_another_block_writes(capability):
    both = _zeros(3 * SIZE)
    Simulator(capability).launch(_shift, 2, both, both, SIZE, SIZE)


def skip_an_atomic(capability):
    Simulator(capability).launch(_count, 1, _zeros(1), 0)


def scan_without_its_barrier(capability):
    def parse(ptx):
        return Code("".join(ptx.rsplit("bar.sync \t0;", 1)) if ".entry recurrent" in ptx else ptx)

    with Simulator(capability, parse=parse).as_the_gpu():
        spiking_layer(ADAPTIVE, 130, 1, "triton", torch.float32)
