"""Handles the signals that ask a job to stop."""

import contextlib
import functools
import os
import signal
import threading
import time
from collections.abc import Iterator

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yield a list. Within the block, Ctrl-C and SIGTERM only add their number to it."""
    received: list[int] = []
    previous = {number: signal.signal(number, lambda n, _: received.append(n)) for number in STOP_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@functools.cache
def stop_with(parent: int) -> None:
    """From now on, the end of this process's parent counts as SIGTERM."""
    import psutil

    def watch() -> None:
        while os.getppid() == parent and psutil.pid_exists(parent):  # on Windows the first never changes
            time.sleep(0.1)
        signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
