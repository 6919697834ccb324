"""Watches each call of torch while a step runs on small real tensors, and adds it to a graph or refuses it.

Torch does run each call, so types, shapes, shared memory and `no_grad` are what torch makes of them. A field with one
value is a constant: what depends only on constants becomes a coefficient where it meets the state. A `PerNeuron` field
is recorded, so that the kernels can compute its coefficients and their gradients without Python. If an operation on
such fields cannot be traced, torch computes that part, as a derived coefficient.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function

from spiketorch.tracing.calling import Untraceable, tensors_in
from spiketorch.tracing.graph import Value, is_binary, with_gradient
from spiketorch.tracing.operations import CASTS, COPIES, FUNCTIONS, SUPPORTED, SYNONYMS, can_multiply_out, flag, real
from spiketorch.tracing.own_gradients import OwnGradients, saved_copy
from spiketorch.tracing.tensors import ALIAS, Record, Tensors

_HARMLESS = {"dim", "ndim", "device", "is_floating_point", "is_same_size", "repr", "format", "requires_grad"}
_NEW = {"new_zeros", "new_ones", "new_full", "new_tensor"}  # they make a constant with the dtype of a tensor
_IN_PLACE_OPERATORS = {f"__i{name}__": name for name in ("add", "sub", "mul", "div", "pow", "mod", "and", "or", "xor")}
_IN_PLACE_OPERATORS |= {"__itruediv__": "div", "__ifloordiv__": "floordiv", "__setitem__": "setitem"}
_BRANCH = "Python's `if`, `and`, `or`, `min` and `max` need one value. Use torch.where, minimum or maximum"
_NUMBER = "a function of math or numpy needs plain numbers. Use that of torch, such as torch.exp"
_TRIALS = "it computes with the number of trials in a batch, and a trial's result must not depend on that"
_HOOK = "the kernels call no hooks. To change a gradient, write a torch.autograd.Function"
_REASONS = {
    **dict.fromkeys(("__float__", "__int__", "__index__", "__array__", "item", "numpy", "tolist"), _NUMBER),
    **dict.fromkeys(("register_hook", "retain_grad", "grad_fn"), _HOOK),
    **dict.fromkeys(("__len__", "numel"), _TRIALS),
    "__bool__": _BRANCH,
    "__set__": "it assigns an attribute of a tensor, such as .data. Compute a new tensor instead",
}


class _Trials(int):
    """The number of trials in a `.shape`. It serves as a size, but a step cannot compute with it."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise Untraceable(_TRIALS)

    def __eq__(self, other: object) -> bool:
        return int.__eq__(self, other) is True or self._refuse()

    __hash__ = int.__hash__
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = __rpow__ = __mod__ = _refuse
    __truediv__ = __rtruediv__ = __floordiv__ = __rfloordiv__ = __float__ = __int__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __ne__ = _refuse


class _Call(NamedTuple):
    """One call of torch."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    full_name: str  # as torch has it
    name: str  # as in `FUNCTIONS`
    in_place: bool

    @classmethod
    def of(cls, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "_Call":
        full_name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        name = _IN_PLACE_OPERATORS.get(full_name, full_name.strip("_"))
        in_place = full_name in _IN_PLACE_OPERATORS or (full_name.endswith("_") and not full_name.startswith("_"))
        in_place |= bool(kwargs.get("inplace"))
        name = SYNONYMS.get(name, name)
        if name in ("max", "min") and len(args) == 2 and isinstance(args[1], Tensor):
            name += "imum"
        return cls(function, args, kwargs, full_name, name, in_place and bool(args) and isinstance(args[0], Tensor))

    def run(self) -> Any:
        return self.function(*self.args, **self.kwargs)


def noise_leaf(like: Tensor, place: int) -> Tensor:
    """Ask the active recorder for a tensor that stands for the uniform random numbers at this place in the step."""
    return handle_torch_function(noise_leaf, (like,), like, place)


@functools.cache
def _is_random(name: str) -> bool:
    """Whether torch says that its function of this name draws random numbers."""
    operator = None if name.startswith("__") else getattr(torch.ops.aten, name, None)
    overloads = operator.overloads() if hasattr(operator, "overloads") else ()  # type: ignore[union-attr]
    return any(torch.Tag.nondeterministic_seeded in getattr(operator, each).tags for each in overloads)


def _stops_gradient(result: Tensor) -> bool:
    """Whether torch passes no gradient through a call with this result. A boolean has none in a graph either."""
    return result.dtype != torch.bool and not (torch.is_grad_enabled() and result.is_floating_point())


class Recorder(TorchFunctionMode):
    """While it is active, it records the calls of torch on the `tensors` that it knows, by the table `functions`."""

    def __init__(self, shape: tuple[int, int], functions: Mapping[str, Callable[..., Value]] = FUNCTIONS) -> None:
        super().__init__()
        self.tensors = Tensors(shape)
        self.has_read: set[str] = set()  # "shape" and "dtype", if the step has looked at them
        self.has_float32 = False  # whether torch has rounded any result to that
        self._functions: dict[str, Callable[..., Value]] = {**functions, "spike": self._spike}
        self._gradients = OwnGradients(self.tensors, self._run_recorded)
        self._shape = torch.Size([_Trials(shape[0]), shape[1]])

    def _run_recorded(self, function: Callable[..., Any], *args: Any) -> Any:
        with self:
            return function(*args)

    def follow(self, tensor: Tensor, value: Value, *, of_fields: bool = False) -> Tensor:
        """Let a new tensor stand for a leaf. The step may change it in place, unless it is a field."""
        self.tensors.memory_of(tensor, is_own=not of_fields)
        self._add(Record(tensor=tensor, value=value, of_fields=of_fields), owns_memory=True)
        return tensor

    def result_of(self, x: Any) -> Value:
        """Return the node of an output or of a state variable."""
        records = self._records(x)
        if any(each.mask for each in records):
            raise Untraceable("it returns only the entries that a mask selects. Assign them, as in v[mask] = ...")
        return real(self.tensors.value_of(x))

    def _add(self, record: Record, owns_memory: bool) -> None:
        self._gradients.remember(self.tensors.add(record, owns_memory))

    def _records(self, arguments: Any) -> list[Record]:
        records = [record for each in tensors_in(arguments) if (record := self.tensors.find(each))]
        for each in records:
            self._gradients.update(each)
        return records

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is saved_copy:
            return self._saved_copy(*args)
        if function is noise_leaf:
            like, place = args
            return self.follow(like.clone(), self.tensors.builder.leaf("noise", place))
        call = _Call.of(function, tuple(args), dict(kwargs or {}))
        if call.name not in self._functions and _is_random(call.full_name):
            raise Untraceable(
                f"`{call.full_name}` draws random numbers that the kernels cannot repeat. Use uniform_like(v), "
                "normal_like(v) or torch.bernoulli(p) on an input or a state, in the step and not in a backward method"
            )
        records = self._records((call.args, call.kwargs))
        if not records or call.name in _NEW:
            self.has_read |= {"dtype"} if records else set()
            return self._run_on_constants(call)
        if call.name in _HARMLESS:
            return call.run()
        if call.name == "dtype" or (call.name in ("shape", "size") and not records[0].mask):
            return self._property(call, records[0])
        if call.full_name in _REASONS:
            raise Untraceable(_REASONS[call.full_name])
        return self._record(call, records)

    def _saved_copy(self, tensor: Tensor) -> Tensor:
        copy = saved_copy(tensor)
        self.tensors.memory_of(copy, is_own=True).is_saved = True
        if record := self.tensors.find(tensor):
            self.tensors.add(replace(record, tensor=copy), owns_memory=True)
        return copy

    def _run_on_constants(self, call: _Call) -> Any:
        result = call.run()
        for each in tensors_in(call.kwargs.get("out")) + list(call.args[: call.in_place]):
            self.tensors.note_write(each)
        for each in tensors_in(result):
            self.tensors.memory_of(each, is_own=True)
        return result

    def _property(self, call: _Call, record: Record) -> Any:
        if call.name == "dtype":
            self.has_read.add("dtype")
        elif record.tensor.shape == self.tensors.shape:
            self.has_read.add("shape")
            dimension = [*call.args[1:], *call.kwargs.values()]
            return self._shape[dimension[0]] if dimension else self._shape
        return call.run()

    def _record(self, call: _Call, records: list[Record]) -> Any:
        """Run a call, and give its result a record."""
        of_fields = all(each.of_fields for each in records)
        is_derived = of_fields and any(each.value is None for each in records)
        if call.in_place:
            self._require_changeable(call.args[0])
        before = self.tensors.find(call.args[0]) if call.args and isinstance(call.args[0], Tensor) else None
        mask = None if of_fields else self._mask_of_result(call, records)
        value = None if is_derived else self._node(call)
        if "out" in call.kwargs or (value is None and not of_fields):
            self._refuse(call, of_fields)
        has_gradient = any(each.tensor.requires_grad for each in records)
        returned = call.run()
        result = call.args[0] if call.in_place else returned
        if not isinstance(result, Tensor):
            return self._derived_results(call, result, of_fields)
        if not call.in_place and call.args and result is call.args[0]:
            if before:  # as `.float()` does on a float32 tensor
                return result
            result = returned = result.view_as(result)  # the constant itself stays one
        if value is not None and not self._fits(call, result, of_fields, mask):
            if not of_fields:
                self._refuse(call, of_fields)
            value = None
        if value is not None:
            value = self._as_type_of(result, value, call)
            if has_gradient and _stops_gradient(result):
                value = self._without_new_gradient(value, before if call.in_place else None)
        self._keep(call, Record(tensor=result, value=value, of_fields=of_fields, mask=mask), before)
        return returned

    def _keep(self, call: _Call, record: Record, before: Record | None) -> None:
        """Add the record of a call's result, which may share its memory with an argument."""
        memory = self.tensors.memory_of(record.tensor, is_own=True)
        is_view = any(self.tensors.memory_of(each) is memory for each in tensors_in((call.args, call.kwargs)))
        record.is_data = call.name == "data" or bool(is_view and before and before.is_data)
        if call.in_place:
            self.tensors.note_write(record.tensor)
        self._add(record, owns_memory=call.in_place or not is_view)

    def _derived_results(self, call: _Call, results: Any, of_fields: bool) -> Any:
        """Keep several tensors that torch has computed from the fields."""
        if not (of_fields and isinstance(results, tuple | list) and all(isinstance(each, Tensor) for each in results)):
            self._refuse(call, of_fields)
        for each in results:
            self._keep(call, Record(tensor=each, value=None, of_fields=True), None)
        return results

    def _refuse(self, call: _Call, of_fields: bool) -> NoReturn:
        what = "a PerNeuron field" if of_fields else "the drive or a state"
        if call.name in ("getitem", "setitem"):
            raise Untraceable(f"an index into {what} can be traced only if it is a mask of the same shape")
        raise Untraceable(f"`{call.name}` cannot be traced in this use on {what}. Use {SUPPORTED}")

    def _require_changeable(self, tensor: Tensor) -> None:
        record = self.tensors.find(tensor)
        if record and record.is_data:
            raise Untraceable(ALIAS)
        if not self.tensors.memory_of(tensor).is_own:
            raise Untraceable("it changes a tensor that outlives the step. Keep all that changes in the state")

    def _mask_of_result(self, call: _Call, records: list[Record]) -> Value | None:
        """Return the mask if the result holds only the entries that one selects, as `x[mask]` and `2 * x[mask]` do."""
        operands = tensors_in((call.args, call.kwargs))
        masks = {each.mask.index: each.mask for each in records if each.mask}
        if call.name in ("getitem", "setitem"):
            target, index, *assigned = call.args
            if not (isinstance(index, Tensor) and index.dtype == torch.bool):
                self._refuse(call, False)
            if not target.shape == index.shape == self.tensors.shape:
                self._refuse(call, False)
            mask = flag(self.tensors.value_of(index))
            masks[mask.index] = mask
            operands = tensors_in(assigned)
        selected = {id(each.tensor) for each in records if each.mask}
        if len(masks) > 1 or (masks and any(each.ndim and id(each) not in selected for each in operands)):
            raise Untraceable("the entries that a mask selects can meet only numbers, and entries of the same mask")
        return None if call.name == "setitem" else next(iter(masks.values()), None)

    def _node(self, call: _Call) -> Value | None:
        """Return the node for a call. It is None if this function, or this use of it, cannot be traced."""
        name = call.name
        args = call.args
        kwargs = {key: each for key, each in call.kwargs.items() if key != "inplace"}
        if name in (*CASTS, *COPIES):
            args = args[:1]
            kwargs = {}
        elif any(isinstance(each, _Trials) for each in (*args, *kwargs.values())):
            raise Untraceable(_TRIALS)
        if call.function is Tensor.where:
            args = (args[1], args[0], *args[2:])
        try:
            if name == "pow" and (exponent := self._fixed_exponent(*args, **kwargs)) is not None:
                return self._functions["whole_power"](self.tensors.value_of(args[0]), exponent)
            function = self._functions[name]
            values = [self.tensors.value_of(each) for each in args]
            return function(*values, **{key: self.tensors.value_of(each) for key, each in kwargs.items()})
        except (TypeError, KeyError, AttributeError):
            return None

    def _fixed_exponent(self, base: Any, exponent: Any) -> float | None:
        """Return an exponent that is one constant number, if its power can be multiplied out."""
        if isinstance(exponent, Tensor) and (exponent.ndim or self.tensors.find(exponent)):
            return None
        return float(exponent) if can_multiply_out(float(exponent)) else None

    def _fits(self, call: _Call, result: Tensor, of_fields: bool, mask: Value | None) -> bool:
        """Whether each entry of a result still belongs to the same neuron and trial."""
        full = self.tensors.shape
        if mask is not None:
            return result.ndim == 1
        if of_fields:
            return call.name not in ("getitem", "setitem") and result.shape in ((), full[1:])
        keeps_shape = call.name not in COPIES or result.shape in (call.args[0].shape, full)
        return keeps_shape and result.shape in ((), (1,), (1, 1), full[1:], (1, full[1]), full)

    def _as_type_of(self, result: Tensor, value: Value, call: _Call) -> Value:
        """A graph has booleans, and real numbers in the layer's dtype. Refuse what other types would compute."""
        if result.dtype == torch.bool:
            return flag(value)
        self.has_float32 |= result.dtype == torch.float32
        is_bitwise = call.name in ("and", "or", "xor", "invert")
        operands = tensors_in(call.args[:1] if call.name in CASTS else call.args)
        is_of_reals = any(each.is_floating_point() for each in operands)
        is_exact = result.dtype in (torch.float32, torch.float64)
        is_exact |= result.dtype in (torch.int32, torch.int64) and not is_of_reals
        if is_bitwise or not (is_exact or is_binary(value.builder.nodes, value.index)):
            raise Untraceable(
                f"`{call.name}` gives {result.dtype}, and the kernels compute in floating point. For whole numbers, "
                "use torch.floor, torch.round, // and %"
            )
        return real(value)

    def _without_new_gradient(self, value: Value, changed: Record | None) -> Value:
        """Under `no_grad`, a new tensor has no gradient. One that is `changed` in place keeps its old gradient."""
        if changed is None or not changed.tensor.requires_grad:
            return value if value.name == "detach" else value.apply("detach")
        assert changed.value is not None
        incoming = value.builder.incoming()
        return with_gradient([value], [incoming], [(changed.value, incoming)])[0]

    def _spike(self, x: Value) -> Value:
        """The forward pass needs only the sign of x. So it skips positive factors, and compares two terms directly."""
        signed = x = real(x)
        while signed.name in ("mul", "div") and self._is_positive(signed.arguments[1]):
            signed = signed.arguments[0]
        left, right = signed.arguments if signed.name == "sub" else (signed, 0.0)
        return x.apply("spike", left > right)

    def _is_positive(self, value: Value) -> bool:
        if value.name != "coefficient":
            return False
        scalar = self.tensors.coefficients[value.builder.nodes[value.index][1]].values
        return scalar.ndim == 0 and 1e-6 < float(scalar) < 1e6
