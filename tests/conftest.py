import gc
import importlib
import io
import os
import re
import sys

# Test workers share the cores. So each has one thread, unless a test needs more, and idle threads do not spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest
import torch
from hydra._internal.hydra import Hydra
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from PIL import Image

from spiketorch.cli.exits import report_errors
from tests import triton_interpreter

GET_MODE = Hydra.get_mode
HAS_GPU = torch.cuda.is_available()
if not HAS_GPU:
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
# Hypothesis also draws the literals of the modules that are imported so far, which depends on the order of the tests.
providers._get_local_constants = lambda: providers._local_constants

needs_gpu = [pytest.mark.cuda, pytest.mark.skipif(not HAS_GPU, reason="no CUDA GPU")]
ENGINES = [
    pytest.param(("torch", "cpu"), id="torch"),
    pytest.param(("numba", "cpu"), id="numba"),
    pytest.param(("triton", "cpu"), id="interpreter", marks=pytest.mark.skipif(HAS_GPU, reason="a GPU runs it")),
    pytest.param(("torch", "cuda"), id="torch-cuda", marks=needs_gpu),
    pytest.param(("triton", "cuda"), id="triton-cuda", marks=needs_gpu),
]


def pytest_collection_finish():
    """The libraries have made a million objects that all stay alive. The garbage collector need not scan them."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def fresh_torch(request):
    """Each test starts with the same seed and number of threads, whichever tests ran before it.

    Where each backend is tested, the numba kernels get two threads, so that they must divide their work.
    """
    threads = torch.get_num_threads()
    if "engine" in request.fixturenames and request.getfixturevalue("engine")["backend"] == "numba":
        torch.set_num_threads(2)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(params=ENGINES, scope="session")
def engine(request):
    """The keywords that choose each backend and device in turn."""
    backend, device = request.param
    if backend == "triton":
        pytest.importorskip("triton")
        if device == "cpu":
            triton_interpreter.speed_up()
    return {"backend": backend, "device": device}


@pytest.fixture(scope="session")
def slow(engine):
    """Whether the engine is Triton's interpreter, for which tests take fewer epochs and examples."""
    return engine == {"backend": "triton", "device": "cpu"}


@pytest.fixture
def unrendered_figures(monkeypatch):
    """A command builds its figures but writes blank pictures, for the tests that only compare its numbers."""
    blank = io.BytesIO()
    Image.new("1", (1, 1)).save(blank, "PNG")
    monkeypatch.setattr("spiketorch.report.run_figures.render", lambda *_: blank.getvalue())


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `python -m spiketorch.NAME` within this process, in an empty folder. Returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments, status=0):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        # Hydra composes all settings twice, first only to find `hydra.mode`. Ours do not set that, but others' may.
        sets_mode = re.search(r"hydra\.mode|--config|-c[pnd]\b", " ".join(sys.argv))
        monkeypatch.setattr(Hydra, "get_mode", GET_MODE if sets_mode else lambda *_, **__: None)
        code = 0
        try:
            with report_errors():
                importlib.import_module(f"spiketorch.{name}")._main()
        except SystemExit as end:
            code = end.code
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run
