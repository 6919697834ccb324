"""Each experiment of hidden-layer learning, shortened, gives numba's weights on the other backends."""

from pathlib import Path

import numpy as np
import pytest

from tests import folders, samples

pytestmark = pytest.mark.usefixtures("unrendered_figures")
TRAINS = "task.duration=30 task.train_duration=28 task.target_spikes=1 task.target_onset=8 network.initial_mean=[0.8]"
SHORTER = {
    "xor_exact": f"{TRAINS} network.delays=3",
    "parity_exact": f"{TRAINS} network.delays=3 task.bits=3 network.bank_size=3 optimizer.batch=5",
    "yinyang": "task.points=6 task.test_points=2 task.dt=10 network.initial_mean=[0.5,0]",
    "speech": "task.path=f.csv task.duration=160 network.delays=2 network.initial_mean=[0.3,0]",
    "classify_deep": "task.path=f.csv task.dt=6",
}


@pytest.mark.parametrize("hidden", ["[5]", "[5,4]"])
@pytest.mark.parametrize("name", SHORTER)
def test_an_experiment_gives_the_weights_of_numba(command, engine, name, hidden):
    if engine["backend"] == "numba":
        pytest.skip("it is the reference")
    samples.write_events(Path("f.csv"), per_class=2)
    job = (
        "train",
        f"+experiment={name}",
        *SHORTER[name].split(),
        f"network.hidden={hidden}",
        "runs=2",
        "dtype=float64",
        "optimizer.penalty=0",  # so that only the gradient can change a weight
    )
    command(*job, "epochs=2", "backend=numba", "out=numba")
    command(*job, "epochs=2", *(f"{setting}={value}" for setting, value in engine.items()), "out=other")
    command(*job, "epochs=0", "backend=numba", "out=untrained")
    ours, theirs, initial = map(folders.arrays, ("other", "numba", "untrained"))
    for layer in (key for key in theirs if key.startswith("weights_")):
        np.testing.assert_allclose(ours[layer], theirs[layer], rtol=0, atol=1e-9)
        assert not np.allclose(theirs[layer], initial[layer])
