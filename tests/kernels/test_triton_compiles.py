import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.version import Version

CAPABILITIES = ["75", "80", "90", "120"]


def test_each_launch_compiles_to_a_cubin_without_spills_atomics_or_tf32(tmp_path):
    triton = pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.kernels.compile_triton", *CAPABILITIES]
    by_capability = json.loads(subprocess.check_output(command, env=environment, cwd=Path(__file__).parents[2]))

    assert list(by_capability) == CAPABILITIES
    for capability, kernels in by_capability.items():
        assert len({(each["kernel"], each["dtype"]) for each in kernels}) == 13 * 2
        assert sum(each["kernel"] == "neurons_backward" for each in kernels) == 11 * 2
        assert sum(each["kernel"] == "recurrent_neurons_backward" for each in kernels) == 2 * 2
        # The cosine of libdevice keeps a small array on the stack, which it needs only for huge arguments.
        assert [each for each in kernels if each["spilled"] > 48 * each["has_cosine"] or each["forbidden"]] == [], (
            capability
        )
        if Version(triton.__version__) >= Version("3.7"):  # earlier ones take all the registers that they may
            assert [each for each in kernels if each["registers"] > 160] == [], capability
