import re
import resource

import psutil
import pytest

import spiketorch as st
from spiketorch.learning.method import Method
from spiketorch.model.network import chain_of
from spiketorch.training.learner import choose_learner
from tests import samples

TASK = st.Logic().draw(100)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: st.Logic().draw(10**10), "the trials of runs=10000000000"),
        (lambda: st.Mapping(patterns=10**8).draw(1), "the number of patterns"),
        (lambda: st.Architecture(hidden=(10**6, 10**6)).draw(TASK), "Lower runs or network.hidden"),
        (lambda: st.fit(st.Architecture().draw(TASK), TASK, epochs=10**10), "Lower runs or epochs"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_at_once(call, words):
    with pytest.raises(st.InputError, match="GB of memory") as refusal:
        call()
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("spec", "is_local"),
    [
        (st.Logic(), True),
        (st.Classification(spikes=samples.timed_trials()), True),
        (st.Classification(spikes=samples.timed_trials(), validation_fraction=0.2), False),
        (st.Decoding(spikes=samples.timed_trials(), dt=1), False),
    ],
)
def test_the_estimate_before_drawing_is_for_the_learner_that_trains(spec, is_local):
    task = spec.draw(2)
    chain = chain_of(st.Architecture().draw(task))
    expected = "local" if is_local else "gradient"
    assert choose_learner(chain, Method(), spec.shape()) == choose_learner(chain, Method(), task.shape()) == expected


@pytest.mark.parametrize("setting", ["network.hidden=[20000]", "network.recurrent=1000000"])
def test_a_network_beyond_the_shells_limit_is_refused_before_it_is_drawn(command, setting):
    path = samples.write_step_labels("a.npz", 20, 10)
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 10**9, limits[1]))
    try:
        error = command("train", "+experiment=sequence", f"task.path={path}", "runs=1", setting, status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)
    assert re.search(r"need about .* but (1\.0 GB|0\.\d GB|\d+ MB) are available", error)
