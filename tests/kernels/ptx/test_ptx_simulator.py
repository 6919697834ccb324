"""The simulator catches each kind of fault that it is there for."""

import pytest

pytest.importorskip("triton")

from tests.kernels.ptx import ptx_faults
from tests.kernels.ptx.ptx_memory import Fault

ROTATED = [(lane + ptx_faults.ROTATION) % ptx_faults.SIZE for lane in range(ptx_faults.SIZE)]


@pytest.mark.parametrize("reverse", [False, True])
def test_a_missing_barrier_is_a_race_and_changes_the_result(compiling, capability, reverse):
    assert compiling(ptx_faults.rotate, capability, reverse, True) == ROTATED
    assert compiling(ptx_faults.rotate_unchecked, capability, reverse) != ROTATED
    with pytest.raises(Fault, match="race"):
        compiling(ptx_faults.rotate, capability, reverse, False)


@pytest.mark.parametrize(("offset", "byte"), [(1, 512), (-1, -4)])
def test_a_read_beside_a_tensor_is_caught(compiling, capability, offset, byte):
    with pytest.raises(Fault, match=f"out of bounds: byte {byte} of source, which has 512"):
        compiling(ptx_faults.read_beside_a_view, capability, offset)


def test_a_race_between_two_blocks_is_caught(compiling, capability):
    with pytest.raises(Fault, match=r"race.*\(1, \d+\)"):
        compiling(ptx_faults.read_what_another_block_writes, capability)


def test_an_unknown_instruction_fails_even_if_it_would_not_run(compiling, capability):
    with pytest.raises(NotImplementedError, match=r"unknown instruction `.*atom"):
        compiling(ptx_faults.skip_an_atomic, capability)


def test_a_recurrent_scan_without_its_barrier_is_caught(compiling, capability):
    with pytest.raises(Fault, match="recurrent_neurons_forward: race"):
        compiling(ptx_faults.scan_without_its_barrier, capability)
