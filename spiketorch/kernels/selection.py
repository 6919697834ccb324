"""Turns the settings `backend`, `device` and `dtype` into an `Engine` that is known to work."""

import importlib
import os
import sys
from dataclasses import dataclass
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any, Literal

import torch

from spiketorch.checks import InputError, checked, note, require
from spiketorch.kernels import threads  # noqa: F401  (it watches for a fork, whichever backend runs)
from spiketorch.kernels.bptt import protocol as bptt_protocol
from spiketorch.kernels.gpu_advice import missing_gpu, why_gpu_fails
from spiketorch.kernels.local import protocol as local_protocol
from spiketorch.kernels.online import protocol as online_protocol
from spiketorch.kernels.precision import in_full_precision
from spiketorch.kernels.self_test import self_test
from spiketorch.kernels.tensor_checks import with_checks

BackendName = Literal["auto", "torch", "numba", "triton"]
DtypeName = Literal["float32", "float64"]


@dataclass(frozen=True)
class Engine:
    """A backend, with the device and the floating-point type that it computes in. Its kernels load on first use."""

    backend: str
    device: torch.device
    dtype: torch.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.backend, self.device, self.dtype)  # the kernels cannot be pickled

    @cached_property
    def local(self) -> local_protocol.Backend:
        return self._load("local", local_protocol.Backend)

    @cached_property
    def bptt(self) -> bptt_protocol.Backend:
        return self._load("bptt", bptt_protocol.Backend)

    @cached_property
    def online(self) -> online_protocol.Backend:
        return importlib.import_module(f"spiketorch.kernels.online.{self.backend}")

    def _load(self, folder: str, protocol: type) -> Any:
        backend = with_checks(importlib.import_module(f"spiketorch.kernels.{folder}.{self.backend}"), protocol)
        if self.backend == "numba":  # it takes no matrix product from torch
            return backend
        return SimpleNamespace(**{name: in_full_precision(each, self.device) for name, each in vars(backend).items()})


def select_engine(backend: str = "auto", device: str = "auto", dtype: str | torch.dtype = "float32") -> Engine:
    """Choose the backend and the device. If `auto` has to pass over Triton, it says so."""
    checked("backend", backend, BackendName)
    precision = getattr(torch, checked("dtype", str(dtype).removeprefix("torch."), DtypeName))
    place = select_device(device, backend)
    if backend == "numba" or (backend == "auto" and place.type == "cpu"):
        return Engine("numba", place, precision)
    if backend != "torch":
        try:
            _require_triton(place, precision)
            return Engine("triton", place, precision)
        except Exception as error:  # a compiler or a driver can fail in any way
            cause = (str(error).strip() or type(error).__name__).splitlines()[-1]
            if backend == "triton":
                raise InputError(f"backend=triton cannot be used: {cause}. Try backend=torch") from error
            print(f"Triton cannot be used: {cause}. Using backend=torch instead.", file=sys.stderr)
    return Engine("torch", place, precision)


def select_device(device: str, backend: str, rank: int | None = None) -> torch.device:
    """Choose the device, and check that it works. Unless `device` has a number, the local `rank` picks the GPU."""
    kind, colon, index = str(device).partition(":")
    require(
        (kind in ("auto", "cpu", "cuda") and not colon) or (kind == "cuda" and index.isdecimal()),
        f"device={device} must be auto, cpu, cuda or cuda:N",
    )
    if kind == "cpu" or (kind == "auto" and backend == "numba"):
        return torch.device("cpu")
    require(backend != "numba", f"backend=numba runs on the CPU only, not on device={device}")
    if (missing := missing_gpu()) is not None:
        require(kind == "auto", f"device={device}, but {missing.reason}")
        if missing.has_driver:
            note(f"Using the CPU, since {missing.reason}")
        return torch.device("cpu")
    count = torch.cuda.device_count()
    gpu = torch.device("cuda", 0)
    require(not index or int(index) < count, f"device={device}, but there are only {count} GPUs")
    try:
        gpu = torch.device(
            "cuda", int(index) if index else torch.cuda.current_device() if rank is None else rank % count
        )
        torch.ones(2, device=gpu).mul(2).sum().item()  # torch calls a GPU available even if it has no code for it
    except (RuntimeError, AssertionError) as error:
        require(kind == "auto", f"device={device} cannot be used: {why_gpu_fails(gpu, error)}, or use device=cpu")
        note(f"Using the CPU, since {why_gpu_fails(gpu, error)}")
        return torch.device("cpu")
    return gpu


def _require_triton(device: torch.device, dtype: torch.dtype) -> None:
    """Raise an error unless Triton's kernels compile, and give the results of torch on a small case."""
    if device.type == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        raise RuntimeError("it needs a CUDA GPU, or TRITON_INTERPRET=1 on a CPU")
    _compare_triton_with_torch(device, dtype)


@cache  # only a success is remembered
def _compare_triton_with_torch(device: torch.device, dtype: torch.dtype) -> None:
    engines = Engine("torch", device, dtype), Engine("triton", device, dtype)
    expected, found = (self_test(each.local, each.bptt, device, dtype) for each in engines)
    for name, value in found.items():
        wanted = expected[name].double()
        if not (value.double() - wanted).abs().max() <= 1e-4 * wanted.abs().max():
            raise RuntimeError(f"its {name} differ from those of the torch backend on {device}")
