import os
import sys
import zipfile

from tests import folders


def test_a_wheel_brings_its_settings_along(tmp_path):
    folders.finished(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}

    where = "from spiketorch.presets import CONF; print(CONF)"
    assert folders.finished(sys.executable, "-c", where, **elsewhere).strip() == str(tmp_path / "site/spiketorch/conf")
    folders.finished(*folders.TRAIN, "+experiment=and", "runs=2", "epochs=2", "backend=torch", "out=run", **elsewhere)
    assert folders.arrays(tmp_path / "run")["labels"].tolist() == [0, 0, 0, 1]


def test_the_python_api_needs_no_hydra():
    script = "import sys, spiketorch as st; [getattr(st, name) for name in st.__all__]; print('hydra' in sys.modules)"
    assert folders.finished(sys.executable, "-c", script).split()[-1] == "False"


def test_neither_a_command_nor_the_modules_load_torchs_compiler():
    """It would double the time that each takes to start."""
    modules = "spiketorch.cli.train_app, spiketorch.cli.simulate_app, spiketorch.nn"
    script = f"import sys, {modules}; print('torch._dynamo' in sys.modules)"
    assert folders.finished(sys.executable, "-c", script).split()[-1] == "False"


def test_tritons_objects_are_not_frozen_at_exit():
    """From Triton 3.9 on, they would be reported as leaks after the result."""
    script = (
        "import atexit, gc, sys; from spiketorch.cli.exits import run_command; "
        "atexit.register(lambda: print(gc.get_freeze_count())); run_command(lambda: sys.modules.update(triton=sys))"
    )
    assert folders.finished(sys.executable, "-c", script).split() == ["0"]
