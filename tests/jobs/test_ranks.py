import contextlib
import os
import socket
import sys

import psutil
import pytest

from tests import folders, samples

pytestmark = pytest.mark.usefixtures("unrendered_figures")
TORCHRUN = (sys.executable, "-m", "torch.distributed.run")


@pytest.fixture
def loopback(monkeypatch):
    """A free port below those that the system hands out, from a range that no other test worker uses."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    first = 20_000 + 100 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    for port in range(first, first + 100):
        with contextlib.suppress(OSError), socket.socket() as free:
            free.bind(("127.0.0.1", port))
            return "--master-addr=127.0.0.1", f"--master-port={port}"
    pytest.fail("no port is free")


def test_three_ranks_on_two_nodes_equal_one_process(command, loopback, tmp_path):
    data = samples.write_features(tmp_path / "f.csv")
    job = (
        "+experiment=classify",
        f"task.path={data}",
        "runs=2",
        "epochs=20",
        "rule.tau=[20,25]",
        "record=[0,3]",
        "device=cpu",
    )

    def node(rank, processes):
        place = ("--nnodes=2", f"--node-rank={rank}", f"--nproc-per-node={processes}", *loopback)
        return *TORCHRUN, *place, "-m", "spiketorch.train", *job, f"out={tmp_path}/team"

    with folders.started(*node(1, 1)) as second:
        assert "3 ranks" in folders.finished(*node(0, 2))
        assert second.wait(folders.HANG_SECONDS) == 0
    command("train", *job, "out=alone")
    folders.assert_same_run("team", "alone")


def test_two_ranks_share_out_a_decoder_and_its_shuffles(command, loopback, tmp_path):
    data = samples.write_events(tmp_path / "f.csv")
    job = ("+experiment=classify_deep", f"task.path={data}", "runs=3", "epochs=5", "task.shuffles=2", "device=cpu")
    folders.finished(*TORCHRUN, "--nproc-per-node=2", *loopback, "-m", "spiketorch.train", *job, f"out={tmp_path}/team")
    command("train", *job, "out=alone")
    folders.assert_same_run("team", "alone")


def test_a_lost_rank_ends_the_job_which_resumes_with_fewer(command, loopback, tmp_path):
    job = ("runs=5", "scaling=printed", "checkpoint_seconds=0", "resume=true", "device=cpu")
    launch = (*TORCHRUN, "--nproc-per-node=2", *loopback, "-m", "spiketorch.train")
    with folders.started(*launch, *job, "epochs=500000", f"out={tmp_path}/team") as process:
        folders.wait_for(lambda: folders.saved_epoch("team") > 0, process)
        next(rank for rank in psutil.Process(process.pid).children() if rank.environ()["RANK"] == "1").kill()
        process.communicate(timeout=folders.HANG_SECONDS)
    assert process.returncode != 0
    epochs = folders.saved_epoch("team") + 400
    for out in ("team", "alone"):
        command("train", *job, f"epochs={epochs}", f"out={out}")
    folders.assert_same_run("team", "alone")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_runs_each_job_of_a_multirun(command, tmp_path, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.partition('_')[0]}_launcher")
    job = ("runs=2", "epochs=30", "device=cpu")
    folders.finished(
        *folders.TRAIN, "-m", f"hydra/launcher={launcher}", *job, "task.operation=0110,true", f"out={tmp_path}/jobs"
    )
    command("train", *job, "task.operation=true", "out=alone")
    folders.assert_same_run("jobs/1", "alone")
    assert folders.arrays("jobs/0")["labels"].tolist() == [0, 1, 1, 0]


def test_ranks_run_each_job_of_a_multirun(command, loopback, tmp_path):
    job = ("runs=4", "epochs=20", "device=cpu")
    folders.finished(
        *TORCHRUN,
        "--nproc-per-node=3",
        *loopback,
        "-m",
        "spiketorch.train",
        "-m",
        *job,
        "seed=0,1,2",
        f"out={tmp_path}/jobs",
    )
    command("train", *job, "seed=2", "out=alone")
    folders.assert_same_run("jobs/2", "alone")


@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_joblibs_workers_save_and_end_with_their_parent(command, tmp_path, end):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    job = ("runs=2", "scaling=printed", "threads=1", "device=cpu", "resume=true")
    sweep = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "seed=0,1,2,3", "epochs=900000")
    with folders.started(*folders.TRAIN, *sweep, *job, f"out={tmp_path}/jobs") as process:
        folders.wait_for(lambda: len(list(tmp_path.glob("jobs/*/tensorboard/*"))) == 2, process)
        getattr(process, end)()
        process.communicate(timeout=folders.HANG_SECONDS)  # which waits for all that share the pipe
    assert [folders.saved_epoch(f"jobs/{seed}") > 0 for seed in range(4)] == [True, True, False, False]
    assert "Resuming" in command("train", *job, "seed=1", f"epochs={folders.saved_epoch('jobs/1') + 1}", "out=jobs/1")
