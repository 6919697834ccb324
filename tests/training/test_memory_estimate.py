import pytest

import spiketorch as st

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
