"""Knows the node of each tensor that a step computes, and which of those tensors share their memory."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from spiketorch.checks import InputError
from spiketorch.tracing.calling import Line, Untraceable, current_line
from spiketorch.tracing.graph import Builder, Value
from spiketorch.tracing.operations import FUNCTIONS, flag

ALIAS = (
    "it changes a tensor through another one that shares its memory, such as .data, .detach() or a view. Compute a new "
    "tensor instead, as in v = v.clamp(0, 1)"
)


@dataclass(eq=False, kw_only=True)
class Record:
    """A tensor that depends on the inputs, the state, noise or a `PerNeuron` field. All others are constants."""

    tensor: Tensor
    value: Value | None  # None if only torch can compute it from the fields, until it becomes a coefficient
    of_fields: bool = False  # whether it depends on nothing but fields
    mask: Value | None = None  # if it holds only the entries that this mask selects
    is_data: bool = False  # whether it comes from `.data`, which hides a change from autograd
    grad_fn: Any = None  # the tensor's, when `value` was set. A new one means that an autograd.Function returned it
    writes: int = 0  # of its memory, at that time


@dataclass(eq=False)
class Memory:
    """The storage of some tensors."""

    storage: Any  # it stays alive, and so keeps its id
    is_own: bool = False  # whether this call of the step made it, and not an earlier one or the neuron
    is_saved: bool = False  # whether it is a copy that autograd keeps for the backward pass
    content: Record | None = None  # of the tensor that made it or last changed it
    writes: int = 0
    written_at: Line | None = None


class Coefficient(NamedTuple):
    """A number, or a row with one for each neuron, that torch has computed."""

    values: Tensor
    follows_fields: bool  # whether it was computed from a `PerNeuron` field


class Tensors:
    """The tensors of one call of a step, whose arguments have this `shape`: `[trials, neurons]`."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.builder = Builder()
        self.coefficients: list[Coefficient] = []  # in the order in which they were met
        self.records: dict[int, Record] = {}  # by the id of the tensor
        self._memories: dict[int, Memory] = {}
        self._constants: dict[Any, tuple[Any, Value]] = {}

    def memory_of(self, tensor: Tensor, is_own: bool = False) -> Memory:
        """`is_own` counts only for a memory that has not been met yet."""
        if tensor.layout != torch.strided:
            return Memory(None, is_own)
        storage = tensor.untyped_storage()
        return self._memories.setdefault(id(storage), Memory(storage, is_own))

    def add(self, record: Record, owns_memory: bool) -> Record:
        """`owns_memory` says that the tensor is no view of an older one, or that it has just changed that one."""
        memory = self.memory_of(record.tensor)
        record.grad_fn = record.tensor.grad_fn
        record.writes = memory.writes
        self.records[id(record.tensor)] = record
        if owns_memory:
            memory.content = record
        return record

    def note_write(self, tensor: Tensor) -> None:
        """Note a change in place. It outdates the records of all other tensors with the same memory."""
        memory = self.memory_of(tensor)
        memory.writes += 1
        memory.written_at = current_line()

    def find(self, tensor: Tensor) -> Record | None:
        """Return the record of a tensor, or None for a constant."""
        record = self.records.get(id(tensor))
        memory = self.memory_of(tensor)
        if record is None and memory.content is not None:
            record = self._made_by_autograd(tensor, memory, memory.content)
        if record is not None and record.writes != memory.writes:
            raise Untraceable(ALIAS, memory.written_at)
        return record

    def _made_by_autograd(self, tensor: Tensor, memory: Memory, content: Record) -> Record:
        """Autograd makes a new tensor for a saved one, and for an argument that a Function returns as it is."""
        is_result = isinstance(tensor.grad_fn, BackwardCFunction)
        if not ((memory.is_saved or is_result) and tensor.is_set_to(content.tensor)):
            raise Untraceable(ALIAS, memory.written_at)
        value = content.value and FUNCTIONS["detach"](content.value)
        record = self.add(replace(content, tensor=tensor, value=value), owns_memory=False)
        if not memory.is_saved:
            record.grad_fn = None
        return record

    def value_of(self, x: Any) -> Any:
        """Return the node of a tensor or a number. Other arguments stay as they are."""
        if isinstance(x, Tensor) and (record := self.find(x)):
            if record.value is None:
                record.value = self.coefficient(x, follows_fields=True)
            return record.value
        if not isinstance(x, Tensor | int | float | np.number):
            return x
        if isinstance(x, Tensor) and x.shape == self.shape:
            x = self._without_trials(x)
        if type(x) in (int, float) and x in (0, 1):
            return self.builder.leaf("constant", float(x))
        key = (id(x), self.memory_of(x).writes) if isinstance(x, Tensor) else (type(x), x)
        if key not in self._constants:
            tensor = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x))
            self._constants[key] = x, self.coefficient(tensor, follows_fields=False)  # x stays alive, and keeps its id
        return self._constants[key][1]

    def _without_trials(self, constant: Tensor) -> Tensor | float:
        """Return a constant `[trials, neurons]` as one number if all are equal, as those of `zeros(v.shape)` are."""
        if not self.memory_of(constant).is_own:
            raise Untraceable(
                "it uses a tensor that was computed where the tracer cannot see it, as by torch.jit.script, or that "
                "was kept from an earlier step. Call plain torch functions, and keep all that changes in the state"
            )
        is_uniform = not (constant.requires_grad or constant.is_complex()) and (constant == constant[0, 0]).all()
        return float(constant[0, 0]) if is_uniform else constant

    def coefficient(self, tensor: Tensor, follows_fields: bool) -> Value:
        """Add a coefficient with the present values of a tensor, and return its leaf."""
        neurons = self.shape[1]
        if tensor.shape == self.shape and (tensor == tensor[0]).all():
            tensor = tensor[0]
        fits = tensor.numel() in (1, neurons) and tensor.shape[-1:].numel() == tensor.numel()
        if not fits or tensor.is_complex():
            raise Untraceable(f"a {tensor.dtype} tensor {list(tensor.shape)} is no real value for each neuron")
        if tensor.isnan().any():
            raise Untraceable("a value that it uses is NaN")
        if tensor.requires_grad and not follows_fields:
            raise InputError("a tensor of its own needs a gradient, which only a PerNeuron field gets")
        with torch.enable_grad():  # the step may be within `no_grad`, and use the tensor again after it
            flat = tensor.to("cpu", torch.float64, copy=True).reshape(-1)
            values = flat.expand(neurons) if follows_fields or len(flat) > 1 else flat[0]
        self.coefficients.append(Coefficient(values, follows_fields))
        leaf = self.builder.leaf("coefficient", len(self.coefficients) - 1)
        return flag(leaf) if tensor.dtype == torch.bool else leaf
