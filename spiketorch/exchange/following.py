"""Runs a model on an example, and finds its stages by watching each call of torch."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from spiketorch.checks import InputError, require
from spiketorch.exchange.operations import Operations
from spiketorch.exchange.origins import Tracker, step_dimensions
from spiketorch.exchange.stages import OverTime, Refused, Stage, in_order
from spiketorch.model.layer import LayerOutput
from spiketorch.nn.as_torch_does import evaluating
from spiketorch.nn.base import Layer

# The kinds of functions, by their names without any underscores around them.
_MOVING = [
    "getitem",
    "view",
    "reshape",
    "view_as",
    "reshape_as",
    "flatten",
    "unflatten",
    "squeeze",
    "unsqueeze",
    "permute",
    "transpose",
    "swapaxes",
    "swapdims",
    "movedim",
    "moveaxis",
    "t",
    "T",
    "mT",
    "expand",
    "expand_as",
    "repeat",
    "narrow",
    "select",
    "index_select",
    "split",
    "tensor_split",
    "chunk",
    "unbind",
    "cat",
    "concat",
    "concatenate",
    "stack",
    "flip",
]
_COPYING = ["to", "type", "type_as", "float", "double", "cpu", "cuda", "contiguous", "clone", "detach", "data"]
_CONSTANT = [
    "zeros_like",
    "ones_like",
    "empty_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_empty",
    "new_full",
    "new_tensor",
]
_ESCAPING = ["item", "bool", "int", "float", "index", "tolist", "numpy", "array"]
_SAME_METHOD = {
    "convolution": "conv1d conv2d",
    "dropout": "dropout1d dropout2d dropout3d",
    "add": "radd iadd",
    "sub": "isub subtract",
    "mul": "rmul imul multiply",
    "div": "truediv itruediv idiv divide true_divide",
    "max": "amax",
}
_METHODS = {name: method for method, names in _SAME_METHOD.items() for name in names.split()}
_OWN_METHOD = [
    "linear",
    "matmul",
    "pad",
    "batch_norm",
    "dropout",
    "add",
    "sub",
    "rsub",
    "mul",
    "div",
    "neg",
    "mean",
    "sum",
    "max",
]
_METHODS |= {name: name for name in _OWN_METHOD}
_POOLING = re.compile(r"(avg_pool|max_pool|lp_pool|adaptive_avg_pool|adaptive_max_pool)([12])d")


class Followed(NamedTuple):
    """What a model has computed for an example. All values are in the order of the graph."""

    stages: list[Stage]  # the input comes first, and the output last
    example: Tensor  # [batch, time, ...]
    outputs: Tensor  # [batch, time, neurons], or [batch, 1, neurons] for one output of each trial
    of_layers: dict[Stage, Tensor]  # [batch, time, neurons]
    has_read_values: bool  # whether Python has seen any number, so that another example may take another path


def follow(model: torch.nn.Module, example: Tensor, run: int) -> Followed:
    """Call the model in evaluation mode. Of layers with several runs, only `run` is followed."""
    given = example.clone()
    watcher = _Watcher(given, run)
    with evaluating(model), _with_names(model, watcher.tracker), watcher:
        result = model(given)
    result = result.outputs if isinstance(result, LayerOutput) else result
    require(
        watcher.tracker.knows(result),
        f"to_nir needs a model that computes one tensor from its input, and this one returns a {type(result).__name__}",
    )
    operations = watcher.operations
    try:
        output, outputs = _output(watcher.tracker, operations, result)
    except InputError as error:
        raise InputError(f"the output of the {type(model).__name__} cannot be exported: {error}") from None

    def batch_first(values: Tensor) -> Tensor:
        return values.transpose(0, 1) if operations.is_time_first else values

    of_layers = {stage: batch_first(each.unflatten(0, example.shape[:2])) for stage, each in operations.outputs.items()}
    return Followed(in_order(output), batch_first(example), outputs, of_layers, watcher.has_read_values)


def _output(tracker: Tracker, operations: Operations, result: Tensor) -> tuple[Stage, Tensor]:
    """Return the last stage, and its values as `Followed.outputs`."""
    if refusal := tracker.refusal_in(result):
        return refusal, result
    packed = tracker.packed(result)
    stage = tracker.whole_stage(packed)
    own = len(stage.shape) if stage and result.shape[-len(stage.shape) :] == stage.shape else 1
    stage, samples = tracker.as_samples(packed, min(own, max(1, step_dimensions(packed))))
    is_exported = samples < tracker.samples
    values = result.cpu().reshape(*samples.shape, -1)[is_exported]
    trials, steps = operations.trials_and_steps(samples[is_exported])
    count = tracker.samples // operations.steps
    is_last = len(steps) == count and (steps == operations.steps - 1).all()
    is_reduced = any(getattr(each, "report", None) is not None for each in in_order(stage))
    require(
        is_last or (not is_reduced and len(samples[is_exported].unique()) == len(steps) == tracker.samples),
        "it must have each step of each trial once, or one value for each trial",
    )
    if is_last and not is_reduced and operations.steps > 1:
        stage = OverTime(sources=(stage,), shape=stage.shape, report="last")
    outputs = values.new_full((count, 1 if is_last else operations.steps, values.shape[1]), torch.nan)
    outputs[trials, 0 if is_last else steps] = values
    return stage, outputs


@contextlib.contextmanager
def _with_names(model: torch.nn.Module, tracker: Tracker) -> Iterator[None]:
    """Within the block, the tracker knows which module runs. No layer warns that it is silent."""
    running = [""]

    def enter(module: torch.nn.Module, _: Any) -> None:
        running.append(tracker.names[module])
        tracker.module = running[-1]

    def leave(*_: Any) -> None:
        running.pop()
        tracker.module = running[-1]

    tracker.names = {module: name for name, module in model.named_modules()}
    with contextlib.ExitStack() as stack:
        for module in tracker.names:
            stack.enter_context(module.register_forward_pre_hook(enter, prepend=True))
            stack.enter_context(module.register_forward_hook(leave))
            if isinstance(module, Layer):
                stack.callback(setattr, module, "_shortest_checked", module._shortest_checked)
                module._shortest_checked = 0
        yield


class _Watcher(TorchFunctionMode):
    def __init__(self, example: Tensor, run: int) -> None:
        self.tracker = Tracker(example)
        self.operations = Operations(self.tracker, example, run)
        self.has_read_values = False

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        known = [each for each in tree_leaves((arguments, keywords)) if self.tracker.knows(each)]
        result = function(*arguments, **keywords)
        name = _name_of(function)
        written = arguments[0] if name == "setitem" else result.outputs if isinstance(result, LayerOutput) else result
        tensors = [each for each in tree_leaves(written) if isinstance(each, Tensor)]
        if not known or name in _CONSTANT:
            return result
        if not tensors:
            self.has_read_values |= name in _ESCAPING
            return result
        refusal = None
        try:
            with torch.device("cpu"):
                refusal = self._record(name, function, result, arguments, keywords, known)
        except InputError as error:
            refusal = self.tracker.stage(Refused, sources=(), shape=(), reason=str(error))
        for each in tensors if refusal else ():
            assert refusal is not None
            self.tracker.refuse(each, refusal)
        return result

    def _record(
        self, name: str, function: Any, result: Any, arguments: Any, keywords: Any, known: list[Tensor]
    ) -> Stage | None:
        """Give the result its origins, or return the refusal that it depends on."""
        tracker = self.tracker
        if name in _COPYING and result.dtype in (torch.float32, torch.float64, arguments[0].dtype):
            if tracker.knows(arguments[0]) and result is not arguments[0]:
                tracker.set_packed(result, tracker.packed(arguments[0]).clone())
        elif name in (*_MOVING, "setitem"):
            self._move(name, function, result, arguments, keywords)
        elif refusal := next(filter(None, map(tracker.refusal_in, known)), None):
            return refusal
        elif isinstance(arguments[0] if arguments else None, torch.nn.Module):
            outer = tracker.module
            tracker.module = tracker.names.get(arguments[0], outer)  # `run` passes no hook
            try:
                self.operations.module(result, *arguments, **keywords)
            finally:
                tracker.module = outer
        else:
            method = self._method(name)
            try:
                method(result, *arguments, **keywords)
            except TypeError:
                raise InputError(f"NIR has no node for {name} with these arguments") from None
        return None

    def _method(self, name: str) -> Callable[..., Any]:
        """Return the method of `Operations` for a function of torch."""
        if pooling := _POOLING.fullmatch(name):
            kind, dimensions = pooling.groups()
            return functools.partial(getattr(self.operations, kind), int(dimensions))
        require(name in _METHODS, f"NIR has no node for {name}")
        method: Callable[..., Any] = getattr(self.operations, _METHODS[name])
        return method

    def _move(self, name: str, function: Any, result: Any, arguments: Any, keywords: Any) -> None:
        """Move the origins as the function has moved the values. Any further tensors are indices, or give a shape."""
        tracker = self.tracker
        values, *others = arguments or [keywords.pop("tensors", None) or keywords.pop("input")]
        assigned = others.pop() if name == "setitem" else None
        chooses = not name.endswith("_as") and any(map(tracker.knows, tree_leaves((others, keywords))))
        require(not chooses, "NIR cannot choose values by indices that depend on the input")
        others = tree_map_only(Tensor, Tensor.cpu, others)
        packed = tree_map_only(Tensor, tracker.packed, values)
        if name == "setitem":
            packed = packed.clone() if 0 in packed.stride() else packed
            packed[others[0]] = tracker.packed(torch.as_tensor(assigned))
            return tracker.set_packed(values, packed)
        is_view = name in ("view", "view_as")  # the origins may have other strides, which allow no view
        moved = packed.reshape(result.shape) if is_view else function(packed, *others, **keywords)
        for tensor, origins in zip(tree_leaves(result), tree_leaves(moved), strict=True):
            tracker.set_packed(tensor, origins)


def _name_of(function: Any) -> str:
    """A property, such as `mT`, comes as its `__get__`."""
    name = getattr(function, "__name__", "")
    return (function.__self__.__name__ if name == "__get__" else name).strip("_")
