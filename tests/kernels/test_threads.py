"""Threads, forks, vector widths and the cache on disk."""

import itertools
import os
import shutil
import sys

import numba
import pytest

from spiketorch.kernels.numba.jit import compiled
from tests import folders

SCRIPT = """
import concurrent.futures, multiprocessing, spiketorch as st

def train(seed):
    task = st.Logic().draw(50, seed)
    return st.fit(st.Architecture().draw(task), task, epochs=150, device="cpu").curves["ste"].sum()

expected = [train(seed) for seed in range(4)]
with POOL as pool:
    print(list(pool.map(train, range(4))) == expected)
"""


@pytest.mark.parametrize(
    ("pool", "layer"),
    [
        ("multiprocessing.get_context('fork').Pool(2)", "default"),
        ("concurrent.futures.ThreadPoolExecutor(2)", "workqueue"),
    ],
    ids=["fork", "threads"],
)
def test_a_pool_gives_the_results_of_its_parent(pool, layer):
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer, "OMP_NUM_THREADS": "2"}
    assert folders.finished(sys.executable, "-c", SCRIPT.replace("POOL", pool), env=environment).split()[-1] == "True"


def copy_package(folder):
    for name in ("spiketorch", "conf"):
        shutil.copytree(folders.ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))


def test_a_changed_helper_file_is_compiled_anew(tmp_path):
    copy_package(tmp_path)
    script = (
        "import spiketorch as st, torch; "
        "network = st.Network([torch.full((1, 1, 1, 1), 6.0)]); "
        "print(int(network.simulate(torch.ones(1, 1, 9, 1), device='cpu')[0].sum()))"
    )

    def spikes():
        return folders.finished(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"OMP_NUM_THREADS": "1"})

    assert spikes().split()[-1] == "4"
    helpers = tmp_path / "spiketorch/kernels/numba/simd.py"
    helpers.write_text(helpers.read_text().replace('fcmp_ordered(">"', 'fcmp_ordered("=="'))
    assert spikes().split()[-1] == "0"


BITS = """
import hashlib, sys, warnings, torch, spiketorch as st
from spiketorch.kernels.numba import jit, simd
from spiketorch.nn import from_network

warnings.simplefilter("ignore")
for threads in sys.argv[1:]:
    torch.set_num_threads(int(threads))
    logic = st.Logic(outputs=9).draw(7)
    network = st.Architecture(hidden=(37,)).draw(logic)
    trained = st.fit(network, logic, epochs=80, device="cpu").network
    tensors = [*trained.weights]
    by_gradient = {"hidden_rule": st.Surrogate(), "optimizer": st.Adam(batch=9), "epochs": 20, "device": "cpu"}
    tensors += st.fit(trained, logic, **by_gradient).network.weights
    for runs in (1, 3):  # fewer runs than threads, which then share a run
        points = st.YinYang(points=300, test_points=30).draw(runs)
        tensors += st.decode(points, hidden=(70, 9), epochs=2, device="cpu").network.weights
    model = from_network(trained).float()
    inputs = logic.inputs.repeat(1, 6, 1, 1).float().requires_grad_()
    tensors += torch.autograd.grad(model(inputs), [inputs, *model.parameters()], torch.ones(7, 24, 120, 9))
    assert all(each.any() for each in tensors)
    print(simd.NATIVE, jit.workers(), hashlib.sha256(b"".join(each.numpy().tobytes() for each in tensors)).hexdigest())
"""


def trained_bits(checkout, *threads):
    """For each number of threads: the vector width, the threads in use, and a hash of what all CPU kernels wrote."""
    environment = os.environ | {"NUMBA_NUM_THREADS": str(max(threads))}
    output = folders.finished(sys.executable, "-c", BITS, *threads, cwd=checkout, env=environment)
    return [line.split() for line in output.splitlines()[-len(threads) :]]


def test_neither_the_number_of_threads_nor_the_vector_width_changes_a_bit(tmp_path):
    """For the other width, LLVM splits or joins the vectors to suit the processor at hand."""
    native = trained_bits(folders.ROOT, 1, 2, 3, 5, 8)
    _, threads, hashes = zip(*native, strict=True)
    assert threads == ("1", "2", "3", "5", "8") and len(set(hashes)) == 1

    copy_package(tmp_path)
    helpers = tmp_path / "spiketorch/kernels/numba/simd.py"
    helpers.write_text(helpers.read_text().replace('16 if "+avx512f" in', '16 if "+avx512f" not in'))
    widths, _, hashes = zip(*native, *trained_bits(tmp_path, 1), strict=True)
    assert set(widths) == {"8", "16"} and len(set(hashes)) == 1


def test_each_signature_has_a_cache_of_its_own_which_heals(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def build(kind):
        def doubled(x):
            return 2 * x

        return compiled(numba.njit, kind(kind), doubled)

    for kind in (numba.float32, numba.float64):
        build(kind)
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
    for pattern, length in itertools.product(("*.nbi", "*.nbc"), (0, 100)):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(path.read_bytes()[:length])
        for kind in (numba.float32, numba.float64):
            assert build(kind)(1.5) == 3 and build(kind).stats.cache_hits


def test_the_summary_has_the_threads_that_the_kernels_used(command, monkeypatch, unrendered_figures):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    command("train", "runs=2", "epochs=1", "threads=2", "backend=numba", "device=cpu", "out=run")
    assert folders.summary("run")["threads"] == 1
