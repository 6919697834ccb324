"""Forks, Python threads and the cache on disk, each in a process of its own."""

import os
import shutil
import sys

import pytest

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
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer}
    assert folders.finished(sys.executable, "-c", SCRIPT.replace("POOL", pool), env=environment).split()[-1] == "True"


def test_a_changed_helper_file_is_compiled_anew(tmp_path):
    shutil.copytree(folders.ROOT / "spiketorch", tmp_path / "spiketorch", ignore=shutil.ignore_patterns("__pycache__"))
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


def test_the_other_vector_width_gives_the_same_bits(tmp_path):
    """LLVM splits or joins the vectors to suit the processor at hand."""
    script = (
        "import sys, spiketorch as st; from spiketorch.kernels.numba import simd; "
        "task = st.Logic(outputs=9).draw(3); network = st.Architecture(hidden=(37,)).draw(task); "
        "print(simd.NATIVE, st.fit(network, task, epochs=80, device='cpu').curves['ste'].sum().hex())"
    )
    shutil.copytree(folders.ROOT / "spiketorch", tmp_path / "spiketorch", ignore=shutil.ignore_patterns("__pycache__"))
    helpers = tmp_path / "spiketorch/kernels/numba/simd.py"
    helpers.write_text(helpers.read_text().replace('16 if "+avx512f" in', '16 if "+avx512f" not in'))
    ours, other = (
        folders.finished(sys.executable, "-c", script, cwd=place).split() for place in (folders.ROOT, tmp_path)
    )
    assert {ours[-2], other[-2]} == {"8", "16"} and ours[-1] == other[-1]
