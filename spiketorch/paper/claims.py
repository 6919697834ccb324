"""The claims of Grüning & Sporea 2012, each as inequalities between means over runs.

Conditions share their seeds, so a difference is taken run by run. A claim holds if each of its
inequalities does by over two standard errors, fails if one is violated by as much, and is undecided otherwise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spiketorch.paper.published import NETWORKS, OPERATIONS, windows
from spiketorch.statistics import Arrays, Estimate

RATE_FACTORS = (10, 100)  # the "higher learning rates"
_MIN_RUNS = 10  # below this a standard error is too rough for a verdict
_RELIABLE = 0.8  # the paper's share of networks that solve XOR
_EARLY = 100  # epochs
_SETTLED = 20  # epochs in a row with LE 0 that count as a solution


class Inequality(NamedTuple):
    quantity: str
    values: np.ndarray  # [runs]
    bound: float = 0.0
    sign: int = 1  # the mean should lie above the bound, or with -1 below it

    @property
    def score(self) -> float:
        """The number of standard errors by which the inequality holds. It is negative if it is violated."""
        mean, error = Estimate.of(self.values)
        margin = self.sign * (mean - self.bound)
        return margin / error if error > 0 else float(np.sign(margin)) * 1e9

    def __str__(self) -> str:
        return f"{self.quantity}: {Estimate.of(self.values)}, claimed {'<>'[self.sign > 0]} {self.bound:g}"


class Verdict(NamedTuple):
    claim: str
    verdict: str
    evidence: str  # the inequality that holds least well


def check_claim(claim: str, inequalities: list[Inequality]) -> Verdict:
    weakest = min(inequalities, key=lambda each: each.score)
    decided = abs(weakest.score) > 2 and len(weakest.values) >= _MIN_RUNS
    return Verdict(claim, ("holds" if weakest.score > 0 else "fails") if decided else "undecided", str(weakest))


def refinds(le: np.ndarray) -> np.ndarray:
    """Return for each run of `le` `[epochs, runs]` whether it finds a solution, loses it, and finds one again."""
    errors = np.concatenate([np.zeros_like(le[:1]), le]).cumsum(0)
    settled = errors[_SETTLED:] == errors[:-_SETTLED]
    starts = np.diff(settled.astype(np.int8), axis=0, prepend=0) > 0
    return starts.sum(0) > 1


def check_claims(arrays: Arrays) -> list[Verdict]:
    """Check each claim against the curves `ste_CONDITION` and `le_CONDITION`.

    A claim without its curves is left out.
    """
    return [check_claim(claim, inequalities) for claim, inequalities in _claims(arrays)]


def _claims(arrays: Arrays) -> Iterator[tuple[str, list[Inequality]]]:
    def mean(name: str, window: int = 1) -> np.ndarray:
        return arrays[name][windows(len(arrays[name]))[window]].mean(0)

    def solved(condition: str, sign: int) -> Inequality:
        le = arrays[f"le_{condition}"]
        return Inequality("share with LE 0", (le[windows(len(le))[1]] == 0).mean(0), _RELIABLE, sign)

    def near_two(condition: str) -> list[Inequality]:
        name = f"LE of {condition.partition('_')[0]}"
        values = [mean(f"le_{condition}", each) for each in (0, 1)]
        return [Inequality(name, le, 2 - sign / 4, sign) for le in values for sign in (1, -1)]

    def beats(better: str, worse: str, operation: str, window: int = 1) -> Inequality:
        gap = mean(f"ste_{worse}_{operation}", window) - mean(f"ste_{better}_{operation}", window)
        return Inequality(f"STE of {worse} - {better} on {operation}{'' if window else ' at the middle'}", gap)

    def peak(network: str, epochs: int) -> np.ndarray:
        early = arrays[f"ste_{network}_xor"][:epochs]
        return early[early.mean(1).argmax()]

    def breaks(condition: str) -> list[Inequality]:
        gap = mean(f"ste_{condition}") - mean("ste_hidden20_xor")
        return [solved(condition, -1), Inequality("STE above the default's", gap)]

    yield "With a hidden layer, over 80% of runs learn XOR", [solved("hidden20_xor", 1)]
    yield "Without one, LE on XOR stays near 2", near_two("direct20_xor") + near_two("direct12_xor")
    if "le_direct20_xor_long" in arrays:
        yield f"... also at {len(arrays['le_direct20_xor_long']):,} epochs", near_two("direct20_xor_long")
    rivals = [(network, op) for network in NETWORKS for op in OPERATIONS if network != "direct20" and op != "xor"]
    yield "direct20 is best on the other operations", [beats("direct20", *rival) for rival in rivals]
    sizes = [beats(f"{kind}20", f"{kind}12", op) for kind in ("hidden", "direct") for op in OPERATIONS]
    yield "Larger layers do better", sizes
    both = [beats("hidden20", "direct12", op, window) for op in OPERATIONS for window in (0, 1)]
    yield "hidden20 beats direct12 throughout", both
    again = Inequality("share of runs that do", refinds(arrays["le_hidden20_xor"]), 0.1)
    yield "Networks lose and refind solutions", [again]
    top = peak("hidden20", _EARLY)
    rises = [
        Inequality("peak STE", top, 10),
        Inequality("peak above the first STE", top - arrays["ste_hidden20_xor"][0]),
        Inequality("peak above that of direct20", top - peak("direct20", _EARLY)),
    ]
    yield "STE peaks early in three-layer networks", rises
    yield "... in the hundreds, within 20 epochs", [Inequality("peak STE", peak("hidden20", 20), 100)]
    if "le_hidden20_xor_causal" in arrays:
        yield "A_id = 0 works badly", breaks("hidden20_xor_causal")
        for factor in RATE_FACTORS:
            yield f"{factor} times the learning rate is unstable", breaks(f"hidden20_xor_rate{factor}")
