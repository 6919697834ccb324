"""Traces the backward half of each `torch.autograd.Function` that a step calls.

Torch itself runs `apply`, so the recorder sees the forward half as operations without a gradient. Autograd then gives
each result the Function's context as its `grad_fn`. By that, the result is recognised when it is next used.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import handle_torch_function, has_torch_function_unary

from spiketorch.checks import require
from spiketorch.tracing.graph import Value, with_gradient
from spiketorch.tracing.operations import real
from spiketorch.tracing.tensors import Record, Tensors


def saved_copy(tensor: Tensor) -> Tensor:
    """Copy a tensor that autograd saves. The recorder sees this call, and so knows the copy in the backward half."""
    if has_torch_function_unary(tensor):
        return handle_torch_function(saved_copy, (tensor,), tensor)
    return tensor.detach().clone()


def saving_copies() -> torch.autograd.graph.saved_tensors_hooks:
    """Within the block, a change in place does not spoil what autograd has saved. Nor does it in the kernels."""
    return torch.autograd.graph.saved_tensors_hooks(saved_copy, lambda copy: copy)


class OwnGradients:
    """`run_recorded` calls a function while the recorder is active."""

    def __init__(self, tensors: Tensors, run_recorded: Callable[..., Any]) -> None:
        self._tensors = tensors
        self._run_recorded = run_recorded
        self._by_edge: dict[tuple[Any, int], Callable[[], Value]] = {}  # a node, by autograd's name for its tensor

    def remember(self, record: Record) -> None:
        """Keep what a tensor is now, in case that a Function takes it and it is changed afterwards."""
        tensor = record.tensor
        value = record.value
        if record.grad_fn is not None:
            edge = record.grad_fn, tensor.output_nr
            if value is None:
                with torch.enable_grad():
                    copy = tensor.clone()
                self._by_edge[edge] = lambda: self._tensors.coefficient(copy, follows_fields=True)
            else:
                self._by_edge[edge] = lambda: value

    def update(self, record: Record) -> None:
        """If a Function has returned this tensor, give it and the Function's other results their gradient."""
        context = record.tensor.grad_fn
        if context is not record.grad_fn and isinstance(context, BackwardCFunction):
            self._trace(context)

    def _trace(self, context: Any) -> None:
        tensors = self._tensors
        results = {each.tensor.output_nr: each for each in tensors.records.values() if each.tensor.grad_fn is context}
        for each in results.values():
            each.grad_fn = context
        if all(each.of_fields and each.value is None for each in results.values()):
            values: Any = [None] * len(results)  # torch computes them, and so their gradient too
        else:
            forward = [real(tensors.value_of(each.tensor)) for each in results.values()]
            incoming = {number: tensors.builder.incoming() for number in results}
            values = with_gradient(forward, list(incoming.values()), self._backward(context, results, incoming))
        for each, value in zip(results.values(), values, strict=True):
            each.value = value
            self.remember(each)

    def _backward(
        self, context: Any, results: dict[int, Record], incoming: dict[int, Value]
    ) -> list[tuple[Value, Value]]:
        """Run the backward half. Returns each argument that needs a gradient, with that gradient."""
        given = []
        for number in range(len(context._input_metadata)):
            like = results.get(number) or next(iter(results.values()))
            grad = torch.ones_like(like.tensor)
            value = incoming.get(number) or self._tensors.builder.leaf("constant", 0)
            self._tensors.memory_of(grad, is_own=True)
            self._tensors.add(Record(tensor=grad, value=value, mask=like.mask), owns_memory=True)
            given.append(grad)
        with torch.no_grad():
            returned = self._run_recorded(context.apply, *given)
        grads = returned if isinstance(returned, tuple) else (returned,)
        needs = context.needs_input_grad
        name = type(context).__name__.removesuffix("Backward")
        require(len(grads) >= len(needs), f"{name}.backward must return {len(needs)} gradients, one for each argument")
        needed = [grad for grad, is_needed in zip(grads, needs, strict=False) if is_needed]
        edges = [edge for edge in context.next_functions if edge[0] is not None]
        pairs = [(edge, grad) for edge, grad in zip(edges, needed, strict=True) if grad is not None]
        return [(self._argument(edge), real(self._tensors.value_of(grad))) for edge, grad in pairs]

    def _argument(self, edge: tuple[Any, int]) -> Value:
        source, _ = edge
        if edge not in self._by_edge and isinstance(source, BackwardCFunction):
            self._trace(source)
        require(edge in self._by_edge, "a tensor of its own needs a gradient, which only a PerNeuron field gets")
        return real(self._by_edge[edge]())
