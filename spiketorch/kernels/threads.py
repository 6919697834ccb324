"""How many threads the kernels may use."""

import os

import torch

_forked = False


def thread_count() -> int:
    return 1 if _forked else torch.get_num_threads()


def used_threads(backend: str) -> int:
    """Return the threads that a backend's kernels get. A launcher may have set a lower limit for numba."""
    if backend != "numba":
        return thread_count()
    import numba  # slow to load

    return int(min(thread_count(), numba.config.NUMBA_NUM_THREADS))


def _after_fork() -> None:
    """Use one thread in a forked child.

    GNU OpenMP's threads do not survive a fork: torch would hang, and numba abort.
    """
    global _forked
    _forked = True
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
