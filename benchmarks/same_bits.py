"""Check that two checkouts give the same bytes on this machine:  python -m benchmarks.same_bits OTHER_CHECKOUT

Processors round differently, so the archives in `tests/store/` can only be compared within a tolerance. This script
runs `seeded_results.py` once with each checkout's package, and lists each result whose bytes differ.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests import samples

_ROOT = Path(__file__).parents[1]
_SCRIPT = Path(__file__).with_name("seeded_results.py")


def _write_data(folder: Path) -> None:
    samples.write_events(folder / "events.csv")
    samples.write_features(folder / "features.csv")
    samples.write_signal(folder, *samples.heading())
    x, y = samples.sequences()
    lengths = 10 + np.arange(len(x)) % 11
    np.savez(folder / "steps.npz", x=x, y=y)
    np.savez(folder / "trials.npz", x=x, y=y[:, 9].clip(0), lengths=lengths)
    np.savez(folder / "values.npz", x=x + 0.1, y=x.cumsum(1)[..., :2] / 3)


def results_of(checkout: Path) -> dict[str, np.ndarray]:
    """Run the seeded cases with the package of one checkout, and return their results by name."""
    with tempfile.TemporaryDirectory() as folder:
        _write_data(Path(folder))
        shutil.copy(_SCRIPT, folder)
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        command = [sys.executable, _SCRIPT.name, str(checkout), "found.npz"]
        subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
        with np.load(Path(folder, "found.npz")) as file:
            return dict(file)


def differences(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> list[str]:
    """Describe each of their results that we lack, or that has another type, shape or content here."""
    lines = []
    for name, expected in theirs.items():
        found = ours.get(name)
        if found is None:
            lines.append(f"{name} is missing")
        elif (found.dtype, found.shape, found.tobytes()) != (expected.dtype, expected.shape, expected.tobytes()):
            lines.append(f"{name} differs")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the other checkout, such as that of the last release")
    other = parser.parse_args().checkout.resolve()
    if not (other / "spiketorch").is_dir():
        parser.error(f"{other} is no checkout of spiketorch")
    theirs = results_of(other)
    lines = differences(results_of(_ROOT), theirs)
    if lines:
        raise SystemExit("\n".join([*lines, f"{len(lines)} of {len(theirs)} results differ."]))
    print(f"All {len(theirs)} results have the same bytes.")


if __name__ == "__main__":
    main()
