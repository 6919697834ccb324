"""Table 1 of Grüning & Sporea 2012, and ours beside it."""

from typing import Any

import numpy as np

from spiketorch.report.tables import as_markdown
from spiketorch.statistics import LAST_EPOCHS, Arrays, Estimate, estimate_columns

NETWORKS = ("hidden20", "direct20", "hidden12", "direct12")
OPERATIONS = ("and", "j0", "true", "xor")

# STE and LE for epochs 900-999, then for epochs 1900-1999.
_COLUMNS = ("ste_mid", "le_mid", "ste", "le")
PUBLISHED = {
    ("hidden20", "and"): (3.37, 0.170, 2.35, 0.076),
    ("hidden20", "j0"): (3.84, 0.230, 2.83, 0.149),
    ("hidden20", "true"): (3.32, 0.161, 2.55, 0.078),
    ("hidden20", "xor"): (3.55, 0.200, 3.08, 0.157),
    ("direct20", "and"): (1.98, 0.104, 0.41, 0.022),
    ("direct20", "j0"): (1.29, 0.047, 0.37, 0.007),
    ("direct20", "true"): (0.570, 0.010, 0.084, 0.0),
    ("direct20", "xor"): (6.39, 2.012, 5.70, 1.994),
    ("hidden12", "and"): (6.26, 0.75, 5.52, 0.469),
    ("hidden12", "j0"): (6.03, 0.612, 5.60, 0.390),
    ("hidden12", "true"): (6.34, 0.641, 5.29, 0.371),
    ("hidden12", "xor"): (6.56, 0.761, 5.978, 0.518),
    ("direct12", "and"): (6.69, 0.843, 5.90, 0.648),
    ("direct12", "j0"): (4.70, 0.377, 3.83, 0.261),
    ("direct12", "true"): (5.35, 0.453, 3.78, 0.179),
    ("direct12", "xor"): (9.16, 1.978, 8.88, 1.968),
}


def windows(epochs: int) -> tuple[slice, slice]:
    """Return the last epochs before the middle and before the end: 900-999 and 1900-1999 of 2000."""
    middle = max(1, epochs // 2)
    return slice(max(0, middle - LAST_EPOCHS), middle), slice(max(0, epochs - LAST_EPOCHS), epochs)


def _spans(arrays: Arrays) -> list[str]:
    return [f"{window.start}-{window.stop - 1}" for window in windows(len(arrays["ste_hidden20_xor"]))]


def _ours(arrays: Arrays, network: str, operation: str) -> dict[str, Estimate]:
    ste, le = (arrays[f"{measure}_{network}_{operation}"] for measure in ("ste", "le"))
    means = (curve[window].mean(0) for window in windows(len(ste)) for curve in (ste, le))
    return dict(zip(_COLUMNS, map(Estimate.of, means), strict=True))


def records(arrays: Arrays) -> list[dict[str, Any]]:
    spans = dict(zip(("epochs_mid", "epochs_end"), _spans(arrays), strict=True))
    return [
        {"network": network, "operation": operation}
        | estimate_columns(_ours(arrays, network, operation))
        | {f"paper_{name}": value for name, value in zip(_COLUMNS, paper, strict=True)}
        | spans
        for (network, operation), paper in PUBLISHED.items()
    ]


def markdown(arrays: Arrays) -> str:
    headers = [f"{measure} {span}" for span in _spans(arrays) for measure in ("STE", "LE")]
    rows = []
    for (network, operation), paper in PUBLISHED.items():
        pairs = zip(_ours(arrays, network, operation).values(), paper, strict=True)
        cells = [f"{ours} ({np.format_float_positional(theirs, trim='-')})" for ours, theirs in pairs]
        rows.append({"Network": network, "Operation": operation} | dict(zip(headers, cells, strict=True)))
    return as_markdown(rows)
