import sys

import pytest
import torch

import spiketorch as st
from spiketorch.kernels import selection


def test_auto_picks_numba_on_a_cpu():
    assert selection.select_engine("auto", "cpu").backend == "numba"


@pytest.fixture
def on_gpu(monkeypatch):
    """Selection sees a GPU, while the start-up check runs on the CPU in Triton's interpreter."""
    pytest.importorskip("triton")
    if not torch.cuda.is_available():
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
