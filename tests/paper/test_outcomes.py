"""Full-size trainings reach the errors of a separate implementation of the model."""

import pytest

from tests.paper.separate_implementation import SETTLING, gaps, last_epochs


@pytest.mark.parametrize("case", SETTLING, ids="-".join)
def test_errors_agree_within_sampling_error(case):
    for ours, theirs, allowed in gaps(case, SETTLING[case]).values():
        assert ours == pytest.approx(theirs, abs=allowed)


def test_a_hidden_layer_solves_xor_in_97_percent_of_runs():
    assert (last_epochs("hidden20", "xor", "ordered")["le"] == 0).mean() >= 0.97
