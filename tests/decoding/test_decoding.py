"""Whether a decoder's result can be trusted."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

import spiketorch as st
from spiketorch.decoding.baselines import logistic_logits
from tests import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


def poisson(means, labels, seed=0, dt=100):
    """`means` are `[trials, bins, neurons]`."""
    return st.Spikes.from_tensor(torch.from_numpy(np.random.default_rng(seed).poisson(means)), dt=dt, labels=labels)


def summary(spikes, runs=5, hidden=(), **settings):
    return st.decode(st.Decoding(spikes=spikes, **settings).draw(runs), hidden=hidden).summary


@pytest.mark.parametrize("hidden", [(), (64,)])
@pytest.mark.parametrize("write", [samples.write_events, samples.write_features])
@pytest.mark.usefixtures("unrendered_figures")
def test_decode_gives_what_the_command_gives(command, write, hidden):
    path, name = write(Path("f.csv")), "classify_deep" if hidden else "classify"
    command("train", f"+experiment={name}", f"task.path={path}", "runs=2", "device=cpu", "out=run")
    result = st.decode(st.Decoding(path=path).draw(2), hidden=hidden, device="cpu")
    torch.testing.assert_close(result.network.weights, st.load_run("run").network.weights, rtol=0, atol=0)
    assert result.summary.items() <= folders.summary("run").items() and result.summary["test_accuracy"] > 0.9


def test_early_is_told_from_late_in_a_trial_of_seconds():
    means = np.ones((60, 20, 4))
    means[:30, :10] = means[30:, 10:] = 1.8
    found = summary(poisson(means, np.arange(60) // 30))
    assert min(found["test_accuracy"], found["logistic_accuracy"]) > 0.95 and found["baseline_accuracy"] < 0.7


def test_only_a_hidden_layer_learns_an_order_at_a_random_onset():
    labels, onsets = np.arange(200) % 2, np.random.default_rng(0).uniform(10, 400, (200, 1))
    spikes = st.Spikes.from_trains((onsets + np.where(labels[:, None], [0, 10], [10, 0]))[..., None] % 410, labels)
    deep = summary(spikes, 2, (64,))
    assert deep["test_accuracy"] > 0.93 and deep["logistic_accuracy"] < 0.75
    shuffled = dataclasses.replace(spikes, labels=tuple(np.random.default_rng(0).permutation(spikes.labels)))
    assert not summary(shuffled, 4, (64,))["above_chance"]


def test_the_p_value_is_uniform_without_a_signal():
    def p_value(seed):
        task = st.Decoding(spikes=poisson(np.ones((20, 4, 2)), np.arange(20) % 2, seed), shuffles=9, logistic=False)
        return st.decode(task.draw(2, seed), epochs=10).summary["p_value"]

    counts = np.bincount([round(10 * p_value(seed)) - 1 for seed in range(100)], minlength=10)
    assert scipy.stats.chisquare(counts).pvalue > 0.01


def test_shuffles_give_a_p_value_and_leave_the_real_runs_alone(command):
    job = ("train", "+experiment=classify", f"task.path={samples.write_events(Path('f.csv'))}", "runs=3", "epochs=30")
    command(*job, "out=plain")
    assert "p = 0.05" in command(*job, "task.shuffles=19", "out=tested")
    plain, tested = folders.arrays("plain"), folders.arrays("tested")
    assert np.array_equal(plain["weights_0"], tested["weights_0"]) and abs(tested["null_accuracy"].mean() - 1 / 3) < 0.1
    assert folders.summary("tested")["above_chance"] and Path("tested/figures/null_distribution.png").exists()


def test_drift_passes_for_a_code_unless_blocks_are_held_out():
    blocks = np.arange(240) // 10
    drifting = poisson(np.random.default_rng(1).uniform(1, 9, (24, 1, 100))[blocks].repeat(2, 1), blocks % 2)
    assert summary(drifting)["test_accuracy"] > 0.9
    task = st.Decoding(spikes=dataclasses.replace(drifting, groups=tuple(map(str, blocks)))).draw(10)
    assert (task.held_out.view(10, 24, 10).float().std(2) == 0).all()
    assert st.decode(task).summary["test_accuracy"] < 0.7


def test_a_result_at_chance_says_so_though_one_class_is_common(command):
    spikes = poisson(np.ones((100, 4, 2)), ["rare"] * 20 + ["common"] * 80)
    rows = (
        f"{i},{spikes.labels[i]},{n},{t}" for i, n, t in zip(spikes.trial, spikes.neuron, spikes.times, strict=True)
    )
    Path("f.csv").write_text("\n".join(["trial,label,neuron,time_ms", *rows]))
    options = "task.path=f.csv", "task.balance_classes=false", "runs=9", "out=run"
    assert "no better than chance" in command("train", "+experiment=classify", *options)
    assert folders.summary("run")["test_accuracy"] > 0.7 > 0.6 > folders.summary("run")["balanced_accuracy"]


@pytest.mark.parametrize("hidden", [(), (16,)])
@pytest.mark.parametrize("write", [samples.write_events, samples.write_features])
def test_the_trials_of_a_test_file_have_no_part_in_training(tmp_path, write, hidden):
    tests = [write(tmp_path / f"{seed}.csv", per_class=2, seed=seed) for seed in (1, 2)]
    tasks = [st.Decoding(path=write(tmp_path / "f.csv"), test_path=each).draw(2) for each in tests]
    first, second = (st.decode(task, hidden=hidden, epochs=3) for task in tasks)
    torch.testing.assert_close(first.network.weights, second.network.weights, rtol=0, atol=0)
    assert (
        tasks[0].held_out.sum(1).tolist() == [6, 6] and (first.curves["test_loss"] != second.curves["test_loss"]).all()
    )


@pytest.mark.parametrize("features", [5, 90])
def test_the_logistic_regression_is_scikit_learns(features):
    models = pytest.importorskip("sklearn.linear_model")
    labels, test = np.arange(80) % 3, np.arange(80) >= 60
    values = np.random.default_rng(0).normal(size=(80, features)) + np.eye(3, features)[labels]
    scores = (values - values[~test].mean(0)) / values[~test].std(0)
    theirs = models.LogisticRegression(C=0.1, tol=1e-8).fit(scores[~test], labels[~test]).predict_proba(scores[test])
    np.testing.assert_allclose(
        logistic_logits(values, labels, ~test, test, [0.1], np.ones(len(labels)))[0].softmax(1), theirs, atol=0.01
    )
