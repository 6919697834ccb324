import pytest

from tests import folders

pytestmark = pytest.mark.usefixtures("unrendered_figures")
JOB = ("train", "+experiment=yinyang", "runs=2", "epochs=3", "task.points=600", "task.test_points=60", "out=run")


@pytest.mark.parametrize(
    ("settings", "trouble", "advice"),
    [
        (["optimizer.learning_rate=30"], "diverged", "Lower optimizer.learning_rate"),
        (["network.initial_mean=[-3,0]"], "silent", "Raise network.initial_mean"),
    ],
)
def test_a_run_that_went_wrong_is_reported_with_its_setting(command, settings, trouble, advice):
    printed = command(*JOB, *settings)
    assert "Warning: 2 of 2 runs" in printed and advice in printed
    assert folders.summary("run")[f"{trouble}_runs"] == [0, 1]


def test_a_sound_run_gets_no_warning(command):
    assert "Warning" not in command(*JOB)
