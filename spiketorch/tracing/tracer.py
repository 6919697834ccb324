"""Records a neuron's step as a graph, by calling it with stand-ins for the drive and the state.

A field with one value is a real tensor. What depends only on such fields runs in torch, and becomes a coefficient where
it meets a stand-in. A `PerNeuron` field is a stand-in too, so that the kernels can compute its coefficients and their
gradients without Python. If an operation on it cannot be traced, torch computes that part, as a derived coefficient.
"""

import contextlib
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, require
from spiketorch.tracing.graph import Builder, Graph, Value, ancestors, arguments
from spiketorch.tracing.neuron import Neuron, per_neuron_fields, with_tensors
from spiketorch.tracing.operations import FUNCTIONS, SUPPORTED, SYNONYMS, flag, power, real

_METADATA = {"shape", "size", "dim", "ndim", "dtype", "device", "is_floating_point", "repr", "format", "requires_grad"}
_WAY_OUT = 'Or choose backend="torch", which runs any step, but slowly'
_BRANCH = "Python's `if`, `and`, `or`, `min` and `max` need one value. Use torch.where, minimum or maximum"
_NUMBER = "a function of math or numpy needs plain numbers. Use that of torch, such as torch.exp"
_ADVICE = dict.fromkeys(("__float__", "__int__", "__array__", "item", "numpy", "tolist"), _NUMBER) | {
    "__bool__": _BRANCH,
    "__setitem__": "an assignment to some entries cannot be traced. Use torch.where",
}


class Untraceable(InputError):
    """A step may be valid torch, but cannot be made into a graph."""


class Trace(NamedTuple):
    """A traced step. Its coefficients are the `PerNeuron` fields by name, then `derived`, and then `scalars`."""

    graph: Graph
    state_names: tuple[str, ...]
    derived: list[Tensor]  # each [neurons]. They carry the gradient to the fields that they were computed from
    scalars: tuple[float, ...]


class Traced(Tensor):
    """A stand-in. Its own data is NaN, which shows if a value ever gets past the tracer."""

    tracer: "_Tracer"
    value: Value | None  # None for a derived value that is not a coefficient yet
    known: Tensor | None  # its real value, if it depends on fields alone

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = _stand_ins((args, kwargs))
        return found[0].tracer.call(function, args, dict(kwargs or {}), all(each.known is not None for each in found))


def _map(value: Any, function: Callable[[Traced], Any]) -> Any:
    """Apply `function` to each stand-in within some arguments."""
    if isinstance(value, Traced):
        return function(value)
    if isinstance(value, dict):
        return {name: _map(each, function) for name, each in value.items()}
    return type(value)(_map(each, function) for each in value) if type(value) in (list, tuple) else value


def _stand_ins(value: Any) -> list[Traced]:
    found: list[Traced] = []
    _map(value, found.append)
    return found


class _Tracer:
    def __init__(self, neurons: int) -> None:
        self.builder = Builder()
        self.neurons = neurons
        self.coefficients: list[Tensor] = []  # in the order in which they were met
        self._met: dict[Any, tuple[Any, Value]] = {}

    def wrap(self, value: Value | None, known: Tensor | None = None) -> Traced:
        result = torch.full((), torch.nan, dtype=torch.float64, device="cpu").as_subclass(Traced)
        result.tracer = self
        result.value = value
        result.known = known
        return result

    def coefficient(self, tensor: Tensor, per_neuron: bool) -> Value:
        fits = tensor.numel() in (1, self.neurons) and tensor.shape[-1:].numel() == tensor.numel()
        if not fits or tensor.is_complex():
            raise Untraceable(f"a {tensor.dtype} tensor {list(tensor.shape)} is no real value for each neuron")
        if tensor.isnan().any():
            raise Untraceable("a value that it uses is NaN, or was made of a state by torch.tensor or the like")
        if tensor.requires_grad and not per_neuron:
            raise InputError("a tensor of its own needs a gradient, which only a PerNeuron field gets")
        flat = tensor.double().reshape(-1)
        self.coefficients.append(flat.expand(self.neurons) if per_neuron or len(flat) > 1 else flat[0])
        leaf = self.builder.leaf("coefficient", len(self.coefficients) - 1)
        return flag(leaf) if tensor.dtype == torch.bool else leaf

    def value_of(self, x: Any) -> Any:
        """Return the node of a stand-in, a tensor or a number. Other arguments stay as they are."""
        if isinstance(x, Traced):
            if x.value is None:
                assert x.known is not None
                x.value = self.coefficient(x.known, per_neuron=True)
            return x.value
        if not isinstance(x, Tensor | int | float | np.number | np.ndarray):
            return x
        if type(x) in (int, float) and x in (0, 1):
            return self.builder.leaf("constant", float(x))
        key = ("id", id(x), _version(x)) if isinstance(x, Tensor | np.ndarray) else (type(x), x)
        if key not in self._met:
            tensor = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x))
            self._met[key] = x, self.coefficient(tensor, per_neuron=False)  # x stays alive, and so keeps its id
        return self._met[key][1]

    def call(self, function: Any, args: Any, kwargs: dict[str, Any], of_fields: bool) -> Any:
        """Record one call of torch. `of_fields` says that none of its arguments depends on the drive or the state."""
        full_name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        name = SYNONYMS.get(full_name.strip("_"), full_name.strip("_"))
        in_place = kwargs.pop("inplace", False) or (full_name.endswith("_") and full_name[0] != "_")
        if in_place and isinstance(args[0], Traced) and hasattr(Tensor, name):
            result = self.call(getattr(Tensor, name), args, kwargs, of_fields)
            args[0].value = result.value
            args[0].known = result.known
            return args[0]
        if name in _METADATA:
            example = torch.full((1, self.neurons), torch.nan, dtype=torch.float64)
            return function(*_map(args, lambda x: example if x.known is None else x.known), **kwargs)
        if full_name in _ADVICE:
            raise Untraceable(_ADVICE[full_name])
        known = function(*_map(args, _known), **_map(kwargs, _known)) if of_fields and not in_place else None
        derived = of_fields and any(each.value is None for each in _stand_ins((args, kwargs)))
        if not (in_place or derived) and (known is None or getattr(known, "shape", 0) in ((), (self.neurons,))):
            with contextlib.suppress(TypeError, KeyError):  # not this function, or not with these arguments
                return self.wrap(self._record(name, function, args, kwargs), known)
        if isinstance(known, Tensor):
            return self.wrap(None, known)
        if isinstance(known, tuple) and all(isinstance(each, Tensor) for each in known):
            return tuple(self.wrap(None, each) for each in known)
        what = "a PerNeuron field" if of_fields else "the drive or a state"
        raise Untraceable(f"`{name}` cannot be traced in this use on {what}. Use {SUPPORTED}")

    def _record(self, name: str, function: Any, args: Any, kwargs: dict[str, Any]) -> Value:
        if name == "pow":
            base = args[0]
            exponent = args[1] if len(args) > 1 else kwargs["exponent"]
            if not isinstance(base, Traced) or isinstance(exponent, Traced) or np.ndim(exponent):
                raise TypeError("no whole power")
            return power(self.value_of(base), float(exponent))
        if name in ("max", "min") and len(args) == 2 and isinstance(args[1], Tensor):
            name += "imum"
        record = self._spike if name == "spike" else FUNCTIONS[name]
        values = [self.value_of(each) for each in args]
        if function is Tensor.where:
            values[:2] = values[1::-1]
        return record(*values, **{key: self.value_of(each) for key, each in kwargs.items()})

    def _spike(self, x: Value) -> Value:
        """The forward pass needs only the sign of x. So it skips positive factors, and compares two terms directly."""
        signed = x = real(x)
        while signed.name in ("mul", "div") and self._is_positive(signed.arguments[1]):
            signed = signed.arguments[0]
        left, right = signed.arguments if signed.name == "sub" else (signed, 0.0)
        return self.builder.apply("spike", x, left > right)

    def _is_positive(self, value: Value) -> bool:
        scalar = self.coefficients[self.builder.nodes[value.index][1]] if value.name == "coefficient" else None
        return scalar is not None and scalar.ndim == 0 and 1e-6 < float(scalar) < 1e6


def _version(x: Tensor | np.ndarray) -> int:
    """Return a number that grows when a tensor is changed in place, if torch keeps one."""
    return x._version if isinstance(x, Tensor) and not x.is_inference() else 0


def _known(x: Traced) -> Tensor | None:
    return x.known


@torch.inference_mode(False)
def trace(neuron: Neuron, dt: float, neurons: int, fields: Mapping[str, Tensor]) -> Trace:
    """Trace a step of `dt` ms for a layer of so many neurons. `fields` has the values of the `PerNeuron` fields."""
    tracer = _Tracer(neurons)
    specs = per_neuron_fields(neuron)
    values = {name: fields[name].double() for name in specs}
    own = with_tensors(neuron, {name: tracer.wrap(tracer.coefficient(x, True), x) for name, x in values.items()})

    def record() -> tuple[tuple[str, ...], list[Value]]:
        initial = initial_state(own)
        state = {name: tracer.wrap(tracer.builder.leaf("state", index)) for index, name in enumerate(initial)}
        starts = [real(tracer.value_of(each)) for each in initial.values()]
        output, new = take_step(own, tracer.wrap(tracer.builder.leaf("drive")), dt, state)
        return tuple(initial), [*(real(tracer.value_of(each)) for each in (output, *new)), *starts]

    names, results = explaining_errors(neuron, record)
    nodes = tracer.builder.nodes
    coefficients = tracer.coefficients
    kept = ancestors(nodes, [each.index for each in results])
    used = [nodes[index][1] for index in kept if nodes[index][0] == "coefficient" and nodes[index][1] >= len(specs)]
    derived, scalars = ([row for row in used if coefficients[row].ndim == ndim] for ndim in (1, 0))
    rows = {old: new for new, old in enumerate([*range(len(specs)), *derived, *scalars])}
    place = {old: new for new, old in enumerate(kept)}

    def renumbered(name: str, *rest: Any) -> tuple[Any, ...]:
        if name == "coefficient":
            return name, rows[rest[0]]
        return name, *(map(place.get, rest) if arguments((name, *rest)) else rest)

    output, *others = (place[each.index] for each in results)
    learned = [index for index, each in enumerate(specs.values()) if each.learn]
    graph = Graph(
        nodes=tuple(renumbered(*nodes[index]) for index in kept),
        output=output,
        states=tuple(others[: len(names)]),
        initial=tuple(others[len(names) :]),
        coefficients=len(rows),
        per_neuron=len(specs) + len(derived),
        learned=(*learned, *(rows[row] for row in derived if learned)),
    )
    return Trace(graph, names, [coefficients[row] for row in derived], tuple(float(coefficients[i]) for i in scalars))


def require_repeatable(neuron: Neuron, first: Trace, second: Trace) -> None:
    """Compare two traces of one step. A kernel would repeat the values of the first in every step."""
    if not (
        first.graph == second.graph
        and first.scalars == second.scalars
        and all(map(torch.equal, first.derived, second.derived))
    ):
        raise Untraceable(
            f"the neuron {type(neuron).__name__} cannot be traced: its step computes other values in each call, as "
            f"random numbers or a counter do. Keep all that changes in the state. {_WAY_OUT}"
        )


def initial_state(neuron: Neuron) -> Mapping[str, Any]:
    """Call the neuron's `initial_state`, and check what it returns."""
    state = neuron.initial_state()
    require(
        isinstance(state, Mapping) and all(isinstance(key, str) and _is_value(each) for key, each in state.items()),
        'initial_state must return a number for each state variable, as in {"v": 0.0}',
    )
    require(not {"drive", "dt", "self"} & set(state), "a state variable cannot be named drive, dt or self")
    return state


def take_step(neuron: Neuron, drive: Tensor, dt: float, state: Mapping[str, Tensor]) -> tuple[Any, list[Any]]:
    """Call the neuron's `step`, and check what it returns. The new state has the order of the old one."""
    result = neuron.step(drive, dt, **state)
    valid = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
    require(
        valid and set(result[1]) == set(state) and all(map(_is_value, (result[0], *result[1].values()))),
        f"step must return the spikes, and a dict with the new value of each of: {', '.join(state)}",
    )
    return result[0], [result[1][name] for name in state]


def _is_value(value: Any) -> bool:
    return isinstance(value, Tensor | int | float | np.number)


def require_neuron(neuron: Any) -> None:
    name = type(neuron).__name__
    given = f"the class {neuron.__name__} itself" if isinstance(neuron, type) else f"a {name}"
    require(
        isinstance(neuron, Neuron), f"neuron must be an instance of a subclass of Neuron, such as LIF(), not {given}"
    )
    complete = hasattr(neuron, "step") and type(neuron).initial_state is not Neuron.initial_state
    require(complete, f"the neuron {name} needs the methods initial_state and step")


def explaining_errors(neuron: Neuron, action: Callable[[], Any]) -> Any:
    """Run a user's code. Any error becomes an `InputError` that names the neuron and the user's line."""
    name = type(neuron).__name__
    try:
        return action()
    except Exception as error:
        others = str(Path(torch.__file__).parent), str(Path(np.__file__).parent), str(Path(__file__).parent)
        frames = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(others)]
        where = f" at {frames[-1].filename}, line {frames[-1].lineno}: `{frames[-1].line}`" if frames else ""
        if isinstance(error, Untraceable):
            raise Untraceable(f"the neuron {name} cannot be traced{where}: {error}. {_WAY_OUT}") from None
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"the neuron {name} fails{where}: {cause}") from error
