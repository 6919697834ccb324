"""The version that each file of a run folder carries, and how older files are brought up to it when read."""

from typing import Any

import numpy as np

from spiketorch.checks import require

FORMAT_VERSION = 2


def require_version(version: Any, what: object) -> None:
    require(isinstance(version, int) and version >= 1, f"{what} has no valid format_version")
    require(
        version <= FORMAT_VERSION,
        f"{what} has format version {version}, newer than this spiketorch reads ({FORMAT_VERSION}). Upgrade spiketorch",
    )


def upgraded_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 1 did not list its measures and figures."""
    if arrays["format_version"] > 1:
        return arrays
    trained, run = len(arrays.get("ste", ())) > 0, arrays["kind"] == "run"
    figures = {
        "spikes": run,
        "confusion": "confusion" in arrays,
        "jitter": "probe_le" in arrays,
        "learning_curves": run and trained,
        "sweep": trained and "sweep_names" in arrays,
        "recorded": run and trained,
        "series": trained and not run,
        "capacity": "load" in arrays,
    }
    measures = [name for name in ("matched", "train_accuracy", "test_accuracy") if name in arrays]
    return arrays | {"measures": np.array(measures), "figures": np.array([name for name in figures if figures[name]])}
