import sys

import pytest
import torch

import spiketorch as st
import spiketorch.kernels
from spiketorch.kernels import selection


def test_auto_picks_numba_on_a_cpu():
    assert selection.select_engine("auto", "cpu").backend.NAME == "numba"


@pytest.fixture
def on_gpu(monkeypatch):
    """Selection sees a GPU, while the start-up check runs on the CPU in Triton's interpreter."""
    pytest.importorskip("triton")
    if not torch.cuda.is_available():
        check = selection._triton
        monkeypatch.setattr(selection, "select_device", lambda *_: torch.device("cuda", 0))
        monkeypatch.setattr(selection, "_triton", lambda _, dtype: check(torch.device("cpu"), dtype))


def test_auto_picks_triton_on_a_gpu(on_gpu):
    assert selection.select_engine().backend.NAME == "triton"


@pytest.mark.parametrize(
    ("fault", "words"), [("missing", "triton"), ("compiler", "no C compiler"), ("wrong", "scaled weights differ")]
)
def test_a_broken_triton_is_replaced_aloud_or_refused(on_gpu, monkeypatch, capsys, fault, words):
    from spiketorch.kernels import triton as triton_backend

    def fail(*_):
        raise RuntimeError("no C compiler")

    if fault == "missing":
        monkeypatch.delattr(spiketorch.kernels, "triton")
        monkeypatch.setitem(sys.modules, triton_backend.__name__, None)
    else:
        monkeypatch.setattr(triton_backend, "scale", fail if fault == "compiler" else lambda *_: lambda: None)

    assert selection.select_engine().backend.NAME == "torch"
    assert words in capsys.readouterr().err
    with pytest.raises(st.InputError, match=f"backend=triton cannot be used.*{words}"):
        selection.select_engine("triton")
