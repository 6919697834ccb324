"""How the CPU kernels are compiled, cached and spread over threads."""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

# Helpers are only ever called from compiled code; leaving out their wrappers shortens the compile.
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a threaded kernel on first use, with a cache on disk if any folder can hold one."""
    try:
        return numba.njit(parallel=True, error_model="numpy", cache=True)(function)
    except RuntimeError:
        return numba.njit(parallel=True, error_model="numpy")(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            print("Compiling the CPU kernels (once; it takes some seconds) ...", file=sys.stderr, flush=True)
            self.said = True

    def on_end(self, _: Any) -> None:
        pass


def announcing() -> Any:
    """A context in which a compile, but not a load from the cache, is announced."""
    return event.install_listener("numba:run_pass", _Announcer())


@helper
def flagged_runs(changed: np.ndarray) -> np.ndarray:
    """The runs with a flag in `changed[:, run]`. Threads divide these, not all runs, to stay balanced."""
    runs, count = np.empty(changed.shape[1], np.int64), 0
    for run in range(changed.shape[1]):
        flag = False
        for layer in range(changed.shape[0]):
            flag |= changed[layer, run]
        runs[count] = run
        count += flag
    return runs[:count]


@helper
def portion(count: int, worker: int, workers: int) -> tuple[Any, Any]:
    return count * np.int64(worker) // workers, count * (np.int64(worker) + 1) // workers
