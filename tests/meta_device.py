"""Training on the meta device. Its tensors hold no values, so reading one on the host raises an error."""

import contextlib
import weakref
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from spiketorch.kernels.selection import Engine

META = torch.device("meta")


def meta_engine(backend, dtype="float32"):
    return Engine(backend, META, getattr(torch, dtype))


def _tensors(values):
    return [each for each in tree_leaves(values) if isinstance(each, torch.Tensor)]


class Watch(TorchDispatchMode):
    """Collects what a GPU would launch, the operations that mix devices, and the peak of the live tensors' bytes.

    It records Triton's launches, and does not run them. Setting up may wait for the device, to check its arguments.
    So with `may_wait`, each such check passes.
    """

    def __init__(self, may_wait=False):
        super().__init__()
        self.may_wait = may_wait
        self.launches = []
        self.mixed = []
        self.uploaded = 0  # bytes
        self.peak = 0
        self._live = {}
        self._live_bytes = 0
        self._patches = contextlib.ExitStack()

    def __enter__(self):
        with contextlib.suppress(ImportError):
            from spiketorch.kernels.triton.jit import Launches

            self._patches.enter_context(mock.patch.object(Launches, "__call__", lambda each: self._launch(each)))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def _launch(self, launches):
        for kernel, _, arguments in launches.launches:
            self.launches.append(kernel.__name__)
            self.mixed += [kernel.__name__ for each in _tensors(arguments) if not each.is_meta]

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if self.may_wait and operation is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            return True
        result = operation(*args, **(kwargs or {}))
        given = _tensors((args, kwargs))
        on_device = [each for each in given + _tensors(result) if each.is_meta]
        on_host = [each for each in given if not each.is_meta and each.ndim]
        if not on_device:
            return result
        if operation in (torch.ops.aten.copy_.default, torch.ops.aten._to_copy.default):
            self.uploaded += sum(each.nbytes for each in on_host)
        elif on_host:
            self.mixed.append(str(operation))
        if not (operation.is_view or "empty" in str(operation) or "_unsafe_view" in str(operation)):
            self.launches.append(str(operation))
        for tensor in on_device:
            self._count(tensor.untyped_storage())
        return result

    def _count(self, storage):
        if id(storage) not in self._live:
            self._live[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._release, id(storage))
            self._live_bytes += storage.nbytes()
            self.peak = max(self.peak, self._live_bytes)

    def _release(self, key):
        self._live_bytes -= self._live.pop(key)


def run_epochs(trainer, epochs=1):
    """Do what `Trainer.advance` does before it reads the results."""
    errors, _ = trainer._run_epochs(trainer._sampler.counts(trainer.epoch, epochs))
    assert errors.is_meta
    assert len(errors) == epochs
