"""How a command starts and ends: on a signal, or with a one-line error."""

import atexit
import contextlib
import functools
import gc
import io
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, cast

from spiketorch.checks import Failure, InputError, InputWarning
from spiketorch.jobs.signals import STOP_SIGNALS, stop_with


def run_command(main: Callable[[], None]) -> None:
    """Run a command's main function, so that a signal or a foreseeable error ends it without a traceback."""
    # Importing torch makes a million objects that all stay alive. Not scanning them saves a third of a second
    # here, and as much at exit. `enable_gc` turns the collector back on.
    gc.disable()
    atexit.register(_let_triton_clean_up)
    # Idle threads spin briefly and then sleep. Spinning for long would starve a second job on the same cores.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a pipe cannot take every character of a label
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in STOP_SIGNALS:
        signal.signal(number, _exit_on_signal)
    with report_errors():
        main()
    gc.freeze()


def enable_gc() -> None:
    """Turn the garbage collector back on. A command calls this once its imports are done."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()


def _let_triton_clean_up() -> None:
    """Its bindings print a long report of leaks, unless the collector frees their objects at exit."""
    if "triton" in sys.modules:
        gc.unfreeze()


def _exit_on_signal(number: int, _: Any) -> NoReturn:
    """Exit at once, which loses nothing because files are replaced atomically. An import could swallow an exception."""
    for worker in multiprocessing.active_children():  # of a launcher: those that train save first
        worker.terminate()
    os.write(2, b"Interrupted.\n")
    os._exit(128 + number)


@contextlib.contextmanager
def multirun_job() -> Iterator[None]:
    """Run one job of a multirun. Its errors are left to Hydra, which goes on with the other jobs.

    A launcher's worker would take the next job after a signal. Here it saves and exits instead, also if its parent
    ends.
    """
    if parent := multiprocessing.parent_process():
        stop_with(parent.pid)
    with _print_notes():
        try:
            yield
        except SystemExit as end:
            if not parent:
                raise
            os._exit(cast(int, end.code))


@contextlib.contextmanager
def _print_notes() -> Iterator[None]:
    """Print each warning once, as a note."""
    say = functools.cache(lambda message: print(f"Note: {message}", file=sys.stderr))
    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = lambda message, *_, **__: say(str(message))
        yield


@contextlib.contextmanager
def report_errors() -> Iterator[None]:
    """Print a warning as a note, and end on a foreseeable error with one line."""
    with _print_notes():
        try:
            yield
        except BrokenPipeError:
            os._exit(128 + 13)
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
        except (InputError, Failure) as error:
            _fail(str(error), 2 if isinstance(error, InputError) else 1)
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and not any(
                x in str(error) for x in ("out of memory", "allocate memory")
            ):
                raise
            _fail("out of memory. Lower runs, the layer sizes or the trial length", 1)


def _fail(message: str, status: int) -> NoReturn:
    print("Error:", " ".join(line.strip() for line in message.splitlines()), file=sys.stderr)
    raise SystemExit(status)
