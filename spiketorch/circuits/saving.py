"""A drawn circuit as one `.npz` file: its arrays, and its layout as JSON. No code is imported or run to open it."""

import dataclasses
import io
import json
from pathlib import Path
from typing import IO, Any

import numpy as np

from spiketorch.atomic import atomic_write
from spiketorch.checks import Index, InputError, Positive, checked, require
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.stored_checks import check_arrays, check_layout
from spiketorch.kernels.online.layout import ConnectionLayout, Formula, Layout, PopulationLayout
from spiketorch.kernels.online.protocol import zeros_by_run

FORMAT_VERSION = 1  # of this file. Run folders have a version of their own
_HEADER = "simulation"


def can_be_saved(layout: Layout) -> bool:
    formulas = [each.step for each in layout.populations if each.step]
    return all(
        each.graph for each in (*formulas, *(each for own in layout.connections for each in own.handlers.values()))
    )


def _write(drawn: DrawnCircuit, file: IO[bytes]) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "dt": drawn.dt,
        "clock": drawn.clock,
        "layout": dataclasses.asdict(drawn.layout),
    }
    # The arrays are numbered, since a zip file cannot hold every name that a user may choose.
    header["arrays"] = names = list(drawn.layout.array_specs)
    arrays: dict[str, Any] = {f"array_{index}": drawn.arrays[name] for index, name in enumerate(names)}
    arrays[_HEADER] = np.array(json.dumps(header).encode())
    np.savez(file, **arrays)


def _require_traced(drawn: DrawnCircuit) -> None:
    require(
        can_be_saved(drawn.layout), "a neuron or a rule of this circuit cannot be traced, so it cannot be saved as data"
    )


def save(drawn: DrawnCircuit, path: Path) -> None:
    _require_traced(drawn)
    with atomic_write(path) as file:
        _write(drawn, file)


def as_bytes(drawn: DrawnCircuit) -> bytes:
    _require_traced(drawn)
    content = io.BytesIO()
    _write(drawn, content)
    return content.getvalue()


def from_bytes(content: bytes) -> DrawnCircuit:
    return _read(io.BytesIO(content), "the pickled simulation")


def load(path: Path) -> DrawnCircuit:
    require(path.is_file(), f"{path} is no file. Name one that Simulation.save has written")
    with path.open("rb") as file:
        return _read(file, path)


def _read(file: IO[bytes], what: object) -> DrawnCircuit:
    version = None
    try:
        with np.load(file, allow_pickle=False) as archive:
            require(_HEADER in archive, "Simulation.save did not write it")
            header = json.loads(archive[_HEADER].item())
            version = checked("format_version", header["format_version"], Index)
            if version <= FORMAT_VERSION:
                return _drawn(header, archive)
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any way
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{what} is damaged, or is no saved simulation: {cause}") from error
    raise InputError(
        f"{what} has format version {version}, newer than this spiketorch reads ({FORMAT_VERSION}). Upgrade spiketorch"
    )


def _drawn(header: dict[str, Any], archive: Any) -> DrawnCircuit:
    layout = _layout(header["layout"])
    check_layout(layout)
    stored = {name: archive[f"array_{index}"] for index, name in enumerate(header["arrays"])}
    check_arrays(layout, stored)
    arrays = {}
    for name in layout.array_specs:
        values = stored.pop(name)
        arrays[name] = zeros_by_run(len(values), values.shape[1:], values.dtype)
        arrays[name][:] = values
    dt = checked("dt", header["dt"], Positive)
    return DrawnCircuit(layout=layout, arrays=arrays, dt=dt, clock=checked("clock", header["clock"], Index))


def _made(cls: Any, values: dict[str, Any], **others: Any) -> Any:
    """Make a dataclass from its JSON, which has lists in place of tuples."""
    return cls(**{name: tuple(each) if isinstance(each, list) else each for name, each in (values | others).items()})


def _layout(values: dict[str, Any]) -> Layout:
    populations = []
    connections = []
    for each in values["populations"]:
        populations.append(
            _made(PopulationLayout, each, step=each["step"] and _made(Formula, each["step"], eager=None))
        )
    for each in values["connections"]:
        handlers = {event: _made(Formula, formula, eager=None) for event, formula in each["handlers"].items()}
        connections.append(_made(ConnectionLayout, each, handlers=handlers))
    return _made(Layout, values, populations=populations, connections=connections)
