"""Names the tensors of a checkpoint with a format version of 1 to 3, which has them in four lists.

- `weights` has each layer's weights as they are used.
- `per_neuron` has each layer's rows `[runs, rows, post]`: any bias, then its fields, then rows that are derived.
- `extra` has the recurrent weights, and then the weights and the delays `[runs, 2, pre, post]` of the layers that learn
  their delays. With a validation set, the best epoch's tensors of these four kinds follow, and then its record and the
  errors. With clipping, the count of exploded gradients comes last.
- `moments` has Adam's first and then its second moments, for each of the four kinds in turn.

Only in `weights` and `per_neuron` does a layer without such a tensor have an entry.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

_LISTS = "weights", "per_neuron", "moments", "extra"
_KINDS = "weights", "per_neuron", "recurrent_weights", "learned_delays"


def stored_state(content: Mapping[str, Any]) -> dict[str, Tensor]:
    """Return the tensors of a checkpoint file. Those in lists get numbered names, such as `extra_0`."""
    if "state" in content:
        return dict(content["state"])
    return {f"{name}_{index}": each for name in _LISTS for index, each in enumerate(content.get(name, ()))}


def named_state(numbered: dict[str, Tensor], names: Sequence[str]) -> dict[str, Tensor]:
    """Give the tensors their names. `names` are those that the job expects, which tell what each layer has."""
    keys: dict[str, list[str]] = {}
    for name in names:
        layer, _, key = name.partition("/")
        if layer.startswith("layer_"):
            keys.setdefault(layer, []).append(key)
    lists = {name: [each for key, each in numbered.items() if key.rpartition("_")[0] == name] for name in _LISTS}
    extra = iter(lists["extra"])
    moments = iter(lists["moments"])
    own = {"weights": iter(lists["weights"]), "per_neuron": (each for each in lists["per_neuron"] if each.numel())}
    state: dict[str, Tensor] = {}
    for kind in _KINDS:
        state |= _take(kind, own.get(kind, extra), keys, "")
        state |= _take(kind, moments, keys, "first_moment/")
        state |= _take(kind, moments, keys, "second_moment/")
    if "best_epoch" in names:
        for kind in _KINDS:
            state |= _take(kind, extra, keys, "best/")
    last = [name for name in ("best_epoch", "errors", "exploded") if name in names]
    return state | dict(zip(last, extra, strict=False))


def _take(kind: str, tensors: Iterator[Tensor], keys: Mapping[str, Sequence[str]], prefix: str) -> dict[str, Tensor]:
    """Take the next tensor for each layer that has one of this kind, and split it into its parameters."""
    found: dict[str, Tensor] = {}
    for layer, own in keys.items():
        rows = [key for key in own if key == "bias" or key.startswith("fields/")]
        if not (rows if kind == "per_neuron" else kind in own) or (tensor := next(tensors, None)) is None:
            continue
        parts = {kind: tensor}
        if kind == "per_neuron":
            parts = dict(zip(rows, tensor.unbind(1), strict=False))
        elif kind == "learned_delays":  # the weights that learn replace those that are used
            parts = {"weights": tensor[:, 0, ..., None], kind: tensor[:, 1]}
        found |= {f"{prefix}{layer}/{key}": each for key, each in parts.items()}
    return found
