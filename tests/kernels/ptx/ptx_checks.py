"""What the tests of the compiled kernels run in their second process, where Triton compiles and does not interpret."""

import re
import subprocess
import tempfile
import warnings
from typing import NamedTuple

import torch
import triton

from tests.kernels.ptx.ptx_cases import CASES
from tests.kernels.ptx.ptx_simulator import Simulator


class Resources(NamedTuple):
    """What the assembler has made of one kernel."""

    kernel: str
    registers: int
    stack: int  # bytes, for spilled registers and for arrays
    arrays: int  # bytes that the PTX itself keeps on the stack
    forbidden: list[str]  # atomics and matrix instructions


class Outcome(NamedTuple):
    expected: dict  # the case's results on numba, as numpy arrays
    by_order: list[dict]  # those in the simulator, with the first and with the last warp running first
    binaries: list[Resources]


def _resources(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", subprocess.check_output(command, text=True)))
    ptx = binary.asm["ptx"]
    return Resources(
        kernel=binary.name,
        registers=int(usage["REG"]),
        stack=int(usage["STACK"]) + int(usage["LOCAL"]),
        arrays=sum(-(-int(size) // 8) * 8 for size in re.findall(r"__local_depot\d+\[(\d+)\]", ptx)),
        forbidden=re.findall(r"\b(?:atom|red|mma|wgmma)\.\S+|tf32", ptx),
    )


def run_case(name, capability, dtype):
    def results(backend):
        return {key: each.double().numpy() for key, each in CASES[name](backend, getattr(torch, dtype)).items()}

    warnings.simplefilter("ignore")
    torch.use_deterministic_algorithms(True)  # which fills each `torch.empty` with NaN
    by_order = []
    for reverse in (False, True):
        simulator = Simulator(capability, reverse)
        with simulator.as_the_gpu():
            by_order.append(results("triton"))
    return Outcome(results("numba"), by_order, [_resources(each) for each in simulator.binaries.values()])
