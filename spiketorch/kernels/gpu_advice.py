"""Explains why torch cannot use a GPU, and names what mends it."""

import contextlib
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

DRIVER_FILE = Path("/proc/driver/nvidia/version")  # a container sees the host's
_OLDEST_DRIVER = {"12": 525, "13": 580}  # for each major version of CUDA


class MissingGpu(NamedTuple):
    reason: str
    has_driver: bool  # if not, the machine probably has no GPU


def missing_gpu() -> MissingGpu | None:
    """Return None if torch finds a CUDA GPU."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return None
    driver = _driver()
    cuda = torch.version.cuda or ""
    complaints = [str(each.message) for each in caught]
    needed = _OLDEST_DRIVER.get(cuda.partition(".")[0])
    too_old = any("too old" in each for each in complaints) or (driver and needed and driver < needed)
    mend = f"The CUDA {cuda} build of torch needs the NVIDIA driver {needed} or later. Update the driver"
    if needed and needed > _OLDEST_DRIVER["12"]:
        mend += f", or {_install('12.6')}"
    if needed and too_old:
        return MissingGpu(f"the NVIDIA driver{f' {driver}' if driver else ''} is too old. {mend}", True)
    cause = f" ({complaints[0].splitlines()[0]})" if complaints else ""
    hint = f". If there is a GPU: {mend}" if needed and not driver else ""
    return MissingGpu(f"torch finds no CUDA GPU{cause}. Use device=cpu{hint}", bool(complaints))


def _driver() -> int | None:
    """Return the major version of the NVIDIA driver, if it can be found."""
    with contextlib.suppress(OSError):
        if found := re.search(r"\s(\d{3,})\.\d+", DRIVER_FILE.read_text(errors="replace")):
            return int(found[1])
    return None


def _install(cuda: str) -> str:
    return (
        f"install a CUDA {cuda} build, with pip install --force-reinstall torch --index-url "
        f"https://download.pytorch.org/whl/cu{cuda.replace('.', '')} or docker build --build-arg CUDA={cuda}"
    )


def why_gpu_fails(gpu: torch.device, error: Exception) -> str:
    """Explain the error of a GPU that torch has found."""
    cause = (str(error).strip() or type(error).__name__).splitlines()[0]
    try:
        name = torch.cuda.get_device_name(gpu)
        major, minor = torch.cuda.get_device_capability(gpu)
    except (RuntimeError, AssertionError):
        return f"torch cannot reach the GPU ({cause}). Check its driver"
    failure = f"torch {torch.__version__} cannot run on the {name}, sm_{major}{minor} ({cause})"
    if "kernel image" not in cause and "not compatible" not in cause:
        return f"{failure}. Free the card or check its driver"
    return f"{failure}. To use it, {_install('12.6' if (major, minor) < (7, 5) else '13.0')}"
