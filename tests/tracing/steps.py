"""Compares a step `output, v = equations(v, drive)` in a layer with the same equations in a plain loop."""

import torch

from spiketorch.nn import Neurons
from tests.own_neurons import of_equations


def traced_layer(equations, size=5, backend="torch", device="cpu", **fields):
    """The layer is made for numba first, since the torch backend would also take a step that cannot be traced."""
    layer = Neurons(size, of_equations(equations, **fields), backend="numba").double()
    layer.backend = backend
    return layer.to(device)


def in_a_loop(equations, drive, **fields):
    v = torch.zeros_like(drive[:, 0])
    outputs = []
    for now in drive.unbind(1):
        output, v = equations(v.clone(), now.clone(), **fields)
        outputs.append(output + torch.zeros_like(now))
    return torch.stack(outputs, 1)


def assert_as_in_torch(layer, equations, steps=12):
    """Returns the gradient of the drive."""
    generator = torch.Generator().manual_seed(0)
    drive, weights = torch.randn(2, 3, steps, layer.outputs, dtype=torch.float64, generator=generator)
    drive.requires_grad_()
    fields = {name: each.cpu() for name, each in layer.fields.items()}
    results = []
    for outputs in (layer(drive.to(layer._precision.device)).cpu(), in_a_loop(equations, drive, **fields)):
        loss = (outputs * weights).sum() + 0 * drive.sum()
        results.append((outputs, torch.autograd.grad(loss, [drive, *layer.parameters()], materialize_grads=True)))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-9, equal_nan=True)
    return results[0][1][0]
