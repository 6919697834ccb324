import numpy as np
import pytest

from spiketorch.paper import claims
from spiketorch.paper.published import PUBLISHED


def check_claims(table):
    """For curves that scatter a little around `table`."""
    random, arrays = np.random.default_rng(0), {}
    for (network, operation), (*_, ste, le) in table.items():
        arrays[f"ste_{network}_{operation}"] = ste + random.normal(0, 0.1, (200, 100))
        arrays[f"le_{network}_{operation}"] = random.binomial(4, le / 4, (200, 100))
    return {each.claim: each.verdict for each in claims.check_claims(arrays)}


@pytest.mark.parametrize(
    ("claim", "condition", "errors"),
    [
        ("With a hidden layer, over 80% of runs learn XOR", ("hidden20", "xor"), (3, 0.5)),
        ("Without one, LE on XOR stays near 2", ("direct20", "xor"), (5, 1)),
        ("direct20 is best on the other operations", ("direct20", "j0"), (3, 0)),
        ("Larger layers do better", ("hidden12", "true"), (1, 0)),
        ("hidden20 beats direct12 throughout", ("direct12", "and"), (1, 0)),
    ],
)
def test_a_claim_holds_on_the_papers_table_and_fails_on_a_changed_one(claim, condition, errors):
    assert check_claims(PUBLISHED)[claim] == "holds"
    assert check_claims(PUBLISHED | {condition: errors})[claim] == "fails"


def test_a_margin_within_two_standard_errors_is_undecided():
    values = np.tile([-1.0, 1], 50)  # with a standard error of 0.1
    found = [
        claims.check_claim("", [claims.Inequality("", values + shift)]).verdict for shift in (-0.3, -0.1, 0.1, 0.3)
    ]
    assert found == ["fails", "undecided", "undecided", "holds"]


def test_refinding_takes_two_lasting_solutions():
    le = np.zeros((100, 4), int)
    le[50, 1] = le[90, 2] = le[::10, 3] = 1
    assert claims.refinds(le).tolist() == [False, True, False, False]
