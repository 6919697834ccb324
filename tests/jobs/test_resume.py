import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from tests import folders, samples

pytestmark = pytest.mark.usefixtures("unrendered_figures")
JOB = ("runs=20", "scaling=printed", "checkpoint_seconds=0", "record=[3]", "resume=true", "device=cpu")


def test_more_epochs_extend_a_finished_run(command):
    noisy = (*JOB, "noise.train.jitter=1", "noise.test.add=0.01")
    for epochs in (0, 30, 75):
        command("train", *noisy, f"epochs={epochs}", "out=parts")
    command("train", *noisy, "epochs=75", "out=whole")
    folders.assert_same_run("parts", "whole")
    assert "already complete" in command("train", *noisy, "epochs=75", "out=parts")


def test_a_series_takes_further_values(command):
    for values in ("[2]", "[2,3]"):
        command("train", "runs=2", "epochs=3", f"task.target_spikes={values}", "resume=true", "out=run")
    assert [row["task.target_spikes"] for row in folders.summary("run")["series"]] == [2, 3]


def test_a_checkpoint_resumes_on_another_backend(command):
    for out, epochs, backend in (("mixed", 50, "numba"), ("mixed", 60, "torch"), ("plain", 60, "numba")):
        command("train", *JOB, "dtype=float64", f"epochs={epochs}", f"backend={backend}", f"out={out}")
    np.testing.assert_allclose(folders.arrays("mixed")["ste"], folders.arrays("plain")["ste"], atol=1e-9)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_meanwhile_the_folder_is_locked(command, tmp_path, number):
    train = folders.train_until(signal.SIGSTOP, write=20)
    with folders.started(*train, *JOB, "epochs=200000", "record=[]", f"out={tmp_path}/cut") as process:
        assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
        assert folders.board("cut").Scalars("test/ste")  # live, while it trains
        assert "another process" in command("train", *JOB, "out=cut", status=2)
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        output, _ = process.communicate(timeout=folders.HANG_SECONDS)
    assert process.returncode == 128 + number
    assert f"saved at epoch {folders.saved_epoch('cut')}" in output and "Traceback" not in output
    epochs = folders.saved_epoch("cut") + 20
    for out in ("cut", "whole"):
        command("train", *JOB, "record=[]", f"epochs={epochs}", f"out={out}")
    folders.assert_same_run("cut", "whole")


def test_kill_9_between_any_two_writes_loses_nothing(command, tmp_path):
    """A job repeats the same few writes for each block, so consecutive numbers reach each kind of them."""
    folders.finished(*folders.train_until_killed_at_each(2, 12), *JOB, "epochs=500", f"out={tmp_path}/cut")
    assert 0 < folders.saved_epoch("cut") < 500
    for out in ("cut", "whole"):
        command("train", *JOB, "epochs=500", f"out={out}")
    folders.assert_same_run("cut", "whole")


def test_adam_and_its_schedule_survive_kill_9_and_the_folder_has_the_settings(command, tmp_path):
    job = ("+experiment=yinyang", "runs=2", "epochs=400", "task.points=99", "task.test_points=9", "device=cpu")
    job += ("noise.train.jitter=1", "checkpoint_seconds=0")
    folders.finished(*folders.train_until(signal.SIGKILL, 20), *job, f"out={tmp_path}/cut", status=-signal.SIGKILL)
    assert 0 < folders.saved_epoch("cut") < 400
    assert "Resuming" in command("train", "resume=true", "out=cut")
    command("train", *job, "out=whole")
    folders.assert_same_run("cut", "whole")
    assert "schedule=cosine takes the rate to 0" in command("train", "resume=true", "epochs=500", "out=cut", status=2)


def test_a_changed_default_does_not_strand_a_run(command):
    command("train", "+experiment=parity", "runs=1", "epochs=2", "rule.learning_rate=0.001", "rule.tau=5", "out=run")
    assert "Resuming" in command("train", "+experiment=parity", "epochs=4", "resume=true", "out=run")
    assert "learning_rate: 0.001\n" in Path("run/config.yaml").read_text()


@pytest.mark.parametrize("size_limit", [1000, 400_000])
def test_a_write_that_fails_loses_nothing(command, tmp_path, size_limit):
    """A limit on the size of files stands for a full disk: before the first checkpoint, and at a later one."""
    command("train", *JOB, "epochs=300", "out=whole")
    output = folders.finished(
        *folders.TRAIN, *JOB, "epochs=300", f"out={tmp_path}/cut", status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit)),
    )  # fmt: skip
    assert "checkpoint.pt cannot be written: File too large" in output and "Traceback" not in output
    command("train", *JOB, "epochs=300", "out=cut")
    folders.assert_same_run("cut", "whole")


def test_a_checkpoint_that_does_not_fit_is_named_and_left_alone(command):
    command("train", *JOB, "epochs=5", "out=run")
    path = Path("run/checkpoint.pt")
    sound = path.read_bytes()

    def refusal(*changes):
        before = path.read_bytes()
        message = command("train", *JOB, "epochs=9", "out=run", *changes, status=2)
        assert path.read_bytes() == before
        return message

    assert "rule.tau=5 (it has 4.0)" in refusal("rule.tau=5")
    assert "fewer than the 5" in refusal("epochs=4")
    torch.save(torch.load(path, weights_only=True) | {"format_version": 99}, path)
    assert "format version 99, newer" in refusal()
    middle = len(sound) // 2
    for damaged in (b"", sound[:middle], sound[:middle] + b"flipped" + sound[middle + 7 :]):
        path.write_bytes(damaged)
        assert "checkpoint.pt is damaged" in refusal()
    torch.save({"format_version": 1, "code": Path()}, path)
    assert "UnpicklingError" in refusal()


def test_a_run_finds_its_data_from_another_directory_and_after_a_move(command, monkeypatch):
    Path("data").mkdir()
    files = samples.write_signal(Path("data"), *samples.heading())
    job = [f"task.{name}={path}" for name, path in files.items()]
    command("train", "+experiment=regress", *job, "optimizer.schedule=constant", "runs=1", "epochs=1", "out=run")
    monkeypatch.chdir("data")
    command("train", "resume=true", "epochs=2", "out=../run")
    Path("signal.csv").rename("moved.csv")
    command("train", "+experiment=regress", "resume=true", "epochs=3", "task.signal=moved.csv", "out=../run")
    assert folders.saved_epoch("../run") == 3
    Path("moved.csv").write_text(Path("moved.csv").read_text().replace(",50.", ",51."))
    assert "differs" in command("train", "resume=true", "epochs=4", "out=../run", status=2)
