from pathlib import Path

import pytest
import torch

from tests import folders

pytestmark = pytest.mark.usefixtures("unrendered_figures")
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("runs=0", "runs=0 must be at least 1"),
        ("epochs=-1", "epochs=-1"),
        ("runs=1.5", "whole number"),
        ("network.hidden=[0]", "network.hidden=0"),
        ("rule.tau=nan", "rule.tau=nan must be a finite number"),
        ("neuron.reset=-50", "neuron.reset=-50 must be below neuron.threshold=-55"),
        ("neuron.threshold=[-55,-70]", "neuron.threshold=-70"),
        ("task.operation=xer", "task.operation=xer must be a truth table such as 0110, or one of"),
        ("task.target_spikes=5", "no target trains exist"),
        ("task.dt=0.3", "multiple of dt"),
        ("noise.test.drop=2", "noise.test.drop=2"),
        ("record=[100]", "below runs=100"),
        ("rns=3", "rns is not a setting"),
        ("experiment=xor", "+experiment=NAME"),
        ("scaling=high", "low ordered printed"),
        ("rule.tau=${nothing}", "rule.tau cannot be resolved"),
        ("rule._target_=os.getcwd", "must be a class with window"),
        ("+experiment=classify", "task.path"),
        ("rule=cross_entropy", "needs a class readout"),
        ("network.readout_gain=10", "a class readout never fires"),
        ("surrogate.slope=[1,2]", "no effect with hidden_rule=scaling"),
        ("optimizer.batch=[2,4]", "must share the kind of optimizer, its batch"),
        ("optimizer.learning_rate=-1", "optimizer.learning_rate=-1"),
        ("runs=1000000000", "GB of memory"),
        ("epochs=1000000000", "Lower runs or epochs"),
        ("task.duration=1e12", "the trial's length"),
        ("out=/dev/null/run", "cannot be made"),
        pytest.param("device=cuda", "no CUDA GPU", marks=no_gpu),
    ],
)
def test_a_bad_setting_gets_one_line_and_leaves_no_file(command, setting, words):
    (line,) = command("train", setting, status=2).splitlines()
    assert words in line
    assert [path for path in Path().rglob("*") if path.is_file()] == []


def test_a_result_is_never_overwritten(command):
    command("train", "runs=1", "epochs=0", "out=run")
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*")}
    assert "already holds a run" in command("train", "out=run", status=2)
    assert "already holds a run" in command("reproduce", "out=run", status=2)
    assert {path: path.read_bytes() for path in Path("run").rglob("*.*")} == before


def test_the_real_command_shows_no_traceback(tmp_path):
    assert (
        folders.finished(*folders.TRAIN, "runs=0", f"out={tmp_path}", status=2) == "Error: runs=0 must be at least 1\n"
    )
