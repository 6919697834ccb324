"""The outcomes of full-size trainings on target trains that take too long for the tests."""

from argparse import Namespace
from collections.abc import Iterator

from benchmarks.commands import command
from benchmarks.measures import Row
from tests.paper.separate_implementation import NEVER_SETTLING, gaps, last_epochs


def outcomes(options: Namespace) -> Iterator[Row]:
    for case, expected in NEVER_SETTLING.items():
        for measure, (ours, theirs, allowed) in gaps(case, expected).items():
            measured = f"{ours:.3f}, a separate implementation {theirs:.3f}"
            yield Row(f"{' '.join(case)}, gap in {measure}", measured, abs(ours - theirs), "", at_most=allowed)
    errors = last_epochs("hidden20", "xor", "printed", outputs=5)
    yield Row("hidden20 xor printed, five outputs", "LE", errors["le"].mean(), "", at_most=0.01)
    for rule, load in (("inst", 0.025), ("filt", 0.14)):
        usage = command(options, "train", "+experiment=capacity", f"rule={rule}", "runs=10", "task.patterns=[5,28]")
        yield Row(
            f"capacity, {rule}", "patterns per synapse", usage.summary["capacity"], "", at_most=load, at_least=load
        )
