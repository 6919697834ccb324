import sys
import warnings

import pytest
import torch

import spiketorch as st
from spiketorch.kernels import gpu_advice, selection
from spiketorch.kernels.precision import full_precision
from tests import triton_interpreter


def test_auto_picks_numba_on_a_cpu():
    assert selection.select_engine("auto", "cpu").backend == "numba"


@pytest.fixture
def on_gpu(monkeypatch):
    """Selection sees a GPU, while the start-up check runs on the CPU in Triton's interpreter."""
    pytest.importorskip("triton")
    selection._compare_triton_with_torch.cache_clear()
    if not torch.cuda.is_available():
        triton_interpreter.speed_up()
        check = selection._require_triton
        monkeypatch.setattr(selection, "select_device", lambda *_: torch.device("cuda", 0))
        monkeypatch.setattr(selection, "_require_triton", lambda _, dtype: check(torch.device("cpu"), dtype))


def test_auto_picks_triton_on_a_gpu(on_gpu):
    assert selection.select_engine().backend == "triton"


@pytest.mark.parametrize(
    ("fault", "words"), [("missing", "triton"), ("compiler", "no C compiler"), ("wrong", "scaled weights differ")]
)
def test_a_broken_triton_is_replaced_aloud_or_refused(on_gpu, monkeypatch, capsys, fault, words):
    from spiketorch.kernels.local import triton as triton_backend

    def fail(*_):
        raise RuntimeError("no C compiler")

    if fault == "missing":
        monkeypatch.setitem(sys.modules, triton_backend.__name__, None)
    else:
        monkeypatch.setattr(triton_backend, "scale", fail if fault == "compiler" else lambda *_: lambda: None)

    assert selection.select_engine().backend == "torch"
    assert words in capsys.readouterr().err
    with pytest.raises(st.InputError, match=f"backend=triton cannot be used.*{words}"):
        selection.select_engine("triton")


@pytest.mark.parametrize(("capability", "build"), [((12, 0), "cu130"), ((6, 1), "cu126")])
def test_a_gpu_that_torch_has_no_code_for_is_passed_over_aloud_or_refused(monkeypatch, capability, build):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nSearch for it")

    card = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_name": "Card 9",
        "get_device_capability": capability,
    }
    for name, answer in card.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch, "ones", fail)

    with pytest.warns(st.InputWarning, match=f"Using the CPU.*Card 9.*{build}"):
        assert selection.select_engine().backend == "numba"
    with pytest.raises(st.InputError, match=f"device=cuda cannot be used.*Card 9.*{build}"):
        selection.select_engine(device="cuda")


@pytest.mark.parametrize("evidence", ["file", "warning"])
def test_a_driver_that_is_too_old_for_cuda_13_is_named_with_its_mend(monkeypatch, tmp_path, evidence):
    def is_available():
        if evidence == "warning":
            warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(gpu_advice, "DRIVER_FILE", tmp_path / "file")
    (tmp_path / evidence).write_text("NVRM version: NVIDIA UNIX x86_64 Kernel Module  550.54.15  Tue Mar  5 2024")
    words = "too old.*driver 580 or later.*--build-arg CUDA=12.6"
    with pytest.warns(st.InputWarning, match=f"Using the CPU.*{words}"):
        assert selection.select_engine().backend == "numba"
    with pytest.raises(st.InputError, match=f"device=cuda.*{words}"):
        selection.select_engine(device="cuda")


@pytest.mark.filterwarnings("error")
def test_a_machine_without_a_driver_trains_on_the_cpu_without_a_warning(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(gpu_advice, "DRIVER_FILE", tmp_path / "file")
    assert selection.select_engine(dtype=torch.float64) == selection.Engine("numba", torch.device("cpu"), torch.float64)


def test_the_start_up_check_and_the_torch_backend_ignore_autocast(on_gpu):
    with torch.autocast("cuda" if torch.cuda.is_available() else "cpu"):
        assert selection.select_engine().backend == "triton"


def test_autocast_changes_no_training_on_the_torch_backend():
    task, options = st.Logic().draw(2), {"epochs": 3, "backend": "torch", "device": "cpu"}
    network = st.Architecture(initial_max=0.3).draw(task)
    for method in ({}, {"hidden_rule": st.Surrogate(), "optimizer": st.Adam()}):
        expected = st.fit(network, task, **options, **method).network.weights
        with torch.autocast("cpu"):
            found = st.fit(network, task, **options, **method).network.weights
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("interface", ["older", "newer"])
def test_tf32_is_off_within_a_kernel_and_on_again_after_it(interface):
    matmul = torch.backends.cuda.matmul
    try:
        if interface == "older":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        with full_precision(torch.device("cpu")):
            assert matmul.fp32_precision == "ieee" and not matmul.allow_tf32
        assert matmul.fp32_precision == "tf32"
        assert interface == "newer" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
