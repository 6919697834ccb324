"""Each Triton kernel runs from its compiled code, in both orders of the warps, and gives the results of numba."""

import re
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version

import spiketorch

triton = pytest.importorskip("triton")

from tests.kernels.ptx.ptx_cases import CASES  # noqa: E402
from tests.kernels.ptx.ptx_checks import run_case  # noqa: E402

# Relative to the largest number of each result. In float32, the two CPU backends differ by up to 4e-4.
TOLERANCES = {"float32": 1e-3, "float64": 1e-9}
SOURCES = "".join(path.read_text() for path in Path(spiketorch.__file__).parent.glob("kernels/**/*.py"))
WRITTEN = set(re.findall(r"^@program\ndef (\w+)", SOURCES, re.MULTILINE))  # all kernels that are not generated
SCANS = {"neurons_forward", "neurons_backward"}
RECURRENT_SCANS = {f"recurrent_{each}" for each in SCANS}
# The cases that `make test` runs in float32, with the kernels that each is there for.
QUICK = {
    "start_up": WRITTEN | SCANS | RECURRENT_SCANS,
    "step_labels": RECURRENT_SCANS,
    **dict.fromkeys(["operations_0", "operations_1", "operations_2", "noisy_neuron", "own_surrogate"], SCANS),
}


def in_each_dtype(name):
    for dtype in TOLERANCES:
        yield pytest.param(name, dtype, marks=() if name in QUICK and dtype == "float32" else pytest.mark.gpu_code)


@pytest.mark.parametrize(("name", "dtype"), [each for name in CASES for each in in_each_dtype(name)])
def test_the_compiled_kernels_give_the_results_of_numba(compiling, capability, name, dtype):
    expected, (forward, backward), binaries = compiling(run_case, name, capability, dtype)

    assert forward.keys() == expected.keys()
    for key, wanted in expected.items():
        assert np.array_equal(forward[key], backward[key]), f"{key} is NaN, or depends on the order of the warps"
        tolerance = TOLERANCES[dtype] * np.abs(wanted).max(initial=0)
        np.testing.assert_allclose(forward[key], wanted, rtol=0, atol=tolerance, err_msg=key)
    assert {each.kernel for each in binaries} >= QUICK.get(name, set())
    assert [each for each in binaries if each.forbidden] == []
    if (name, dtype) == ("recurrent_260", "float64"):  # each thread has two neurons there, which fill its registers
        return
    assert [each for each in binaries if each.stack > each.arrays] == []
    if Version(triton.__version__) >= Version("3.7"):  # earlier ones take all the registers that they may
        assert [each for each in binaries if each.registers > 160] == []
