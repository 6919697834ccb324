"""The STE and the LE that a separate implementation of the model reaches, by network, operation and scaling."""

import numpy as np

import spiketorch as st
from spiketorch.presets import preset

SETTLING = {
    ("hidden20", "xor", "ordered"): (0.09, 0.006),
    ("hidden20", "xor", "low"): (2.10, 0.122),
    ("hidden12", "xor", "ordered"): (0.24, 0.002),
    ("direct20", "xor", "ordered"): (5.10, 2.01),
    ("direct20", "and", "ordered"): (0.06, 0.0),
    ("direct12", "and", "ordered"): (1.60, 0.104),
}
# Here the hidden layer changes in every epoch, so these take longer, and `benchmarks/outcomes.py` runs them.
NEVER_SETTLING = {
    ("hidden20", "xor", "printed"): (2.79, 0.103),
    ("hidden20", "and", "printed"): (2.17, 0.039),
    ("hidden12", "xor", "printed"): (4.72, 0.513),
}


def last_epochs(network, operation, scaling, outputs=1):
    """STE and LE by name, each `[100 epochs, 100 runs]`."""
    sizes = preset("network", network)
    task = st.Logic(operation=operation, bank_size=sizes.pop("bank_size", 6), outputs=outputs).draw(runs=100)
    curves = st.fit(st.Architecture(**sizes).draw(task), task, scaling=st.Scaling(**preset("scaling", scaling))).curves
    return {name: curves[name][-100:] for name in ("ste", "le")}


def gaps(case, expected):
    """For each measure: our mean, theirs, and the gap that sampling error allows."""
    found = {}
    for (name, curve), theirs in zip(last_epochs(*case).items(), expected, strict=True):
        error = curve.mean(0).std() / 10 * np.sqrt(2)  # theirs is a mean of 100 runs too
        found[name] = curve.mean(), theirs, 3 * error + 0.001
    return found
