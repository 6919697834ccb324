"""Checks that the training, validation and test trials come from different files."""

from spiketorch.checks import note, require
from spiketorch.io.opening import resolve_paths
from spiketorch.io.options import Paths


def require_distinct_files(path: Paths, test_path: Paths, validation_path: Paths) -> None:
    """Point out a test on the training file, and refuse to choose the best epoch on the test file."""

    def same(first: Paths, second: Paths) -> bool:
        if not (first and second):
            return False
        return any(one.samefile(other) for one in resolve_paths(first) for other in resolve_paths(second))

    if same(path, test_path):
        note("task.test_path is the training file, so the test accuracy is no test")
    for name, other in (("test_path", test_path), ("path", path)):
        require(
            not same(validation_path, other),
            f"task.validation_path is the same file as task.{name}, but each run's best epoch must be chosen on trials "
            "of its own. Use task.validation_fraction",
        )
